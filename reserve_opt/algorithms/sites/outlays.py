"""The sums that a search keeps low, one after another, to walk a front."""

import itertools

import numpy as np

from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocations, LinearCost

_WIDEST_RATIO = 30
_LEAST_WEIGHT = 1e-4


def outlays_to_try(space: Allocations, siting: Siting, count: int) -> list[LinearCost]:
    """Weighted sums of the objectives to minimize: `count` along the edge between each two."""
    parts = np.array(
        [[*each.cohorts, each.fees] for each in siting.costs.values() or [space.expense]]
    )
    parts /= np.where(parts[:, :-1].any(axis=1), parts[:, :-1].max(axis=1), 1)[:, None]
    ratios = np.geomspace(1 / _WIDEST_RATIO, _WIDEST_RATIO, count)
    ratios = ratios[np.argsort(np.abs(np.log(ratios)), kind="stable")]
    pairs = list(itertools.combinations(parts, 2))
    sums = [one + ratio * other for one, other in pairs for ratio in ratios] or list(parts)
    return [
        without_free_goods(LinearCost(tuple(each[:-1].tolist()), float(each[-1]))) for each in sums
    ]


def without_free_goods(outlay: LinearCost) -> LinearCost:
    """A good that it does not count gets a small weight, so that no more is used than helps."""
    least = _LEAST_WEIGHT * (max(outlay.cohorts) or 1)
    return LinearCost(tuple(max(weight, least) for weight in outlay.cohorts), outlay.fees)


def most_outlay(space: Allocations, outlay: LinearCost) -> float:
    """A total that no valid design passes."""
    by_supply = (
        space.times * np.dot(space.most, outlay.cohorts)
        + space.slots * outlay.fees * space.fees.max()
    )
    with np.errstate(divide="ignore"):
        rate = np.max([*np.divide(outlay.cohorts, space.prices), outlay.fees])
    return float(min(by_supply, space.budget * rate))
