"""The simulator of releases on a ring: its scheme, its three back ends and its adjoint."""
