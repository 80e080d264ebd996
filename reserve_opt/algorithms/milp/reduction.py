"""Solves a small program exactly, and a large one, where HiGHS stalls, on a core of its items.

The Lagrangian relaxation gives a bound, and a reduced cost for each item. Where the items are
independent, the core is those of reduced cost nearest to 0, as for knapsacks (Balas and Zemel,
1980), and the others are fixed as the relaxation has them. With pairs or contiguity, the best
greedy choice is improved by large neighbourhood search, on one core after another.
"""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from reserve_opt.algorithms.milp.program import ROUNDING, Answer, SolverLimits, Task, solve_core
from reserve_opt.algorithms.milp.relaxation import Relaxation, relax
from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Network, Sum

_TARGET_GAP = 1e-5  # A smaller gap means nothing beside the errors of a planner's data.
_WIDE_RANGE = 5  # A term of over this many times the optimum coarsens HiGHS's tolerances.
# HiGHS's time grows much faster than the core, and faster still with pairs or a flow. It is
# stopped by a count of nodes rather than by the clock, so that a search repeats exactly.
_CORE, _CORE_WITH_PAIRS, _CORE_IF_CONNECTED = 1000, 400, 600
_NODES, _NODES_WITH_PAIRS = 500, 20
_ROUNDS_WITH_PAIRS = 6  # Each of these rounds is slow.
_ROUNDS_IF_CONNECTED = 40  # Each of these is quick, but moves the outline by only one item.
_SMOOTHING_WIDTHS = (3, 7, 15, 31)  # They double, since the best size of a patch is unknown.


def gap_of(value: float, bound: float) -> float:
    """Return how far a value is above its bound, as a share of the larger of the two."""
    if not np.isfinite(bound):
        return float(bound < 0)
    return max(value - bound, 0) / (max(abs(value), abs(bound)) or 1)


def solve_whole(network: Network, task: Task, excluded: Sequence[Bools], seconds: float) -> Answer:
    """Solve a program that is small enough for HiGHS to prove optimal with all its items.

    One huge value would drown the others in HiGHS's tolerances. So an item that breaks a limit by
    itself is left out, and so is one that is worse by itself than a first answer.
    """
    stop = SolverLimits(0, 10**6, seconds)
    if not len(core := np.flatnonzero(_allowed(network, task))):
        return Answer(None, np.inf)
    answer = solve_core(network, task, network.locked, core, stop, network.connected, excluded)
    if answer.chosen is None:
        return answer
    value = network.total(task.objective, answer.chosen)
    if task.objective.pair or task.objective.items.min() < 0:
        return answer
    if task.objective.items[core].max() <= _WIDE_RANGE * value or not value:
        return answer
    tighter = Task(task.objective, [*task.limits, (task.objective, value * (1 + 1e-9))])
    if answer.timed_out or _allowed(network, tighter).sum() == len(core):
        return answer
    again = solve_whole(network, tighter, excluded, seconds)
    return no_worse_than([answer.chosen], network, task, again)


def no_worse_than(
    known: Sequence[Bools | None], network: Network, task: Task, answer: Answer
) -> Answer:
    """Return the answer with the best of all these choices, and no bound if that one beats it."""
    best = _best_of(network, task, [answer.chosen, *known])
    if best is None:
        return answer
    value = network.total(task.objective, best)
    is_refuted = answer.bound > value + 1e-9 * abs(value)
    return Answer(best, -np.inf if is_refuted else answer.bound, answer.timed_out)


def solve_near(network: Network, task: Task, start: Bools, seconds: float) -> Answer:
    """Look for a connected choice by the exact program, on the items round `start` only."""
    if network.items <= _CORE_IF_CONNECTED:
        return solve_whole(network, task, [], seconds)
    if start.sum() > _CORE_IF_CONNECTED:
        return Answer(None, -np.inf)
    is_near = start
    while True:
        wider = is_near | (network.chosen_neighbours(is_near) > 0)
        if wider.sum() > _CORE_IF_CONNECTED or (wider == is_near).all():
            break
        is_near = wider
    confined = Task(task.objective, [*task.limits, (Sum(1.0 - is_near), 0)])
    return solve_whole(network, confined, [], seconds)._replace(bound=-np.inf)


