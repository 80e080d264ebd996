"""The parts of `racing`. `RaceSchedule`, in `../racing.py`, shows how they fit together."""
