"""A message advises only what could help, and says when a limit of time was reached."""

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.algorithms.names import algorithm_class
from reserve_opt.studies import outputs
from tests.studies.breaking import stop_after
from tests.support import CLUSTER_STUDY, SKEWED, small_reserve

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

NINE = np.arange(1.0, 10).reshape(3, 3)


@pytest.mark.slow
def test_a_study_says_that_its_time_was_up_and_only_then(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    (folder / "a.toml").write_text(CLUSTER_STUDY)
    late = ro.run_study("a.toml", tracking=False, time_limit=1e-6)
    asked = ro.run_study("a.toml", tracking=False, time_limit=1e6, **stop_after(1))
    assert "stopped early at its time limit" in late.warnings[0]
    assert "stopped early, after" in asked.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "budget", "helps", "does_not"),
    [(5, None, "Raise steps", "max_evaluations"), (450, 8, "Raise max_evaluations", "steps")],
)
def test_a_search_that_was_cut_short_names_the_limit_that_did_it(steps, budget, helps, does_not):
    algorithm = ro.GradientDescent(steps=steps)
    warning = ro.solve(ro.ReleaseShape(SKEWED), algorithm, max_evaluations=budget).warnings[0]
    assert (helps in warning, does_not in warning) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "remedy"),
    [("annealing", "Set simple_starts = true."), ("optuna-random", "Name no algorithm.")],
)
def test_simple_starts_are_offered_only_to_a_search_that_takes_them(name, remedy):
    problem = small_reserve(objectives=["growth"], size=4, cells_per_unit=2, horizon=1)
    result = ro.solve(problem, algorithm_class(name)(), max_evaluations=2)
    (warning,) = [each for each in result.warnings if "simple rule" in each]
    assert warning.endswith(f"worse. {remedy}")


@pytest.mark.parametrize(
    ("layers", "settings", "helps", "does_not"),
    [
        ({}, {"size": None, "budget": 0.5}, "Raise budget", "size"),
        ({"locked_out": NINE > 2}, {"size": 3}, "lock fewer units out", "candidate_min_prey"),
        ({"candidate_min_prey": 0.2}, {"size": 1}, "Lower candidate_min_prey", "ower size"),
        (
            {"locked_in": NINE % 8 == 1, "locked_out": NINE % 2 == 0},
            {"contiguous": True},
            "Lock fewer units out",
            "candidate_min_prey",
        ),
    ],
)
def test_a_refusal_names_only_the_keys_at_fault(layers, settings, helps, does_not):
    with pytest.raises(ro.InputError, match=helps) as refusal:
        small_reserve(landscape=ro.Landscape(0.06, 0.06, NINE, **layers), **settings)
    assert does_not not in str(refusal.value)


def test_the_budget_that_a_refusal_names_is_enough():
    landscape = ro.Landscape(0.06, 0.06, NINE + 1234567.4)
    with pytest.raises(ro.InputError, match=r"costs 1234568\.4\."):
        small_reserve(landscape=landscape, size=1, budget=1234568)


@pytest.mark.slow
def test_limits_that_no_plan_keeps_are_named_and_no_others():
    landscape = ro.Landscape(0.05 + NINE / 200, 0.06, NINE)
    settings = {"size": None, "budget": 3, "min_growth_share": 0.99, "cells_per_unit": 2}
    result = ro.solve(small_reserve(landscape=landscape, **settings))
    assert result.status == "infeasible"
    assert result.notes[-1].endswith("Raise budget or lower min_growth_share.")


@pytest.mark.slow
@pytest.mark.parametrize(("key", "other"), [("size", "budget"), ("budget", "size")])
def test_where_prey_die_out_only_a_limit_that_was_set_is_to_be_raised(key, other):
    model = ro.PredatorPreyModel(managed_growth=0)
    settings = {"size": None, key: 1, "horizon": 30, "cells_per_unit": 2}
    remedy = ro.solve(small_reserve(model, **settings)).notes[-1]
    assert (f"Raise {key}, managed_growth" in remedy, other in remedy) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "helps", "does_not"),
    [
        ({"loss": 0.9}, "free_densities = true", "equal_lengths"),
        ({"loss": 0.99, "free_densities": True}, "Lower loss", "free_densities"),
    ],
)
def test_a_release_is_not_told_to_set_what_it_has_set(settings, helps, does_not):
    result = ro.solve(ro.ClusterSizes(SKEWED, **settings), max_evaluations=40)
    assert (helps in result.notes[-1], does_not in result.notes[-1]) == (True, False)
