"""One integer program, over all items or over a core of them, as HiGHS takes it."""

import contextlib
import ctypes
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Network, Sum

# HiGHS's tolerances are absolute, so each row is scaled until its largest number is this.
_SCALE = 1e2
# With HiGHS's own tolerance, it passes over choices that lie next to one that just breaks a limit.
_TOLERANCES = {"mip_feasibility_tolerance": 1e-9, "mip_abs_gap": 1e-8}
_INFEASIBLE = 2
_STANDARD_OUTPUT = 1
_ROUNDING_RETRIES = 10


class Task(NamedTuple):
    """Minimize a sum, with each of the `limits` at most its number. No pair counts above 0."""

    objective: Sum
    limits: list[tuple[Sum, float]]

    @property
    def has_pairs(self) -> bool:
        return any(each.pair for each in (self.objective, *(limit for limit, _ in self.limits)))

    def is_met(self, network: Network, chosen: Bools) -> bool:
        within = all(network.total(limit, chosen) <= most for limit, most in self.limits)
        return within and network.allows(chosen)


class Answer(NamedTuple):
    """The best choice found, or None, and a proven bound, which is infinite if none exists."""

    chosen: Bools | None
    bound: float


class Effort(NamedTuple):
    """When HiGHS stops: at a relative gap, or after so many nodes or seconds."""

    gap: float
    nodes: int
    seconds: float


def solve_core(
    network: Network,
    task: Task,
    base: Bools,
    core: Ints,
    effort: Effort,
    connects: bool = False,
    excluded: Sequence[Bools] = (),
) -> Answer:
    """Items outside the `core` stay as they are in `base`. The bound is for that program alone.

    If it `connects`, the program itself keeps the choice in one piece, and the core is all items.
    """
    model = _Model(network, base, core, task.has_pairs or connects, connects)
    for limit, most in task.limits:
        model.add_limit(limit, most)
    for chosen in excluded:
        model.exclude(chosen)
    for _ in range(_ROUNDING_RETRIES):
        answer = model.solve(task.objective, effort)
        if answer.chosen is None or task.is_met(network, answer.chosen):
            return answer
        model.exclude(answer.chosen)  # It kept to a limit only within HiGHS's tolerance.
    return Answer(None, answer.bound)


class _Model:
    """Its variables are the items of the core, their pairs, and any roots and flows."""

    def __init__(
        self, network: Network, base: Bools, core: Ints, has_pairs: bool, connects: bool
    ) -> None:
        self._network = network
        self._core = core
        self._fixed = base.copy()
        self._fixed[core] = False
        place = np.full(network.items, -1)
        place[core] = np.arange(len(core))
        pairs = place[network.pairs] if has_pairs else np.empty((2, 0), int)
        self._pairs = pairs[:, (pairs >= 0).all(axis=0)]
        self._fixed_neighbours = network.chosen_neighbours(self._fixed)[core] if has_pairs else 0
        self._items = len(core)
        self._links = self._pairs.shape[1]
        self._size = self._items + self._links + connects * (self._items + 2 * self._links)
        self._rows: list[tuple[Any, Any]] = []
        self._upper = np.ones(self._size)
        self._is_whole = np.arange(self._size) < self._items
        # A pair always helps, so it is enough that it cannot count without both of its items.
        links = self._items + np.arange(self._links)
        for ends in self._pairs:
            self._rows.append((self._picks(links) - self._picks(ends), 0))
        if connects:
            self._add_flow()

    def add_limit(self, limit: Sum, most: float) -> None:
        row, constant, scale = self._linear(limit)
        self._rows.append((sparse.csr_array(row[None]), (most - constant) * scale))

    def exclude(self, chosen: Bools) -> None:
        row = np.zeros(self._size)
        row[: self._items] = np.where(chosen[self._core], 1, -1)
        self._rows.append((sparse.csr_array(row[None]), chosen[self._core].sum() - 1))

    def solve(self, objective: Sum, effort: Effort) -> Answer:
        costs, constant, scale = self._linear(objective)
        lower = np.zeros(self._size)
        lower[: self._items] = self._network.locked[self._core]
        # SciPy warns that it hands those options on unchecked.
        with _without_printing(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = milp(
                costs,
                integrality=self._is_whole,
                bounds=Bounds(lower, self._upper),
                constraints=[
                    LinearConstraint(rows, ub=most) for rows, most in self._rows if rows.shape[0]
                ],
                options={
                    "mip_rel_gap": effort.gap,
                    "node_limit": effort.nodes,
                    "time_limit": effort.seconds,
                    **_TOLERANCES,
                },
            )
        if found.status == _INFEASIBLE:
            return Answer(None, np.inf)
        bound = found.get("mip_dual_bound")
        bound = (
            -np.inf if bound is None else constant + (bound - _TOLERANCES["mip_abs_gap"]) / scale
        )
        if found.x is None:
            return Answer(None, bound)
        chosen = self._fixed.copy()
        chosen[self._core] = found.x[: self._items] > 0.5
        return Answer(chosen, bound)

    def _linear(self, of: Sum) -> tuple[Floats, float, float]:
        """The scaled row of a sum, the part that the fixed items give, and the scale."""
        row = np.zeros(self._size)
        row[: self._items] = of.items[self._core] + of.pair * self._fixed_neighbours
        row[self._items : self._items + self._links] = of.pair
        scale = _SCALE / (abs(row).max() or 1)
        return row * scale, self._network.total(of, self._fixed), scale

    def _picks(self, variables: Ints) -> Any:
        """A row for each of these variables, with a 1 in its place."""
        rows = np.arange(len(variables))
        return sparse.csr_array((np.ones(len(rows)), (rows, variables)), (len(rows), self._size))

    def _add_flow(self) -> None:
        """One chosen item is the root. It sends a unit to each other one, along chosen pairs."""
        items = self._items
        links = self._links
        most = self._network.sizes[-1]
        chosen = self._picks(np.arange(items))
        paired = self._picks(items + np.arange(links))
        roots = items + links + np.arange(items)
        root = self._picks(roots)
        along, back = (self._picks(2 * items + turn * links + np.arange(links)) for turn in (1, 2))
        first, second = (self._picks(ends)[:, :items].T for ends in self._pairs)
        inflow = (second - first) @ (along - back)
        self._is_whole[roots] = True
        self._upper[2 * items + links :] = most
        if (locked := self._network.locked[self._core]).any():
            self._upper[roots] = np.arange(items) == locked.argmax()
        self._rows += [
            (sparse.csr_array(root.sum(axis=0)[None]), 1),
            (root - chosen, 0),
            (along + back - (most - 1) * paired, 0),
            (chosen - most * root - inflow, 0),
            # These follow from the rest, and make the bound far tighter.
            (chosen - root - (first + second) @ paired, 0),
            (sparse.csr_array((chosen.sum(axis=0) - paired.sum(axis=0))[None]), 1),
        ]


@contextlib.contextmanager
def _without_printing() -> Iterator[None]:
    """HiGHS prints some debugging lines whatever its options say, and they would spoil --json."""
    try:
        kept = os.dup(_STANDARD_OUTPUT)
    except OSError:  # There is none.
        yield
        return
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        with contextlib.suppress(OSError, TypeError):  # Windows has no such library.
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, _STANDARD_OUTPUT)
        os.close(kept)