def solve_reduced(network: Network, task: Task, known: Sequence[Bools], seconds: float) -> Answer:
    """Solve a large program. The answer is no worse than any `known` choice within the limits."""
    deadline = time.monotonic() + seconds
    task = _with_implied_size(network, task)
    allowed = _allowed(network, task)
    fitting = [chosen for chosen in known if chosen[~allowed].sum() == 0]
    relaxation = relax(network, task, allowed, fitting[-8:], seconds / 2)
    bound = max(relaxation.bound, float(_bounds_by_size(network, task.objective).min()))
    if bound > 2 * np.maximum(task.objective.items, 0).sum() + abs(task.objective.items).max():
        return Answer(None, np.inf)  # No choice is that bad, so none keeps to the limits.
    timed_out = time.monotonic() > deadline - seconds / 2
    if task.has_pairs or network.connected:
        best = _best_of(network, task, [*fitting, *_greedy_choices(network, task, relaxation)])
        best = _neighbourhood_search(network, task, best, relaxation, allowed, bound, deadline)
        return Answer(best, bound, timed_out or time.monotonic() > deadline)

    # Changing an item that was fixed would add at least its reduced cost to the bound.
    reduced_cost = np.where(allowed & ~network.locked, abs(relaxation.priced.items), np.inf)
    base = _rounded(relaxation.shares)
    favoured = network.locked | (allowed & (relaxation.priced.items < 0))
    core = _core_of(reduced_cost, base, _CORE)
    stop = SolverLimits(_TARGET_GAP / 10, _NODES, max(deadline - time.monotonic(), seconds / 4))
    answer = solve_core(network, task, base, core, stop) if len(core) else Answer(base, -np.inf)
    reduced_cost[core] = np.inf
    proven = -np.inf
    if (base == favoured)[np.isfinite(reduced_cost)].all():
        inside = answer.bound if len(core) else network.total(task.objective, base)
        proven = min(inside, relaxation.bound + reduced_cost.min())
    best = _best_of(network, task, [answer.chosen, *fitting])
    value = np.inf if best is None else network.total(task.objective, best)
    if best is None or gap_of(value, max(bound, proven)) > 100 * _TARGET_GAP:
        best = _best_of(network, task, [best, *_greedy_choices(network, task, relaxation)])
    proven = no_worse_than([best], network, task, Answer(None, proven)).bound
    return Answer(best, max(bound, proven), timed_out or answer.timed_out)


def _allowed(network: Network, task: Task) -> Bools:
    """Mark the items that are locked in, or that break no limit by themselves."""
    allowed = np.ones(network.items, bool)
    for limit, most in task.limits:
        if not limit.pair and limit.items.min() >= 0:
            room = most + ROUNDING * abs(most) - limit.items[network.locked].sum()
            allowed &= limit.items <= room
    return allowed | network.locked


def _bounds_by_size(network: Network, of: Sum) -> Floats:
    """Return a lower bound on the sum for each number of items, or −∞.

    n squares of a plane have at most 2n − ⌈2√n⌉ pairs, which the relaxation does not know.
    """
    sizes = np.array(network.sizes)
    first, second = network.positions[network.pairs]
    if not of.pair or (second < first).any():  # The edges may wrap round.
        return np.full(len(sizes), -np.inf)
    most_pairs = 2 * sizes - np.ceil(2 * np.sqrt(sizes))
    return np.asarray(np.sort(of.items).cumsum()[sizes - 1] + of.pair * most_pairs)


def _with_implied_size(network: Network, task: Task) -> Task:
    """Add the limit on the number of items that a limit on pairs, such as a perimeter, implies."""
    is_possible = np.ones(len(network.sizes), bool)
    for limit, most in task.limits:
        if limit.pair:
            is_possible &= _bounds_by_size(network, limit) <= most + 1e-9 * abs(most)
    if is_possible[-1] or not is_possible.any():
        return task
    largest = network.sizes[np.flatnonzero(is_possible)[-1]]
    return Task(task.objective, [*task.limits, (Sum(np.ones(network.items)), largest)])


def _rounded(shares: Floats) -> Bools:
    """Round a fractional choice, and take as many of its fractions as they add up to."""
    shares = shares.round(7).clip(0, 1)
    fractions = np.where(shares < 1, shares, 0)
    return np.asarray((shares == 1) | (np.diff(np.floor(fractions.cumsum()), prepend=0) > 0))


