"""Integer programs for the objectives that add up over items and pairs of neighbours."""
