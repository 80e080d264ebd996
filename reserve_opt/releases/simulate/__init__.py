"""Whether a release persists, on three back ends that share one scheme of grids and steps."""
