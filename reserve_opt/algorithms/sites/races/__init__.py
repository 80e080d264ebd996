"""The parts of `racing`. `plan.py` shows how they fit together."""
