"""Whole animals: the exact Markov chain, on three back ends."""
