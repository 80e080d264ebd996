"""What every back end promises for releases."""

import functools
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import reserve_opt as ro
from tests.support import (
    EXPECTED,
    SKEWED,
    critical_length,
    random_model,
    release_clusters,
    symmetric,
)


@pytest.mark.parametrize("case", EXPECTED["equal_clusters"])
def test_critical_lengths(backend, case):
    lengths = case["length"] * np.array([0.9995, 1.0005])
    outcome = release_clusters(ro.TwoSexModel(**case["model"]), lengths, backend=backend)
    assert list(outcome.status) == [ro.Status.EXTINCT, ro.Status.PERSISTS]
    assert outcome.backend == backend


@functools.cache
def bracket(seed):
    """Two lengths 0.05% either side of the critical one, for `reference` as for the others."""
    model = random_model(seed)
    return model, critical_length(model) * np.array([0.9995, 1.0005])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_critical_cost_of_random_models(backend, seed):
    model, lengths = bracket(seed)
    assert list(release_clusters(model, lengths, backend=backend).persists) == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_ragged_and_crowded_releases(backend, seed):
    random = np.random.default_rng(seed)
    reach = random.uniform(0.5, 8, (2, 7, 1))
    profiles = random.random((2, 7, 600)) * (np.abs(SKEWED.positions) < reach)
    profiles = np.asfortranarray(np.roll(profiles, 200 + 50 * seed, axis=2))
    ours, reference = (
        ro.simulate_release(SKEWED, *profiles, backend=b) for b in (backend, "reference")
    )
    assert list(ours.status) == list(reference.status)
    assert ours.margin == pytest.approx(reference.margin, abs=1e-3, rel=0.02)
    assert ours.restoration_time == pytest.approx(reference.restoration_time, rel=5e-3)


def test_the_margin_is_the_share_to_spare(backend):
    shares = np.array([-1e-2, -3e-3, -1e-3, 1e-3, 3e-3, 1e-2])
    outcome = release_clusters(SKEWED, 6.6737 * (1 + shares), backend=backend)
    assert outcome.margin == pytest.approx(shares, rel=0.06)


@pytest.mark.parametrize(
    "model", [symmetric(0.03, 4), symmetric(0.03, habitat_length=20), *map(random_model, range(6))]
)
def test_the_margin_is_the_share_to_spare_on_other_models(model):
    shares = np.array([-3e-3, 3e-3])
    margins = release_clusters(model, critical_length(model) * (1 + shares)).margin
    assert margins == pytest.approx(shares, rel=0.15)


def test_the_margin_rises_from_nothing_to_a_full_habitat():
    margins = release_clusters(SKEWED, np.linspace(0, 55, 200)).margin
    assert (np.diff(margins) > 0).all()


def test_undecided_is_not_extinct(backend):
    outcome = release_clusters(SKEWED, [0.1, 6.67, 59.9], backend=backend, max_time=20)
    assert list(outcome.status) == ["extinct", "undecided", "persists"]
    assert list(np.sign(outcome.margin)) == [-1, 0, 1]
    assert np.array_equal(outcome.restoration_time, [np.inf, np.nan, 0], equal_nan=True)


def test_one_sex_alone_dies_out_however_many_there_are(backend):
    outcome = ro.simulate_release(SKEWED, np.ones(600), np.zeros(600), backend=backend)
    assert (outcome.status[0], outcome.restoration_time[0]) == ("extinct", np.inf)


def test_where_fronts_retreat_a_large_release_dies_out(backend):
    assert release_clusters(symmetric(0.06), [35], backend=backend).status[0] == "extinct"


def test_an_empty_batch(backend):
    assert release_clusters(SKEWED, [], backend=backend).margin.shape == (0,)


@pytest.mark.parametrize("cells", [16, 77, 600, 613])
def test_a_result_does_not_depend_on_its_batch(backend, cells):
    model = SKEWED.replace(habitat_cells=cells, habitat_length=min(60, cells / 2))
    lengths = np.random.default_rng(1).uniform(1, 8, 3 if backend == "reference" else 35)
    together = release_clusters(model, lengths, backend=backend)
    alone = [release_clusters(model, [length], backend=backend) for length in lengths]
    assert together.margin.tolist() == [outcome.margin[0] for outcome in alone]
    assert together.restoration_time.tolist() == [o.restoration_time[0] for o in alone]


def _margins(_=None):
    return release_clusters(SKEWED, np.linspace(5, 8, 100), backend="cpu").margin.tolist()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_can_be_called_from_threads_and_after_a_fork():
    expected = _margins()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(_margins, range(4))) == [expected] * 4
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(_margins()))
    child.start()
    assert queue.get(timeout=60) == expected
    child.join()


@pytest.mark.parametrize(
    ("females", "options", "message"),
    [
        (np.zeros((1, 599)), {}, r"must be \(designs, 600\)"),
        (np.zeros((2, 600)), {}, "2 designs and males has 1"),
        (np.full(600, 1.5), {}, r"females\[0, 0\] = 1.5 .* between 0 and 1"),
        (np.full(600, np.nan), {}, "= nan"),
        (np.zeros(600), {"backend": "gpu"}, "Choose from: auto"),
        (np.zeros(600), {"max_time": -1}, "max_time = -1"),
    ],
)
def test_bad_input_is_explained(females, options, message):
    with pytest.raises(ro.InputError, match=message):
        ro.simulate_release(SKEWED, females, np.zeros(600), **options)


@pytest.mark.parametrize(("diffusion", "remedy"), [(1e-4, "Raise habitat_cells"), (1e5, "units")])
def test_cells_that_do_not_suit_the_diffusion_are_refused(diffusion, remedy):
    with pytest.raises(ro.InputError, match=remedy):
        release_clusters(symmetric(0.03, diffusion), [1])
