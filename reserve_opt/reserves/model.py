"""The predator–prey model of Hu (2025): reaction, diffusion and taxis, with a strong Allee effect.

Equation numbers are the thesis's.
"""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from reserve_opt.arrays import Floats
from reserve_opt.validation import NonNegative, Parameters, Positive


class PredatorPreyModel(Parameters):
    """Prey u with an Allee effect, and their predators v, round a fenced reserve.

        u_t = D_u Δu + a u (u/A − 1)(1 − u/K) − b u v + k₁ ∇·(u ∇v / (|∇v| + ε))
        v_t = D_v Δv + d u v − c v                   − k₂ ∇·(v ∇u / (|∇u| + ε))

    The reserve holds no predators, and prey cross its fence at the rate γ D_u (u_inside −
    u_outside). Length L is the map's unit. Time T and density N are yours to choose. The defaults
    are those of Hu (2025), for units 0.12 wide, and describe no real species. A model is immutable.

    Args:
        allee_threshold: A, the density below which prey decline, in N. By default it is 0.07.
        capacity: K, the density of prey in the best habitat, in N. By default it is 0.35.
        prey_growth: a, the rate at which very sparse prey decline, in 1/T. By default it is 0.01.
        predation: b, in 1/(N T). By default it is 1.
        predator_mortality: c, in 1/T. By default it is 0.05.
        conversion: d, the predators' births for each unit of prey, in 1/(N T). By default it is 1.
        managed_growth: r, the logistic rate of prey in the reserve, in 1/T. By default it is 1.
        prey_diffusion: D_u, in L²/T. By default it is 0.0025.
        predator_diffusion: D_v, in L²/T. By default it is 0.009.
        prey_avoidance: k₁, the speed at which prey flee predators, in L/T. By default it is 0.06.
        predator_pursuit: k₂, the speed at which predators follow, in L/T. By default it is 0.012.
        taxis_smoothing: ε, the weakest gradient that animals follow, in N/L. By default it is 1e-5.
        fence_permeability: γ, for prey, in 1/L. By default it is 10.
        stocking_density: The least density of prey in the reserve at the start, in N. By default 0.
        inside: How prey grow in the reserve: "logistic", the default, or "allee" as outside.
        edge: What the map's edge does: "no-flux", the default, or "periodic" to join opposite
            sides.

    Raises:
        InputError: If a value is out of range, or the threshold is not below the capacity.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.PredatorPreyModel(predation=1.5)
        >>> model.rescaled(1000).prey_avoidance
        60.0
    """

    allee_threshold: Positive = 0.07  # A
    capacity: Positive = 0.35  # K
    prey_growth: NonNegative = 0.01  # a
    predation: NonNegative = 1.0  # b
    predator_mortality: NonNegative = 0.05  # c
    conversion: NonNegative = 1.0  # d
    managed_growth: NonNegative = 1.0  # r
    prey_diffusion: Positive = 0.0025  # D_u
    predator_diffusion: Positive = 0.009  # D_v
    prey_avoidance: NonNegative = 0.06  # k₁
    predator_pursuit: NonNegative = 0.012  # k₂
    taxis_smoothing: Positive = 1e-5  # ε
    fence_permeability: NonNegative = 10.0  # γ
    stocking_density: NonNegative = 0.0
    inside: Literal["logistic", "allee"] = "logistic"
    edge: Literal["no-flux", "periodic"] = "no-flux"

    @model_validator(mode="after")
    def _threshold_is_below_capacity(self) -> Self:
        check_room_to_grow(self.allee_threshold, self.capacity)
        return self

    def rescaled(self, factor: float) -> Self:
        """Convert the model to another unit of length.

        Args:
            factor: How many times larger the map's lengths are, such as 1000 from kilometres to
                metres.

        Returns:
            A model that behaves on that map as this one does on the original.
        """
        return self.replace(
            prey_diffusion=self.prey_diffusion * factor**2,
            predator_diffusion=self.predator_diffusion * factor**2,
            prey_avoidance=self.prey_avoidance * factor,
            predator_pursuit=self.predator_pursuit * factor,
            taxis_smoothing=self.taxis_smoothing / factor,
            fence_permeability=self.fence_permeability / factor,
        )

    def local_capacity(self, quality: Floats) -> Floats:
        """Give the capacity of land whose `quality` is between 0 and 1."""
        return self.allee_threshold + quality * (self.capacity - self.allee_threshold)

    def managed_prey(self, prey: Floats, quality: Floats, time: float = 1.0) -> Floats:
        """Give the density of `prey` after stocking, and logistic growth alone for `time`."""
        start = np.maximum(prey, self.stocking_density)
        capacity = self.local_capacity(quality)
        decay = max(np.exp(-self.managed_growth * time), np.finfo(float).tiny)
        return start * capacity / ((capacity - start) * decay + start)  # (6)

    def fence_conductance(self, cell_size: float) -> float:
        """Give the prey flux across the fence for a unit difference between two cells.

        The fence and diffusion over `cell_size` act as two resistances in series.
        """
        gamma = self.fence_permeability
        return self.prey_diffusion * gamma / (gamma * cell_size + 1)


def check_room_to_grow(allee_threshold: float, capacity: float) -> None:
    if allee_threshold >= capacity:
        raise ValueError(
            f"allee_threshold = {allee_threshold:g} leaves prey no density at which to "
            f"grow: it must be below capacity = {capacity:g}."
        )
