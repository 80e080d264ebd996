"""A local search on large maps, which measures many distant moves in each simulation."""
