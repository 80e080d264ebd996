"""Writes the choice of items on a network as a 0-1 program, and solves it with HiGHS.

A pair of chosen neighbours is linearized by a variable of its own, and contiguity by a
single-commodity flow. The program may hold only a core of the items, with the others fixed.

HiGHS takes a variable within 10⁻⁶ of 0 or 1 for whole. If a choice breaks a limit by about that
share, HiGHS may accept it, or discard it together with good choices and still report a proof. A
smaller tolerance only moves the fault. So each limit is written in a few digits of a large base.
Each digit gets a row, and whole variables carry from one row to the next, as in a written addition.
A choice then either keeps to a row or misses it by far more than the tolerance. What remains of a
term is rounded down, so no choice is lost and every bound stays valid.
"""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from reserve_opt.algorithms.milp.silence import without_solver_output
from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Network, Sum

# The most by which a sum of floating-point numbers errs, as a share of the sizes of its terms.
ROUNDING = 1e-14

# HiGHS's tolerances are absolute. The objective is scaled to whole numbers, or else until its
# largest term is `_SCALE`. Its bound is then lowered by a hundred times those tolerances.
_SCALE = 1e5
_BOUND_MARGIN = 1e-4
_OUT_OF_TIME, _INFEASIBLE = 1, 2  # SciPy's codes of status.
_BASE = 2**14  # A digit times HiGHS's tolerance of 10⁻⁶ is still far below 1.
_DIGITS = 3  # They resolve 2⁻⁴² of the largest term.
_NEARLY_WHOLE = 1e-13  # Allows for the rounding of a division.
_ROUNDING_RETRIES = 10  # Each excludes one choice that breaks a limit beyond those digits.


class Task(NamedTuple):
    """Minimize a sum, with each sum in `limits` at most its number. No `pair` may be positive."""

    objective: Sum
    limits: list[tuple[Sum, float]]

    @property
    def has_pairs(self) -> bool:
        return any(each.pair for each in (self.objective, *(limit for limit, _ in self.limits)))

    def is_met(self, network: Network, chosen: Bools) -> bool:
        within = all(network.total(limit, chosen) <= most for limit, most in self.limits)
        return within and network.allows(chosen)


class Answer(NamedTuple):
    """The best choice found, or None, and a proven lower bound, which is +∞ if none exists."""

    chosen: Bools | None
    bound: float
    timed_out: bool = False


class SolverLimits(NamedTuple):
    """SciPy's options that say when HiGHS stops."""

    mip_rel_gap: float
    node_limit: int
    time_limit: float


def solve_core(
    network: Network,
    task: Task,
    base: Bools,
    core: Ints,
    stop: SolverLimits,
    connects: bool = False,
    excluded: Sequence[Bools] = (),
) -> Answer:
    """Solve for the `core` items, with the others as in `base`. The bound is for this core alone.

    With `connects`, the program itself keeps the choice connected. Nothing outside the core may
    then be chosen. No choice in `excluded` is returned.
    """
    deadline = time.monotonic() + stop.time_limit
    model = _Model(network, base, core, task, connects)
    for chosen in excluded:
        model.exclude(chosen)
    for _ in range(_ROUNDING_RETRIES):
        answer = model.solve(stop._replace(time_limit=max(deadline - time.monotonic(), 0)))
        if answer.chosen is None or task.is_met(network, answer.chosen):
            return answer
        model.exclude(answer.chosen)
    return answer._replace(chosen=None)


