"""The finalists that `racing` hands on, for the question to choose among on fresh replicates.

The search's own replicates tell a size only roughly, and on a plateau hardly at all. So each winner
comes in many sizes. One that clearly fails takes few replicates to turn down.
"""

from collections.abc import Sequence

import numpy as np

from reserve_opt.algorithms.sites import neighbours
from reserve_opt.algorithms.sites.neighbours import distinct
from reserve_opt.algorithms.sites.races.goal_search import GoalSearch
from reserve_opt.arrays import Array, Floats, Ints

# Ratios between one size and the next. Each finalist costs replicates to confirm, so sizes lie
# closest near the threshold of a single goal, and further apart where there are many goals.
_FINE = 1.015
_ON_A_SURFACE = 1.04
_COARSE = 1.08
_ON_A_FRONT = 1.12
_WIDEST = 3  # The factor by which sizes reach below and above a winner's.
_SIZES_IF_INTERRUPTED = (1, 1.2, 1.5)  # A winner is partly lucky, so the others are larger.
# To keep the finalists few, only a few cheap sites and runners-up are added, each in a few sizes.
_MOST_CHEAP_SITES = 4
_SIZES_AT_CHEAP_SITES = (0.5, 1, 2, 4)
_RIVALS = 4
_MOST_SIZES_OF_RIVALS = 8


def around_threshold(goal: GoalSearch, is_alone: bool) -> Array:
    """Return sizes round a winner's. A search's only goal gets more, and its rivals too."""
    moves = goal.moves
    size = moves.size(goal.design)
    reach = 1 + 2 * max(goal.error, moves.unit / size)
    near = _sizes(goal, size / reach, size * reach, _FINE if is_alone else _ON_A_SURFACE)
    span = _WIDEST if is_alone else _WIDEST / 2
    sizes = np.union1d(near, _sizes(goal, size / span, size * span, _COARSE))
    closest = near[np.argsort(np.abs(near - size), kind="stable")[:_MOST_SIZES_OF_RIVALS]]
    fees = moves.fees(goal.design)
    rivals = distinct(goal.rivals)[: _RIVALS if is_alone else 0]
    of_rivals = [moves.at_sizes(x[None], closest + fees - moves.fees(x[None])) for x in rivals]
    return np.vstack([goal.design, moves.at_sizes(goal.design, sizes), *of_rivals])


def along_front(goals: Sequence[GoalSearch], cheap_sites: Ints) -> Array:
    """Return each winner in the sizes between those of its neighbours, and beyond at the ends.

    The front may go on at the `cheap_sites`, whose fees are low but which reach no goal's chance.
    """
    goals = sorted(goals, key=lambda goal: goal.moves.spent(goal.design))
    sizes = [goal.moves.size(goal.design) for goal in goals]
    ends = [min(sizes) / _WIDEST**2, *sizes, max(sizes) * _WIDEST]
    parts = []
    for goal, below, size, above in zip(goals, ends, sizes, ends[2:], strict=False):
        own = _sizes(goal, min(below, size / _ON_A_FRONT), max(above, size), _ON_A_FRONT)
        parts += [goal.design, goal.moves.at_sizes(goal.design, own)]
    moves = goals[0].moves
    lowest = goals[0].design
    cheaper = cheap_sites[moves.cost.fees * moves.space.fees[cheap_sites] < moves.fees(lowest)]
    moved = neighbours.all_at(moves.space.unpack(lowest), cheaper[:_MOST_CHEAP_SITES])
    for x in moves.within(moved, np.inf):
        parts.append(moves.at_sizes(x[None], sizes[0] * np.array(_SIZES_AT_CHEAP_SITES)))
    return np.vstack(parts)


def few_sizes(goal: GoalSearch) -> Array:
    """Return a few sizes of a winner, for an interrupted search with no time to confirm many."""
    size = goal.moves.size(goal.design)
    return goal.moves.at_sizes(goal.design, size * np.array(_SIZES_IF_INTERRUPTED))


def _sizes(goal: GoalSearch, low: float, high: float, ratio: float) -> Floats:
    """Return whole sizes on a grid that all goals share, so that their designs compete."""
    unit = goal.moves.unit
    first, last = np.log([max(low / unit, 1), high / unit]) / np.log(ratio)
    return np.asarray(np.unique(np.rint(ratio ** np.arange(np.floor(first), last + 1))) * unit)
