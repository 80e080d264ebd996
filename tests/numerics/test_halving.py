"""Successive halving of replicates."""

import numpy as np
import pytest

from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.halving import race_within


@pytest.mark.parametrize(("count", "allowance"), [(2, 100), (5, 400), (16, 1500), (48, 30_000)])
def test_a_race_spends_most_of_its_allowance_and_no_more(count, allowance):
    used = np.zeros(count, int)

    def ties(asked):
        used[asked[0]] = asked[1]
        return np.ones((len(asked[0]), asked[1]))

    run_coroutine(race_within(count, allowance, 25), ties)
    assert 0.8 * allowance <= used.sum() <= allowance
    assert not (used % 25).any()
