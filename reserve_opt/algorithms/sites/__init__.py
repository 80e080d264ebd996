"""Searches that choose a few sites, and the amounts to put at each.

`search.py` is for a smooth deterministic model. `racing.py`, with `races/`, is for a stochastic
one. A design's *margin* is a smooth measure that is 0 or more where the design succeeds, and its
*threshold* is the least multiple of it that succeeds. `problems/siting.py` has the other terms.
"""
