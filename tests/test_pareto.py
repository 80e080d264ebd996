import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from reserve_opt.pareto import Archive, Batch, spread_out
from reserve_opt.spaces.subsets import Subsets

SCORES = arrays(
    np.int8, st.tuples(st.integers(1, 40), st.integers(2, 4)), elements=st.integers(-2, 2)
)


@given(SCORES, st.integers(1, 9), st.integers(1, 3))
def test_streaming_keeps_exactly_the_first_fronts(scores, chunk, depth):
    F, G = scores[:, 1:].astype(float), scores[:, :1].astype(float)
    archive = Archive(depth=depth, ties=100)
    for first in range(0, len(F), chunk):
        archive.add(Batch(np.arange(len(F))[:, None], F, G)[first : first + chunk])
    feasible = left = set(np.flatnonzero(G <= 0))
    for _ in range(depth):
        left = {i for i in left if any((F[j] <= F[i]).all() and (F[j] < F[i]).any() for j in left)}
    assert set(archive.feasible.X.ravel()) == feasible - left
    if not feasible:
        assert archive.best.G.item() == G.min()


def test_nan_is_never_feasible():
    archive = Archive()
    archive.add(
        Batch(np.arange(3)[:, None], np.array([[np.nan], [0], [5]]), np.array([[0], [np.nan], [0]]))
    )
    assert archive.best.X.tolist() == [[2]]


def test_thinning_keeps_the_ends_and_the_least_sum():
    first = np.geomspace(0.01, 100, 1001)
    chosen = spread_out(np.column_stack([first, 1 / first]), 10)
    assert len(set(chosen)) == 10
    assert {0, 500, 1000} <= set(chosen)


@given(arrays(float, (5, 4), elements=st.floats(-3, 9)))
def test_any_numbers_are_repaired_to_a_subset_and_a_subset_stays(X):
    space = Subsets(np.zeros((6, 1)), 4)
    repaired = space.repair(X)
    assert (np.diff(repaired, axis=1) > 0).all()
    assert 0 <= repaired.min() < repaired.max() <= 5
    assert np.array_equal(space.repair(repaired[:, ::-1]), repaired)


def test_the_ties_that_are_kept_are_a_fair_sample_in_any_order():
    X = np.argwhere(np.ones((60, 60)))
    tied, kept = Batch(X, np.zeros((len(X), 1)), np.zeros((len(X), 1))), []
    for way in (1, -1):
        archive = Archive(ties=300)
        for first in range(0, len(X), 400):
            archive.add(tied[::way][first : first + 400])
        kept.append(archive.feasible.X[::way])
    assert np.array_equal(*kept)
    for column in kept[0].T:
        assert np.abs(np.bincount(column // 20) - 100).max() < 25  # Three standard deviations.
