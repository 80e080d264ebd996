"""pymoo algorithms and operators. They know a problem only by its search space."""
