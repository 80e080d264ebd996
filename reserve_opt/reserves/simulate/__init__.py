"""The simulator of prey and predators round a reserve: its scheme and its three back ends."""
