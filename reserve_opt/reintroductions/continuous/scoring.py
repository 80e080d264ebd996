"""A study's simulations of batches of plans. Each passes through the problem's memory."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.problems.memory import Memory, Simulation
from reserve_opt.reintroductions.continuous.chain import simulator as whole_animals
from reserve_opt.reintroductions.continuous.simulate import adjoint
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import STAGES, Dynamics

BLOCK = 25  # Replicates are simulated and remembered in blocks of this many.
FEWEST_ANIMALS = 1e-30

# The search releases this share fewer, so that its plans still succeed in double precision.
_SAFETY = 5e-5
_USUAL_CELLS = 8000
_SECONDS_FOR_A_CELL = {"reference": 2e-8, "cpu": 5e-10}
_SECONDS_FOR_AN_EVENT = 3e-8

Told = Callable[[int, int], None] | None


class Expectations:
    """Abundances at the horizon in expected numbers, of shape (plans, members)."""

    def __init__(self, members: Sequence[Dynamics], backend: str, memory: Memory) -> None:
        self.members = tuple(members)
        self.backend = backend
        self._memory = memory
        self._guarded = tuple(
            replace(each, loss=1 - (1 - each.loss) * (1 - _SAFETY)) for each in members
        )

    def searched(self, plans: Floats) -> Floats:
        return self._look_up("expected", self._guarded, self.backend, plans)

    def quick(self, plans: Floats) -> Floats:
        return self._look_up("quick", self.members, "cpu", plans)

    def confirmed(self, plans: Floats, told: Told) -> Floats:
        return self._look_up("confirmed", self.members, "reference", plans, told)

    def refined(self, members: Sequence[Dynamics], plans: Floats) -> Floats:
        """With the members, and the plans, of a finer grid."""
        return self._look_up(f"on cells of {members[0].land.side:g}", members, "cpu", plans)

    def worth(self, plan: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Each member's abundance, and its derivative: (members, times, 2, cells)."""
        abundances, slopes = zip(
            *(adjoint.gradient(each, plan, times) for each in self._guarded), strict=True
        )
        return np.array(abundances), np.array(slopes)

    def seconds(self, backend: str) -> float:
        """Roughly, for one plan on one core."""
        return _seconds(self.members, backend)

    def _look_up(
        self, name: str, members: Sequence[Dynamics], backend: str, plans: Floats, told: Told = None
    ) -> Floats:
        run = functools.partial(abundances, members, backend)
        seconds = _seconds(members, backend)
        simulator = expected_numbers.SIMULATOR
        is_a_check = members is not self._guarded
        simulation = Simulation(
            name, run, len(members), seconds, backend, simulator, is_a_check=is_a_check
        )
        return self._memory.look_up(simulation, plans.reshape(len(plans), 4 * plans.shape[1]), told)


class Replicates:
    """Abundances at the horizon with whole animals. `events` is a rough count for one replicate."""

    def __init__(
        self, members: Sequence[Dynamics], backend: str, memory: Memory, events: float
    ) -> None:
        self.members = tuple(members)
        self.backend = backend
        self.seconds = events * _SECONDS_FOR_AN_EVENT
        self._memory = memory

    def on_finer_cells(self, members: Sequence[Dynamics], ratio: float) -> "Replicates":
        """With the members of a grid whose cells are `ratio` times smaller."""
        events = self.seconds / _SECONDS_FOR_AN_EVENT * ratio**2
        return Replicates(members, self.backend, self._memory, events)

    def abundances(self, plans: Floats, seed: int, count: int, told: Told = None) -> Floats:
        """Of the first `count` replicates from that seed, in the shape (plans, count)."""
        blocks = -(-count // BLOCK)
        flat = plans.reshape(len(plans), 4 * plans.shape[1])
        rows = np.column_stack(
            [flat.repeat(blocks, axis=0), np.tile(np.arange(blocks), len(plans))]
        )
        run = functools.partial(_blocks, self.members, self.backend, seed)
        simulation = Simulation(
            f"replicates {seed} on cells of {self.members[0].land.side:g}",
            run,
            BLOCK,
            BLOCK * self.seconds,
            self.backend,
            whole_animals.SIMULATOR,
        )
        found = self._memory.look_up(simulation, rows, told)
        return found.reshape(len(plans), blocks * BLOCK)[:, :count]


def abundances(members: Sequence[Dynamics], backend: str, plans: Floats) -> Floats:
    """Each plan may also be flat."""
    engine = expected_numbers.SIMULATOR.backend(backend)
    plans = plans.reshape(len(plans), -1, 4)
    courses = (expected_numbers.run_plans(engine, each, plans) for each in members)
    return np.transpose([course.by_year[..., -1].sum(axis=1) for course in courses])


def log_ratios(animals: Floats, target: float) -> Floats:
    return np.asarray(np.log(np.maximum(animals / target, FEWEST_ANIMALS)))


def _blocks(members: Sequence[Dynamics], backend: str, seed: int, rows: Floats) -> Floats:
    """Each row is a flat plan, and the number of a block."""
    engine = whole_animals.SIMULATOR.backend(backend)
    plans = rows[:, :-1].reshape(len(rows), -1, 4)
    numbers = BLOCK * rows[:, -1:].astype(np.int64) + np.arange(BLOCK)
    fates = whole_animals.run_replicates(engine, members, plans, seed, numbers)
    return np.asarray(fates.by_year[..., -1].sum(axis=2), dtype=float)


def _seconds(members: Sequence[Dynamics], backend: str) -> float:
    stages = STAGES * sum(each.years[-1] / each.longest_step for each in members)
    cells = members[0].land.capacity.size
    if backend == "reference":
        return stages * (cells + 2000) * _SECONDS_FOR_A_CELL[backend]
    return stages * min(cells + 200, _USUAL_CELLS) * _SECONDS_FOR_A_CELL["cpu"]
