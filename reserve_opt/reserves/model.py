"""The predator-prey system of Hu (2025). Equation numbers are the thesis's."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from reserve_opt.arrays import Floats
from reserve_opt.validation import NonNegative, Parameters, Positive


class PredatorPreyModel(Parameters):
    """Prey u with an Allee effect and predators v, around a fenced reserve.

        u_t = D_u Δu + a u (u/A − 1)(1 − u/K) − b u v + k₁ ∇·(u ∇v / (|∇v| + ε))
        v_t = D_v Δv + d u v − c v                   − k₂ ∇·(v ∇u / (|∇u| + ε))

    The reserve holds no predators. Its prey grow logistically or, with `inside = "allee"`, as
    they do outside. They cross the fence at the rate γ D_u (u_inside − u_outside).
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
        """The same model on a map whose lengths are `factor` times larger."""
        return self.replace(
            prey_diffusion=self.prey_diffusion * factor**2,
            predator_diffusion=self.predator_diffusion * factor**2,
            prey_avoidance=self.prey_avoidance * factor,
            predator_pursuit=self.predator_pursuit * factor,
            taxis_smoothing=self.taxis_smoothing / factor,
            fence_permeability=self.fence_permeability / factor,
        )

    def local_capacity(self, quality: Floats) -> Floats:
        """The capacity of land with a quality between 0 and 1."""
        return self.allee_threshold + quality * (self.capacity - self.allee_threshold)

    def managed_prey(self, prey: Floats, quality: Floats, time: float = 1.0) -> Floats:
        """Prey density after stocking and logistic growth, without movement."""
        start = np.maximum(prey, self.stocking_density)
        capacity = self.local_capacity(quality)
        decay = max(np.exp(-self.managed_growth * time), np.finfo(float).tiny)
        return start * capacity / ((capacity - start) * decay + start)  # (6)

    def fence_conductance(self, cell_size: float) -> float:
        """Prey flux for each unit of density difference between two cells across the fence."""
        gamma = self.fence_permeability
        return self.prey_diffusion * gamma / (gamma * cell_size + 1)


def check_room_to_grow(allee_threshold: float, capacity: float) -> None:
    if allee_threshold >= capacity:
        raise ValueError(
            f"allee_threshold = {allee_threshold:g} leaves prey no density at which to "
            f"grow: it must be below capacity = {capacity:g}."
        )
