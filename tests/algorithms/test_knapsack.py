"""The knapsack that chooses islands, against enumeration."""

import itertools

import numpy as np
import pytest

from reserve_opt.algorithms.sites.knapsack import Items, best_choices


@pytest.mark.parametrize("seed", range(6))
def test_it_covers_every_member_as_cheaply_as_enumeration(seed):
    random = np.random.default_rng(seed)
    members = 1 + seed % 3
    costs = np.sort(random.uniform(1, 10, (7, 12)))
    gains = np.sort(random.random((7, 12, members)), axis=1) * random.uniform(
        0.2, 0.8, (7, 1, members)
    )
    uses = random.uniform(0.1, 0.6, (7, 12, 1))
    least = np.inf
    picks = np.array(list(np.ndindex(12, 12, 12)))
    for groups in itertools.combinations(range(7), 3):
        cost, gain, use = (each[groups, picks].sum(axis=1) for each in (costs, gains, uses))
        least = cost[(gain >= 1).all(axis=1) & (use[:, 0] <= 1)].min(initial=least)

    found = best_choices(list(map(Items, costs, gains, uses)), 3, np.inf, np.ones(members))
    assert (found.sizes == 3).all()
    assert np.isfinite(least)
    assert found.costs[(found.gains >= 1).all(axis=1)].min() == pytest.approx(least, rel=0.01)
