"""Simulates a question's reserves on any grid, in each scenario, and combines the results.

A *scenario* is a model with a landscape: the study's own, or a member of its ensemble. This file
also tells what a grid costs and whether it resolves the model. *Work* is cells times time steps.
"""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.backends.choice import designs_at_once
from reserve_opt.problems.memory import Simulation
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.proxies import Proxies
from reserve_opt.reserves.simulate.cpu import final_prey
from reserve_opt.reserves.simulate.scheme import (
    RECORD_SIZE,
    RECOVERED_AREA,
    SPILLOVER,
    STEPS_PER_SAMPLE,
    ReserveScheme,
    reserve_rules,
    reserve_scheme,
)
from reserve_opt.reserves.simulate.simulator import (
    SIMULATOR,
    persistence_margins,
    usual_step_factor,
)

SIMULATED = ("spillover", "recovered_area")

_SECONDS_PER_CELL_STEP = 2e-9  # A typical speed, by which a study sizes its batches.
_TRIAL_WORK = 400_000_000  # Under a second, which is long enough to time.
_SMALL_MAP = 400  # In units. Up to this, confirmation takes no short cuts.


class Grid(NamedTuple):
    """Cells along a unit's side, and the time step over the back end's usual one."""

    cells: int
    step_scale: float = 2.0

    def __str__(self) -> str:
        shorter = f" and 1/{2 / self.step_scale:g} of the time step" if self.step_scale < 2 else ""
        return f"{self.cells} cells a unit{shorter}"


Scenario = tuple[PredatorPreyModel, Landscape]


class ReserveScorer:
    """Simulates designs, which are rows of candidates' indices, in every scenario."""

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
        self.inhabited = np.any([land.habitat for _, land in scenarios], axis=0)
        self.is_small_map = all(land.habitat.sum() <= _SMALL_MAP for _, land in scenarios)
        self._combine = np.mean if combine == "mean" else np.min
        self._simulations: dict[Grid, Simulation] = {}

    def simulation(self, grid: Grid) -> Simulation:
        """Return the simulation for a question's memory. It gives `SIMULATED` and the margin."""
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
        """Return the work of simulating one design in all the scenarios."""
        factor = self._step_factor(grid)
        return sum(
            int(land.habitat.sum())
            * grid.cells**2
            * reserve_rules(model, land, grid.cells, self.horizon, factor).steps
            for model, land in self.scenarios
        )

    def reach(self) -> float:
        """Return the diffusion length 2√(D t) in units: how far away a change is still felt."""
        lengths = []
        for model, land in self.scenarios:
            diffusion = max(model.prey_diffusion, model.predator_diffusion)
            lengths.append(2 * math.sqrt(diffusion * self.horizon) / land.unit_size)
        return max(lengths)

    def seconds_per_work(self, grid: Grid) -> float:
        """Time the first steps of a few designs, since the speed depends on the grid."""
        backend = SIMULATOR.backend(self.backend)
        scheme = self._scheme(self.scenarios[0], grid)
        count = designs_at_once(backend.name)
        cells = count * int((scheme.grid.unit >= 0).sum())
        protected = np.random.default_rng(0).random((count, scheme.units)) < 0.1

        def seconds(samples: int) -> float:
            started = time.perf_counter()
            backend.run(scheme.shortened(samples), protected)
            return time.perf_counter() - started

        seconds(1)  # Compiles.
        samples = 1 + _TRIAL_WORK // (cells * STEPS_PER_SAMPLE)
        return max(seconds(samples + 1) - seconds(1), 1e-3) / (cells * samples * STEPS_PER_SAMPLE)

    def by_unit(self, protected: Bools, grid: Grid, name: str) -> tuple[Floats, Floats]:
        """Return the rows of `simulation`, and the quantity `name` in each inhabited unit.

        The latter is NaN in the reserve, and its mean over the rest is the quantity itself.
        """
        column = SIMULATED.index(name)
        flat = protected.reshape(len(protected), -1)
        rows = []
        maps = []
        for model, land, records in self._records(flat, grid, by_unit=True):
            rows.append(_outcomes(model, records))
            own = records[:, RECORD_SIZE:].reshape(len(flat), len(SIMULATED), -1)[:, column]
            maps.append(np.nan_to_num(np.where(land.habitat.ravel(), own, records[:, [column]])))
        if self._combine is np.mean:
            values = np.mean(maps, axis=0)
        else:
            worst = np.argmin([each[:, column] for each in rows], axis=0)
            values = np.array(maps)[worst, np.arange(len(flat))]
        return self._combined(rows), np.where(flat, np.nan, values)[:, self.inhabited.ravel()]

    def final_prey(self, protected: Bools, grid: Grid) -> Floats:
        """Return the prey in each cell at the horizon, averaged over the scenarios."""
        schemes = [self._scheme(scenario, grid) for scenario in self.scenarios]
        return np.mean([final_prey(scheme, protected.ravel()) for scheme in schemes], axis=0)

    def resolution_warnings(self, grid: Grid) -> list[str]:
        """Warn of cells that do not resolve the model's lengths, where error estimates fail."""
        if grid.cells >= (needed := max(self._cells_needed(*pair) for pair in self.scenarios)):
            return []
        return [
            f"At {grid.cells} cells a unit, the layer of prey round a fence is not resolved, so "
            f"the true error may be several times the estimate. It takes {needed} cells a unit. "
            "Check too that unit_size and the model use the same unit of length."
        ]

    def _cells_needed(self, model: PredatorPreyModel, landscape: Landscape) -> int:
        """Return the `cells_per_unit` that resolves the boundary layers of taxis and diffusion."""
        per_length = max(
            model.prey_avoidance / model.prey_diffusion / 2,
            model.predator_pursuit / model.predator_diffusion / 2,
            2 / math.sqrt(model.prey_diffusion * self.horizon),
        )
        return math.ceil(2 * per_length * landscape.unit_size)

    def _step_factor(self, grid: Grid) -> float:
        return usual_step_factor(SIMULATOR.backend(self.backend).name) * grid.step_scale

    def _scheme(self, scenario: Scenario, grid: Grid) -> ReserveScheme:
        return reserve_scheme(*scenario, grid.cells, self.horizon, self._step_factor(grid))

    def _run(self, X: Ints, grid: Grid) -> Floats:
        runs = self._records(self.proxies.masks(X).reshape(len(X), -1), grid, by_unit=False)
        return self._combined([_outcomes(model, records) for model, _, records in runs])

    def _records(
        self, protected: Bools, grid: Grid, by_unit: bool
    ) -> Iterator[tuple[PredatorPreyModel, Landscape, Floats]]:
        backend = SIMULATOR.backend(self.backend)
        for scenario in self.scenarios:
            scheme = replace(self._scheme(scenario, grid), by_unit=by_unit)
            yield *scenario, backend.run(scheme, protected)

    def _combined(self, rows: Sequence[Floats]) -> Floats:
        """Combine the scenarios' values by their mean or worst, and take the least margin."""
        members = np.array(rows)
        return np.column_stack(
            [self._combine(members[..., :-1], axis=0), members[..., -1].min(axis=0)]
        )


def _outcomes(model: PredatorPreyModel, records: Floats) -> Floats:
    margin = persistence_margins(model, records)
    return np.column_stack([records[:, SPILLOVER], records[:, RECOVERED_AREA], margin])
