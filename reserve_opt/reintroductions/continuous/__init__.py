"""The population model in continuous time on a map: expected numbers, or whole animals."""
