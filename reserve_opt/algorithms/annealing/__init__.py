"""Simulated annealing: its chains, what they learn, and the pymoo algorithm."""
