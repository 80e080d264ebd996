import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import reserve_opt as ro


def test_generated_landscape_has_sixteen_units_of_each_level():
    landscape = ro.Landscape.generate(seed=1)
    for layer, levels in (
        (landscape.prey, [0.03, 0.04, 0.05, 0.07]),
        (landscape.predators, [0.02, 0.06, 0.12, 0.18]),
    ):
        assert [(layer == level).sum() for level in levels] == [16] * 4
    assert landscape.candidates.sum() == 32
    assert landscape == ro.Landscape.generate(seed=1) != ro.Landscape.generate(seed=2)


def test_a_seed_names_the_same_landscape_in_every_release():
    first_row = ro.Landscape.generate(seed=1).prey[0].tolist()
    assert first_row == [0.03, 0.07, 0.03, 0.07, 0.03, 0.05, 0.04, 0.05]


def test_a_landscape_is_immutable_and_leaves_its_input_alone():
    prey = np.full((2, 2), 0.05)
    landscape = ro.Landscape(prey, 0.1)
    prey[0, 0] = 1
    assert landscape.prey[0, 0] == 0.05
    with pytest.raises(ValueError, match="read-only"):
        landscape.prey[0, 0] = 1
    with pytest.raises(AttributeError):
        landscape.unit_size = 1
    assert pickle.loads(pickle.dumps(landscape)) == landscape


def test_a_unit_without_data_in_any_layer_is_outside_the_habitat():
    cost = np.ma.masked_equal([[1, 1], [1, -9]], -9)
    landscape = ro.Landscape([[np.nan, 0.07], [0.03, 0.07]], 0.1, cost)
    assert landscape.habitat.tolist() == [[False, True], [True, False]]
    assert landscape.candidates.tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ({"prey": [[0.1, -0.2]]}, "prey = -0.2 at row 0, column 1"),
        ({"prey": [[0.1, np.inf]]}, "finite"),
        ({"prey": [[0.1]], "quality": 2}, "quality = 2 .* between 0 and 1"),
        ({"prey": [[0.1]], "cost": [[1, 2]]}, "prey is 1 × 1, cost is 1 × 2"),
        ({"prey": [[0.1], [0.1, 0.2]]}, "rows of equal length"),
        ({"prey": [0.1, 0.2]}, "grid of rows and columns"),
        ({"prey": 0.1}, "at least one as a grid"),
        ({"prey": [[np.nan]]}, "empty"),
        ({"prey": [[0.1]], "unit_size": 0}, "unit_size = 0"),
    ],
)
def test_bad_layers_are_explained(layers, message):
    with pytest.raises(ro.InputError, match=message):
        ro.Landscape(predators=0.1, **layers)


def test_managed_growth_solves_the_logistic_equation():
    model = ro.PredatorPreyModel(managed_growth=1.3, stocking_density=0.06)
    capacity = 0.07 + 0.5 * (0.35 - 0.07)
    solved = solve_ivp(
        lambda _, u: 1.3 * u * (1 - u / capacity), (0, 1), [0.06, 0.1], rtol=1e-10, atol=1e-12
    )
    assert model.managed_prey(np.array([0.01, 0.1]), 0.5) == pytest.approx(solved.y[:, -1])


def test_the_threshold_must_be_below_the_capacity():
    with pytest.raises(ro.InputError, match="below capacity"):
        ro.PredatorPreyModel(allee_threshold=0.4)
