"""One integer program, over all items or over a core of them, as HiGHS takes it."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from reserve_opt.algorithms.milp.silence import without_solver_output
from reserve_opt.algorithms.milp.whole_numbers import common_unit, digit_rows
from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Network, Sum

# The most by which a sum of floating-point numbers errs, as a share of the sizes of its terms.
ROUNDING = 1e-14

# HiGHS's tolerances are absolute. The objective is scaled to whole numbers, or else until its
# largest term is `_SCALE`. Its bound is then lowered by a hundred times those tolerances.
_SCALE = 1e5
_BOUND_MARGIN = 1e-4
_OUT_OF_TIME = 1
_INFEASIBLE = 2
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
    timed_out: bool = False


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

    If it `connects`, the program itself keeps the choice in one piece, and only the core is chosen.
    """
    deadline = time.monotonic() + effort.seconds
    model = _Model(network, base, core, task, connects)
    for chosen in excluded:
        model.exclude(chosen)
    for _ in range(_ROUNDING_RETRIES):
        answer = model.solve(effort._replace(seconds=max(deadline - time.monotonic(), 0)))
        if answer.chosen is None or task.is_met(network, answer.chosen):
            return answer
        model.exclude(answer.chosen)  # It breaks a limit in digits that the rows leave out.
    return answer._replace(chosen=None)


class _Model:
    """Its variables are the items of the core, their pairs, any roots and flows, and carries."""

    def __init__(
        self, network: Network, base: Bools, core: Ints, task: Task, connects: bool
    ) -> None:
        has_pairs = task.has_pairs or connects
        self._objective = task.objective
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
        limits = [digit_rows(*self._terms_and_room(*limit)) for limit in task.limits]
        first_carry = self._items + self._links + connects * (self._items + 2 * self._links)
        self._size = first_carry + sum(limit.carries.shape[1] for limit in limits)
        self._rows: list[tuple[Any, Any]] = []
        self._upper = np.ones(self._size)
        self._upper[first_carry:] = self._items + self._links
        self._is_whole = np.arange(self._size) < self._items
        self._is_whole[first_carry:] = True
        for terms, carries, most in limits:
            rows = self._padded(terms)
            rows[:, first_carry : first_carry + carries.shape[1]] = carries
            first_carry += carries.shape[1]
            self._rows.append((sparse.csr_array(rows), most))
        # A pair always helps, so it is enough that it cannot count without both of its items.
        links = self._items + np.arange(self._links)
        for ends in self._pairs:
            self._rows.append((self._picks(links) - self._picks(ends), 0))
        if connects:
            self._add_flow()

    def exclude(self, chosen: Bools) -> None:
        row = np.zeros(self._size)
        row[: self._items] = np.where(chosen[self._core], 1, -1)
        self._rows.append((sparse.csr_array(row[None]), chosen[self._core].sum() - 1))

    def solve(self, effort: Effort) -> Answer:
        terms, constant = self._linear(self._objective)
        common = common_unit(terms)
        unit = common or abs(terms).max() / _SCALE
        lower = np.zeros(self._size)
        lower[: self._items] = self._network.locked[self._core]
        with without_solver_output():
            found = milp(
                self._padded(terms[None] / unit)[0],
                integrality=self._is_whole,
                bounds=Bounds(lower, self._upper),
                constraints=[
                    LinearConstraint(rows, ub=most) for rows, most in self._rows if rows.shape[0]
                ],
                options={
                    "mip_rel_gap": effort.gap,
                    "node_limit": effort.nodes,
                    "time_limit": effort.seconds,
                },
            )
        # SciPy gives the same status to a program that HiGHS refused.
        if found.status == _INFEASIBLE and "infeasible" in found.message:
            return Answer(None, np.inf)
        timed_out = found.status == _OUT_OF_TIME
        if found.x is None:
            return Answer(None, -np.inf, timed_out)
        bound = found.mip_dual_bound - _BOUND_MARGIN
        bound = (np.ceil(bound) if common else bound) * unit
        if terms.min() >= 0 or (terms.max() <= 0 and bound > terms[terms < 0].max()):
            bound = max(bound, 0)  # Or the margin would leave a best value of 0 unproven.
        chosen = self._fixed.copy()
        chosen[self._core] = found.x[: self._items] > 0.5
        return Answer(chosen, constant + bound, timed_out)

    def _linear(self, of: Sum) -> tuple[Floats, float]:
        """A sum's terms for the items and the pairs, and the part that no choice changes."""
        items = of.items[self._core] + of.pair * self._fixed_neighbours
        locked = self._network.locked[self._core]  # A huge one must not set the scale.
        terms = np.append(np.where(locked, 0.0, items), np.full(self._links, of.pair))
        return terms, self._network.total(of, self._fixed) + items[locked].sum()

    def _terms_and_room(self, limit: Sum, most: float) -> tuple[Floats, float]:
        terms, constant = self._linear(limit)
        return terms, most - constant + ROUNDING * (abs(most) + abs(constant) + abs(terms).sum())

    def _padded(self, terms: Floats) -> Floats:
        """Rows for the items and the pairs, with zeros for all other variables."""
        rows = np.zeros((len(terms), self._size))
        rows[:, : terms.shape[1]] = terms
        return rows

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
        self._upper[2 * items + links : 2 * items + 3 * links] = most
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
