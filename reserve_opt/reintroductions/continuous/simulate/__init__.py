"""Expected numbers: the reaction-diffusion equations, on three back ends."""
