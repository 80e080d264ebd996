"""Runs several algorithms with equal budgets, and tests whether they differ."""