class _Model:
    """The program's rows, over the core's items, their pairs, any flow, and the carries."""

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
        self._size = first_carry + sum(carries.shape[1] for _, carries, _ in limits)
        self._unit = sparse.csr_array(sparse.identity(self._size))  # A row for each variable.
        self._rows: list[tuple[Any, Any]] = []
        self._upper = np.ones(self._size)
        self._upper[first_carry:] = self._items + self._links
        self._is_whole = np.arange(self._size) < self._items
        self._is_whole[first_carry:] = True
        for terms, carries, most in limits:
            own = first_carry + np.arange(carries.shape[1])
            first_carry += len(own)
            columns = self._unit[np.append(np.arange(terms.shape[1]), own)]
            self._rows.append((sparse.csr_array(np.hstack([terms, carries]) @ columns), most))
        # A pair always helps, so it is enough that it cannot count without both of its items.
        links = self._items + np.arange(self._links)
        for ends in self._pairs:
            self._rows.append((self._unit[links] - self._unit[ends], 0))
        if connects:
            self._add_flow()

    def exclude(self, chosen: Bools) -> None:
        """Add a no-good cut, which forbids this one choice."""
        row = np.zeros(self._size)
        row[: self._items] = np.where(chosen[self._core], 1, -1)
        self._rows.append((sparse.csr_array(row[None]), chosen[self._core].sum() - 1))

    def solve(self, stop: SolverLimits) -> Answer:
        terms, constant = self._linear(self._objective)
        common = common_unit(terms)
        unit = common or abs(terms).max() / _SCALE
        lower = np.zeros(self._size)
        lower[: self._items] = self._network.locked[self._core]
        with without_solver_output():
            found = milp(
                np.pad(terms / unit, (0, self._size - len(terms))),
                integrality=self._is_whole,
                bounds=Bounds(lower, self._upper),
                constraints=[LinearConstraint(A, ub=most) for A, most in self._rows if A.shape[0]],
                options=stop._asdict(),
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
        """Return a sum's terms for the items and the pairs, and its constant part."""
        items = of.items[self._core] + of.pair * self._fixed_neighbours
        locked = self._network.locked[self._core]  # Their terms are constant, and may be huge.
        terms = np.append(np.where(locked, 0.0, items), np.full(self._links, of.pair))
        return terms, self._network.total(of, self._fixed) + items[locked].sum()

    def _terms_and_room(self, limit: Sum, most: float) -> tuple[Floats, float]:
        terms, constant = self._linear(limit)
        return terms, most - constant + ROUNDING * (abs(most) + abs(constant) + abs(terms).sum())

    def _add_flow(self) -> None:
        """Add contiguity: a chosen root sends a unit to each other chosen item, along pairs."""
        items, links = self._items, self._links
        most = self._network.sizes[-1]
        chosen = self._unit[:items]
        paired = self._unit[items : items + links]
        roots = items + links + np.arange(items)
        root = self._unit[roots]
        flows = 2 * items + links + np.arange(2 * links)
        along, back = (self._unit[each] for each in np.split(flows, 2))
        first, second = (self._unit[ends][:, :items].T for ends in self._pairs)
        inflow = (second - first) @ (along - back)
        self._is_whole[roots] = True
        self._upper[flows] = most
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


def digit_rows(terms: Floats, most: float) -> tuple[Floats, Floats, Floats]:
    """Write `terms @ x <= most`, for x of zeros and ones, as rows of small whole numbers.

    It returns the three arrays of `rows @ x + carries @ c <= limits`, where each carry in c is a
    whole number from 0 up. Every x that keeps to the limit can meet the rows. One that exceeds the
    limit by over 10⁻¹² of the largest term, for each of its ones, cannot.
    """
    largest = abs(terms).max(initial=0) or 1.0
    reach = abs(terms).sum() + largest  # HiGHS refuses huge limits, which all mean the same.
    common = common_unit(terms)
    unit, digits = (common, 1) if common else (largest / _BASE**_DIGITS, _DIGITS)
    scaled = terms / unit
    whole = np.rint(scaled) if common else np.floor(scaled)
    left = math.floor(np.clip(most, -reach, reach) / unit + np.maximum(whole - scaled, 0).sum())
    rows = np.empty((digits, len(terms)))
    limits = np.empty(digits)
    for digit in range(digits - 1):
        whole, rows[digit] = np.divmod(whole, _BASE)
        left, limits[digit] = divmod(left, _BASE)
    rows[-1] = whole
    limits[-1] = left
    carries = np.eye(digits, digits - 1, -1) - _BASE * np.eye(digits, digits - 1)
    return rows, carries, limits


def common_unit(terms: Floats) -> float | None:
    """Return a unit of which all terms are small whole multiples, as counts are, or None."""
    largest = float(abs(terms).max(initial=0)) or 1.0
    for unit in (largest / 4, 2.0 ** math.ceil(math.log2(largest)) / _BASE):
        multiples = np.rint(terms / unit)
        if (abs(terms / unit - multiples) <= _NEARLY_WHOLE).all():
            return unit * max(int(np.gcd.reduce(multiples.astype(int))), 1)
    return None
