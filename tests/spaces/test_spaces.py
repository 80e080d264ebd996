"""What every space promises, and what each refuses."""

import numpy as np
import pytest

import reserve_opt as ro

SPACES = {
    "box": ro.Box([-1, 0, 5], [1, 9, 5]),
    "guessed": ro.Box([-1, 0, 2], [1, 9, 7], start=[-0.5, 1, 3]),
    "whole": ro.Box([-1.5, 0], [3, 9], integer=True),
    "shapes": ro.Shapes([[0, 0.3, 0.3, 0.3, 0], [0, 0, 1, 0, 0]], 2, ["a", "b"]),
    "subsets": ro.Subsets(np.argwhere(np.ones((3, 4))), 3),
    "growing": ro.Subsets(np.linspace(0, 1, 9), 4, least=0),
}
each_space = pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)


def assert_valid(space, X):
    assert np.array_equal(space.repair(X), X)
    assert ((space.lower <= X) & (space.upper >= X)).all()


@each_space
def test_samples_moves_and_children_are_valid_and_varied(space):
    random = np.random.default_rng(1)
    X = space.sample(40, random)
    before = X.copy()
    moved = space.repair(space.move(X, random, 1.0))
    children = [space.repair(each) for each in space.cross(np.array([X, X[::-1]]), random)]
    for designs in (X, moved, *children):
        assert designs.shape == (40, len(space.lower))
        assert_valid(space, designs)
    assert np.array_equal(X, before)
    assert (moved != X).any(axis=1).mean() > 0.4
    assert (children[0] != X).any()


@each_space
def test_any_values_of_its_few_parameters_give_a_valid_design(space):
    encoding = space.encoding()
    shares = np.random.default_rng(1).random((len(encoding.parameters), 40))
    values = [each.at(share) for each, share in zip(encoding.parameters, shares, strict=True)]
    X = encoding.designs(np.transpose(values))
    assert_valid(space, X)
    assert len(np.unique(X, axis=0)) > 15


def test_a_variable_that_can_be_negative_is_searched_on_both_sides_of_its_guess():
    X = SPACES["guessed"].sample(200, np.random.default_rng(1))
    assert X[:, 0].min() < -0.9 < 0.9 < X[:, 0].max()


def test_moves_on_subsets_do_not_depend_on_the_unit_of_length():
    places = np.random.default_rng(1).random((50, 2))
    moved = [
        ro.Subsets(places * unit, 3).move(np.tile([1, 5, 9], (30, 1)), np.random.default_rng(2), 1)
        for unit in (1, 1024)
    ]
    assert np.array_equal(*moved)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ro.Box([0, 2], [1, 1]), "Variable 1 has no value"),
        (lambda: ro.Box([0.2], [0.8], integer=True), "Variable 0 has no value"),
        (lambda: ro.Box([0], [np.inf]), "upper = .* finite"),
        (lambda: ro.Box([0], [1, 2]), "one number for every variable"),
        (lambda: ro.Box([0], [1], start=[1, 1]), "start has the shape"),
        (lambda: ro.Box([0], [1], threshold_variable=1), "from 0 to 0"),
        (lambda: ro.Box([0, 0], [1, 1], names=["a", "a"]), "a different name for each variable"),
        (lambda: ro.Box([0, 0], [1, 1], names="ab"), "must be a list"),
        (lambda: ro.Shapes([[0, 0]], 1, ["a"]), "not all 0"),
        (lambda: ro.Shapes([[0, 2]], 1, ["a"]), "from 0 to 1"),
        (lambda: ro.Shapes([[0, 1]], 0, ["a"]), "cell_size = 0"),
        (lambda: ro.Subsets(5, 2), r"range\(items\)"),
        (lambda: ro.Subsets(range(3), 4), "No subset of 3 items"),
        (lambda: ro.Subsets(range(3), 0), "size = 0"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises(ro.InputError, match=message):
        make()
