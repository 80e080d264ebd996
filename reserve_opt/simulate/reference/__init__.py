"""The plain float64 schemes, to which every other back end is held."""
