"""Runs one search, and what watches it: the budget, the history, checkpoints and stopping."""
