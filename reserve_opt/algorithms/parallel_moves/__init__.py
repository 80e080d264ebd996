"""A search that tries many distant moves in each simulation."""
