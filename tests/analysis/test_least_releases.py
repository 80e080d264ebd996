"""Critical lengths and the costs of strategies, against theory and a separate solver."""

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.analysis import releases
from tests.support import EXPECTED, SKEWED, symmetric

pytestmark = pytest.mark.filterwarnings("error::reserve_opt.AccuracyWarning")


def cost(model, strategy):
    """Asked for alone, since together each is capped by those that are stricter."""
    return releases.strategy_costs(model, strategies=[strategy])[strategy]


@pytest.mark.parametrize("known", EXPECTED["equal_clusters"][3::2], ids=lambda k: str(k["length"]))
def test_critical_length_is_that_of_a_separate_solver(known):
    model = ro.TwoSexModel(**known["model"])
    assert releases.critical_length(model) == pytest.approx(known["length"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [symmetric(0.03), SKEWED], ids=["alike", "skewed"])
def test_critical_length_grows_as_the_root_of_diffusion(model):
    diffusions = np.array([0.25, 0.5, 1, 2])
    large = model.replace(habitat_length=120, habitat_cells=1200)  # The law knows of no ring.
    models = [large.replace(female_diffusion=each, male_diffusion=each) for each in diffusions]
    lengths = np.array([releases.critical_length(each) for each in models])
    assert lengths == pytest.approx(lengths[2] * np.sqrt(diffusions), rel=2e-3)


@pytest.mark.parametrize("given", [{}, {"female_length": 12.0}, {"male_length": 3.0}])
def test_a_cluster_just_shorter_than_the_critical_length_dies_out(given):
    found = releases.critical_length(SKEWED, female_density=0.3, male_density=0.5, **given)
    lengths = {"female_length": found * np.array([0.995, 1.005])}
    lengths = lengths | {"male_length": lengths["female_length"]}
    lengths |= {sex: np.full(2, length) for sex, length in given.items()}
    females = SKEWED.cluster(lengths["female_length"], 0.3)
    males = SKEWED.cluster(lengths["male_length"], 0.5)
    verdicts = ro.simulate_release(SKEWED, females, males, backend="reference")
    assert verdicts.persists.tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("females", "males"), [(0.04, 0.01), (0.01, 0.03), (0.04, 0.02)])
def test_equal_clusters_are_cheapest_near_the_best_sex_ratio(females, males):
    model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=females, male_mortality=males)
    offsets = np.linspace(-0.03, 0.03, 7)
    models = [model.replace(sex_ratio=model.best_sex_ratio + offset) for offset in offsets]
    costs = [cost(each, "equal_clusters") for each in models]
    cubic = np.polynomial.Polynomial.fit(offsets, costs, 3)
    fine, fitted = cubic.linspace(601)
    assert cubic(offsets) == pytest.approx(costs, rel=1e-4)
    assert abs(fine[fitted.argmin()]) < 0.01
    assert costs[3] == pytest.approx(min(*costs, fitted.min()), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", range(4))
def test_more_freedom_never_costs_more(case):
    clusters, shape = EXPECTED["sex_specific_clusters"][case], EXPECTED["free_shape"][case]
    model = ro.TwoSexModel(**clusters["model"])
    names = "equal_clusters", "sex_specific_clusters", "free_shape"
    equal, specific, free = (cost(model, name) for name in names)
    # Where the sexes are alike the first two are one design, found twice to the search's precision.
    assert free < specific <= equal * (1 + 1e-4 * model.is_symmetric)
    assert specific == pytest.approx(clusters["cost"], rel=1e-3)
    assert free == pytest.approx(shape["best_known"], rel=5e-3)


def test_strategies_come_side_by_side_from_the_least_free():
    wanted = ["sex_specific_clusters", "critical_nucleus", "equal_clusters"]
    costs = releases.strategy_costs(symmetric(0.04), strategies=wanted)
    assert list(costs) == ["critical_nucleus", "equal_clusters", "sex_specific_clusters"]
    assert list(costs.values()) == pytest.approx([7.0760, 4.6246, 4.6246], rel=1e-3)
    assert costs["sex_specific_clusters"] <= costs["equal_clusters"]


def test_a_thin_release_that_fills_much_of_its_ring_is_flagged():
    """At the stable densities, this ring is large enough."""
    with pytest.warns(ro.AccuracyWarning, match="a reported release needs over 1% more animals"):
        releases.critical_length(symmetric(0.04), female_density=0.105, male_density=0.105)


@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"female_length": 3, "male_length": 3}, "give at most one"),
        ({"male_length": 61}, "male_length = 61 does not fit a habitat of 60"),
        ({"female_density": 0}, "female_density = 0"),
        ({"female_density": 0.01, "male_density": 0.01}, "No length up to .* Allee threshold"),
    ],
)
def test_a_length_that_cannot_be_found_is_explained(options, message):
    with pytest.raises(ro.InputError, match=message):
        releases.critical_length(SKEWED, **options)


@pytest.mark.parametrize(
    ("strategies", "message"),
    [(["critical_nucleus"], "closed form only"), (["cheapest"], "cheapest"), ([], "strategies")],
)
def test_a_strategy_that_does_not_apply_is_explained(strategies, message):
    with pytest.raises(ro.InputError, match=message):
        releases.strategy_costs(SKEWED, strategies=strategies)
