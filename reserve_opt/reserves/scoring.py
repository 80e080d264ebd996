"""Scores reserves on any grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.problems.memory import Simulation
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.proxies import Proxies
from reserve_opt.reserves.simulate.cpu import final_prey
from reserve_opt.reserves.simulate.plan import ReservePlan, reserve_plan
from reserve_opt.reserves.simulate.simulator import SIMULATOR, simulate_reserves, usual_step_factor

SIMULATED = ("spillover", "recovered_area")

_SECONDS_PER_CELL_STEP = 2e-9


class Grid(NamedTuple):
    """Cells along a unit's side, and the time step over the back end's usual one."""

    cells: int
    step_scale: float = 2.0

    def __str__(self) -> str:
        shorter = f" and 1/{2 / self.step_scale:g} of the time step" if self.step_scale < 2 else ""
        return f"{self.cells} cells a unit{shorter}"


Scenario = tuple[PredatorPreyModel, Landscape]


class ReserveScorer:
    """Designs are rows of candidate numbers. Each must persist in all of the scenarios."""

    def __init__(
        self,
        proxies: Proxies,
        scenarios: Sequence[Scenario],
        combine: str,
        horizon: float,
        backend: str,
    ) -> None:
        self.proxies = proxies
        self.scenarios = scenarios
        self.horizon = horizon
        self.backend = backend
        self._combine = np.mean if combine == "mean" else np.min
        self._simulations: dict[Grid, Simulation] = {}

    def proxy_values(self, X: Ints, names: Sequence[str]) -> dict[str, Floats]:
        return {name: getattr(self.proxies, name)(X) for name in names if name not in SIMULATED}

    def simulation(self, grid: Grid) -> Simulation:
        """It gives the `SIMULATED` quantities and the margin."""
        if grid not in self._simulations:
            self._simulations[grid] = Simulation(
                f"reserve {grid.cells} {grid.step_scale:g}",
                functools.partial(self._run, grid=grid),
                len(SIMULATED) + 1,
                _SECONDS_PER_CELL_STEP * self.work(grid),
                self.backend,
                SIMULATOR,
            )
        return self._simulations[grid]

    def work(self, grid: Grid) -> int:
        """Cells times steps, for one design."""
        plans = [self._plan(scenario, grid) for scenario in self.scenarios]
        return sum(int((plan.grid.unit >= 0).sum()) * plan.rules.steps for plan in plans)

    def final_prey(self, protected: Bools, grid: Grid) -> Floats:
        """The prey in each cell at the horizon, averaged over the scenarios."""
        plans = [self._plan(scenario, grid) for scenario in self.scenarios]
        return np.mean([final_prey(plan, protected.ravel()) for plan in plans], axis=0)

    def resolution_doubts(self, grid: Grid) -> list[str]:
        """Before the cells resolve the model's lengths, refining them says little about errors."""
        if grid.cells >= (needed := max(self._cells_needed(*pair) for pair in self.scenarios)):
            return []
        return [
            f"At {grid.cells} cells a unit, the layer of prey round a fence is not resolved, so "
            f"the true error may be several times the estimate. It takes {needed} cells a unit. "
            "Check too that unit_size and the model use the same unit of length."
        ]

    def _cells_needed(self, model: PredatorPreyModel, landscape: Landscape) -> int:
        per_length = max(
            model.prey_avoidance / model.prey_diffusion / 2,
            model.predator_pursuit / model.predator_diffusion / 2,
            2 / math.sqrt(model.prey_diffusion * self.horizon),
        )
        return math.ceil(2 * per_length * landscape.unit_size)

    def _plan(self, scenario: Scenario, grid: Grid) -> ReservePlan:
        factor = usual_step_factor(SIMULATOR.backend(self.backend).name) * grid.step_scale
        return reserve_plan(*scenario, grid.cells, self.horizon, factor)

    def _run(self, X: Ints, grid: Grid) -> Floats:
        protected = self.proxies.masks(X)
        options: dict[str, Any] = {"horizon": self.horizon, "backend": self.backend}
        options |= {"cells_per_unit": grid.cells, "step_scale": grid.step_scale}
        outcomes = [
            simulate_reserves(*scenario, protected, **options) for scenario in self.scenarios
        ]
        values = self._combine([[each.spillover, each.recovered_area] for each in outcomes], axis=0)
        return np.vstack([values, np.min([each.margin for each in outcomes], axis=0)]).T
