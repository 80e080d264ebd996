"""Fenced reserves for prey among predators, on a map of planning units."""
