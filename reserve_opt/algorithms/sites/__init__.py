"""Searches that choose a few sites, and what to put at each."""
