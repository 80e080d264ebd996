"""What prey do round a reserve, on three back ends that share one grid and time step."""
