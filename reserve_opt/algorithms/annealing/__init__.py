"""Simulated annealing: its Metropolis chains, its adaptive proposals, and the pymoo algorithm."""
