"""The grid, coefficients and time step with which every back end simulates a reserve.

Each planning unit is cut into square cells for the finite-volume method that reference.py states.
Its explicit step is a small share of the model's shortest time scale (a CFL condition). A run
leaves a *record*: its mean spillover, its mean recovered area, and the highest final prey density.
*Spillover* is the mean prey density outside the reserve, and the *recovered area* is the share of
that land where prey exceed the Allee threshold. *Taxis* is movement up or down the other species'
gradient. A *sample* is a stretch of `STEPS_PER_SAMPLE` steps.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel

# The columns of a run's record.
SPILLOVER, RECOVERED_AREA, FINAL_PEAK, RECORD_SIZE = range(4)
STEPS_PER_SAMPLE = 16  # The recovered area is read once in so many steps. kernel.cu has it too.

# Beyond these, a run would exhaust the memory or never end.
MAX_CELLS = 50_000_000
MAX_STEPS = 1_000_000_000

# These weigh the time scales of taxis and of the reactions against that of diffusion. With them,
# halving the step moves spillover by about 0.2% at most: see docs/numerics.md.
_TAXIS_REACH = 1.25  # In planning units.
_REACTION_SHARE = 0.6


class ReserveRules(NamedTuple):
    """The rates of a model and the size of a step, as every kernel takes them."""

    allee_threshold: float
    prey_growth: float
    predation: float
    predator_mortality: float
    conversion: float
    managed_growth: float
    prey_diffusion: float
    predator_diffusion: float
    prey_avoidance: float
    predator_pursuit: float
    taxis_smoothing: float
    stocking_density: float
    fence_conductance: float
    logistic_inside: bool
    periodic: bool
    dx: float
    dt: float
    steps: int


class ReserveGrid(NamedTuple):
    """The landscape cell by cell, in a frame of ghost cells that is one cell wide.

    `unit` numbers the planning units row by row, and is −1 outside the habitat. The frame is
    outside it, or repeats the opposite side where the edge is periodic.
    """

    unit: Array
    prey: Array
    predators: Array
    capacity: Array


@dataclass(frozen=True)
class ReserveScheme:
    """All that a back end needs but the designs. With `by_unit`, `unit_maps` follow each record."""

    rules: ReserveRules
    grid: ReserveGrid
    units: int
    by_unit: bool = False

    @property
    def cells(self) -> int:
        return int(self.grid.unit[1:-1, 1:-1].size)

    @property
    def record_size(self) -> int:
        return RECORD_SIZE + 2 * self.units * self.by_unit

    def shortened(self, samples: int) -> Self:
        """The same scheme for only the first `samples` × `STEPS_PER_SAMPLE` steps, to time it."""
        return replace(self, rules=self.rules._replace(steps=samples * STEPS_PER_SAMPLE))

    def unit_maps(self, sums: Array) -> Array:
        """Return each unit's prey and then its recovered area, as means over its cells and time.

        `sums` has the shape (2, rows, columns), without the frame. For each cell outside the
        reserve, it holds the prey summed over steps and the recovered share summed over samples.
        """
        units = self.grid.unit[1:-1, 1:-1].ravel() + 1
        cells_per_unit = units.size / self.units
        moments = self.rules.steps, self.rules.steps / STEPS_PER_SAMPLE
        maps = [np.bincount(units, each.ravel(), self.units + 1)[1:] for each in sums]
        return np.ravel(maps / np.reshape(moments, (2, 1)) / cells_per_unit)


def reserve_scheme(
    model: PredatorPreyModel,
    landscape: Landscape,
    cells_per_unit: int,
    horizon: float,
    step_factor: float,
) -> ReserveScheme:
    """Make a scheme whose step is `step_factor` times the model's shortest time scale."""
    rules = reserve_rules(model, landscape, cells_per_unit, horizon, step_factor)
    return ReserveScheme(rules, _grid(model, landscape, cells_per_unit), landscape.prey.size)


def reserve_rules(
    model: PredatorPreyModel,
    landscape: Landscape,
    cells_per_unit: int,
    horizon: float,
    step_factor: float,
) -> ReserveRules:
    """Make the rules alone, which is quick at any size. A run that is too large is refused."""
    cells = landscape.prey.size * cells_per_unit**2
    if cells > MAX_CELLS:
        raise InputError(
            f"cells_per_unit = {cells_per_unit} makes {cells:,} cells, and the limit is "
            f"{MAX_CELLS:,}: use fewer cells a unit, or larger units."
        )
    dx = landscape.unit_size / cells_per_unit
    steps = horizon * _fastest_rate(model, landscape, dx) / step_factor
    if steps > MAX_STEPS:
        raise InputError(
            f"horizon = {horizon:g} needs {steps:.2g} time steps on cells of side {dx:g}, and the "
            f"limit is {MAX_STEPS:,}. Check that unit_size = {landscape.unit_size:g}, the "
            "densities and the model's rates are in the same units, or shorten the horizon."
            + "".join(f" {caution}" for caution in landscape.cautions)
        )
    steps = STEPS_PER_SAMPLE * max(math.ceil(steps / STEPS_PER_SAMPLE - 1e-6), 1)
    return ReserveRules(
        **{key: value for key, value in model if key in ReserveRules._fields},
        fence_conductance=model.fence_conductance(dx),
        logistic_inside=model.inside == "logistic",
        periodic=model.edge == "periodic",
        dx=dx,
        dt=horizon / steps,
        steps=steps,
    )


def _fastest_rate(model: PredatorPreyModel, landscape: Landscape, dx: float) -> float:
    # Taxis flips direction wherever a density is nearly flat, and long steps make the densities
    # oscillate there. That limits the step as a diffusion of speed × reach would.
    taxis = max(model.prey_avoidance, model.predator_pursuit) * _TAXIS_REACH * landscape.unit_size
    movement = max(model.prey_diffusion, model.predator_diffusion, taxis) / dx**2
    prey = max(model.capacity, model.stocking_density, float(np.nanmax(landscape.prey)))
    crowding = prey / float(np.nanmin(model.local_capacity(landscape.quality)))
    reaction = max(
        model.managed_growth * crowding if model.inside == "logistic" else 0,
        model.prey_growth * prey / model.allee_threshold * crowding,
        model.predation * float(np.nanmax(landscape.predators)),
        model.conversion * prey,
        model.predator_mortality,
    )
    return float(max(movement, reaction / _REACTION_SHARE))


def _grid(model: PredatorPreyModel, landscape: Landscape, cells_per_unit: int) -> ReserveGrid:
    def cells(layer: Array, barrier: float) -> Array:
        units = np.where(landscape.habitat, layer, barrier)
        fine = units.repeat(cells_per_unit, axis=0).repeat(cells_per_unit, axis=1)
        if model.edge == "periodic":
            return np.pad(fine, 1, mode="wrap")
        return np.pad(fine, 1, constant_values=barrier)

    return ReserveGrid(
        unit=cells(np.arange(landscape.prey.size).reshape(landscape.shape), -1),
        prey=cells(landscape.prey, 0),
        predators=cells(landscape.predators, 0),
        capacity=cells(model.local_capacity(landscape.quality), model.capacity),
    )
