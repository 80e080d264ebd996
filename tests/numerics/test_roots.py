"""The batched root search, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import brentq

from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors

SCALES = np.geomspace(1e-3, 1e3, 13)
MARGINS = {
    "smooth": lambda x: np.log(x**2 / (1 + x)),
    "levelling off": lambda x: np.tanh(3 * (x - 0.7)),
    "steep": lambda x: x**12 - 2,
    "a step": lambda x: np.where(x >= 1.3, 0.5, -20.0),
}


def search(margin, most=1e5, tolerance=1e-6, estimates=False):
    """The factors and margins for `margin(scale * factor)`, and the evaluations of each."""
    evaluations = np.zeros(len(SCALES), int)

    def margins(request):
        rows, factors = request
        evaluations[rows] += 1
        assert (factors <= most * (1 + 1e-12)).all()
        return margin(SCALES[rows] * factors)

    coroutine = least_factors(np.full(len(SCALES), most), tolerance, estimates)
    return *run_coroutine(coroutine, margins), evaluations


@pytest.mark.parametrize("margin", MARGINS.values(), ids=MARGINS)
def test_each_factor_succeeds_and_is_within_the_tolerance_of_the_root(margin):
    factors, margins, _ = search(margin)
    assert SCALES * factors == pytest.approx(brentq(margin, 1e-3, 10, xtol=1e-13), rel=2e-6)
    assert margins == pytest.approx(margin(SCALES * factors))
    assert (margins >= 0).all()


def test_estimates_are_near_the_root_and_take_fewer_evaluations():
    margin = MARGINS["smooth"]
    factors, _, evaluations = search(margin, estimates=True)
    assert SCALES * factors == pytest.approx(brentq(margin, 1e-3, 10), rel=1e-3)
    assert evaluations.sum() < search(margin)[2].sum()


def test_a_design_that_fails_at_its_largest_factor_is_left_there():
    factors, margins, _ = search(MARGINS["smooth"], most=0.5)
    fails = MARGINS["smooth"](0.5 * SCALES) < 0
    assert 0 < fails.sum() < len(SCALES)
    assert factors[fails] == pytest.approx(0.5)
    assert np.array_equal(margins < 0, fails)


def test_a_design_that_always_succeeds_shrinks_to_next_to_nothing():
    factors, _, _ = search(np.ones_like)
    assert (factors <= 1e-9).all()