def _core_of(reduced_cost: Floats, chosen: Bools, count: int) -> Ints:
    """Return `count` items of least cost, half of them chosen, so that they can be exchanged."""
    parts = []
    for side in (chosen, ~chosen):
        items = np.flatnonzero(side & np.isfinite(reduced_cost))
        if len(items) > count // 2:
            items = items[np.argpartition(reduced_cost[items], count // 2)[: count // 2]]
        parts.append(items)
    return np.sort(np.concatenate(parts))


def _best_of(network: Network, task: Task, choices: Sequence[Bools | None]) -> Bools | None:
    met = [chosen for chosen in choices if chosen is not None and task.is_met(network, chosen)]
    return min(met, key=lambda chosen: network.total(task.objective, chosen), default=None)


def _greedy_choices(network: Network, task: Task, relaxation: Relaxation) -> Iterator[Bools]:
    """Yield greedy choices: by reduced cost, by its mean over squares, and round a centre."""
    values = relaxation.priced.items
    ranks = [values, network.prices]
    if task.has_pairs or network.connected:
        spread = np.ptp(values) + 1e-300
        side = max(math.isqrt(round(relaxation.shares.sum())), 1)
        for width in (*_SMOOTHING_WIDTHS, side):
            smooth = network.smoothed(values, width)
            ranks += [smooth, smooth - spread * relaxation.shares]
        for merit in (values, task.objective.items, network.prices):
            offsets = abs(network.positions - _centre(network, merit, side))
            rings = offsets.max(axis=1)  # A square grows ring by ring, and each ring row by row.
            ranks.append(rings + offsets[:, 0] / (2.0 * network.items) + 1e-9 * offsets[:, 1])
    if network.must_join_locks:
        # Paths through items that pay for themselves are free.
        paths = network.paths_between_locks(np.maximum(values, 0) + 1e-6 * spread)
        for rank in ranks[:3]:
            yield _best_prefix(network, task, network.greedy_order(rank, start=paths), len(paths))
    for rank in ranks:
        for seed in network.seeds(rank):
            order = network.greedy_order(rank, seed=seed)
            yield _best_prefix(network, task, order, len(network.required))


def _centre(network: Network, merit: Floats, side: int) -> Floats:
    if network.locked.any():
        return np.asarray(np.median(network.positions[network.locked], axis=0).round())
    return np.asarray(network.positions[network.best_seed(merit, width=side)])


def _best_prefix(network: Network, task: Task, order: Ints, least: int) -> Bools:
    """Return the best choice made of the first items of this order, and at `least` so many."""
    place = np.full(network.items, len(order))
    place[order] = np.arange(len(order))
    new_pairs = np.bincount(place[network.pairs].max(axis=0), minlength=len(order) + 1)[:-1]

    def running(of: Sum) -> Floats:
        return np.asarray((of.items[order] + of.pair * new_pairs).cumsum())

    values = running(task.objective)
    for limit, most in task.limits:
        values[running(limit) > most] = np.inf
    values[: max(least - 1, 0)] = np.inf
    return network.mask(order[: values.argmin() + 1] if len(order) else order)


def _neighbourhood_search(
    network: Network,
    task: Task,
    best: Bools | None,
    relaxation: Relaxation,
    allowed: Bools,
    bound: float,
    deadline: float,
) -> Bools | None:
    """Improve a choice by solving for the items that cost least to change, until that stalls."""
    if best is None:
        return None
    priced = relaxation.priced
    random = np.random.default_rng(0)
    size, nodes = (_CORE_WITH_PAIRS, _NODES_WITH_PAIRS) if task.has_pairs else (_CORE // 4, _NODES)
    stalls = 0
    for _ in range(_ROUNDS_WITH_PAIRS if task.has_pairs else _ROUNDS_IF_CONNECTED):
        value = network.total(task.objective, best)
        if stalls == 2 or gap_of(value, bound) <= _TARGET_GAP or time.monotonic() > deadline:
            break
        marginal = priced.items + priced.pair * network.chosen_neighbours(best)
        loss = np.where(best, -marginal, marginal)
        loss += stalls * abs(loss).mean() * random.random(network.items)
        is_free = _changeable_items(network, best, random) if network.connected else ~network.locked
        core = _core_of(np.where(is_free & allowed, loss, np.inf), best, size)
        if not len(core):
            break
        stop = SolverLimits(10 * _TARGET_GAP, nodes, max(deadline - time.monotonic(), 0.1))
        found = solve_core(network, task, best, core, stop).chosen
        if found is not None and network.total(task.objective, found) < value:
            best = found
            stalls = 0
        else:
            stalls += 1
    return best


def _changeable_items(network: Network, chosen: Bools, random: np.random.Generator) -> Bools:
    """Mark the items beside the trunk of a random spanning tree. Changing them splits nothing."""
    inside = network.pairs[:, chosen[network.pairs].all(axis=0)]
    first, second = inside.astype(np.int32)  # Older SciPy takes no other indices.
    graph = sparse.csr_array((1 + random.random(len(first)), (first, second)), (network.items,) * 2)
    ends = np.concatenate(csgraph.minimum_spanning_tree(graph).nonzero())
    trunk = (np.bincount(ends, minlength=network.items) > 1) | network.locked
    if not trunk.any():
        trunk[chosen.argmax()] = True
    return np.asarray(~trunk & (network.chosen_neighbours(trunk) > 0))
