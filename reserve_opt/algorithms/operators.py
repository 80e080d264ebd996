"""Genetic operators that suit the problem's space."""

from typing import Any

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import HashDuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling
from pymoo.operators.crossover.sbx import SBX

from reserve_opt.algorithms.moves import default_move
from reserve_opt.arrays import Array, Bools
from reserve_opt.spaces import Shapes, Subsets, space_of


class SpaceSampling(Sampling):
    """Random subsets, rectangles for shapes, and points round the first guess in a box."""

    def _do(self, problem: Any, n_samples: int, *, random_state: Any, **kwargs: Any) -> Array:
        return space_of(problem).sample(n_samples, random_state)


class SpaceRepair(Repair):
    """Brings designs inside the bounds, and makes the items of a subset distinct."""

    def _do(self, problem: Any, X: Array, **kwargs: Any) -> Array:
        return space_of(problem).repair(X)


class MoveMutation(Mutation):
    """One of annealing's moves, at its hottest."""

    def _do(self, problem: Any, X: Array, *, random_state: Any, **kwargs: Any) -> Array:
        space = space_of(problem)
        return default_move(space)(space.repair(X), space, random_state, 1.0)


class SpaceCrossover(Crossover):
    """Shares out the items of subsets, blends shapes, and is SBX in a box."""

    def __init__(self) -> None:
        super().__init__(n_parents=2, n_offsprings=2)

    def _do(self, problem: Any, X: Array, *, random_state: Any, **kwargs: Any) -> Array:
        space = space_of(problem)
        if isinstance(space, Subsets):
            children = _share_items(X, random_state)
            allowed = [space.allows(space.repair(child)) for child in children]
            return np.where(np.array(allowed)[..., None], children, X)
        if isinstance(space, Shapes):
            return _blend(X, space, random_state)
        return space.repair(SBX(eta=15)._do(problem, X, random_state=random_state))


def _share_items(parents: Array, random: np.random.Generator) -> Array:
    """Both children keep the common items, and the rest are dealt between them."""
    children = parents.copy()
    for first, second in zip(*children, strict=True):
        only_first = _missing(first, second)
        only_second = _missing(second, first)
        dealt = random.permutation([*first[only_first], *second[only_second]])
        cut = np.count_nonzero(only_first)
        first[only_first] = dealt[:cut]
        second[only_second] = dealt[cut:]
    return children


def _missing(items: Array, others: Array) -> Bools:
    """`~np.isin`, which is slow to start on a handful of items."""
    known = set(others.tolist())
    return np.array([item not in known for item in items.tolist()])


def _blend(parents: Array, space: Shapes, random: np.random.Generator) -> Array:
    """Mix whole profiles. Mixing cell by cell would turn two smooth parents into noise."""
    first, second = map(space.unflatten, parents)
    share = random.uniform(-0.25, 1.25, (len(first), 1, 1))
    share = share + random.normal(0, 0.05, (*first.shape[:2], 1))
    step = share * (second - first)
    return np.array([first + step, second - step]).reshape(parents.shape)


def _design_bytes(design: Any) -> bytes:
    # pymoo calls this on individuals, and then again on what it returned.
    return design if isinstance(design, bytes) else design.X.tobytes()


def operators() -> dict[str, Any]:
    """The keyword arguments that give a genetic algorithm these operators."""
    return {
        "sampling": SpaceSampling(),
        "crossover": SpaceCrossover(),
        "mutation": MoveMutation(prob=0.7),
        "repair": SpaceRepair(),
        "eliminate_duplicates": HashDuplicateElimination(_design_bytes),
    }
