"""Whether a release persists, on three back ends that share one plan of grids and steps."""
