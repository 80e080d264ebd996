"""What `check` says of a habitat is what the model does there."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import reserve_opt as ro
from reserve_opt.problems import memory
from reserve_opt.reintroductions.continuous.chain import scheme as chain_scheme
from reserve_opt.studies.preview import preview
from reserve_opt.studies.study_file import load_study
from tests.reintroductions.test_expected_numbers import simulate
from tests.support import (
    HABITAT,
    REINTRODUCTION_STUDY,
    RESERVE_STUDY,
    ROOT,
    SPECIES,
    small_reintroduction,
)


def numbers_in(line):
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,.]*", line)]


def patch(side, **layers):
    """Good land in the middle of land that feeds none."""
    capacity = np.pad(np.full((side, side), 1.0), (20 - side) // 2)
    return ro.Habitat(capacity, cell_size=2, **layers)


def with_residents(side):
    residents = 2 * patch(side).capacity
    return patch(side, resident_females=residents, resident_males=residents)


@pytest.mark.parametrize("objectives", [["cost"], ["cost", "chance"]], ids=str)
def test_a_patch_that_its_residents_drain_from_sustains_none(objectives):
    assert simulate(SPECIES, with_residents(4), [[]], 150).abundance[0] < 0.01
    problem = small_reintroduction(habitat=patch(4), target=15, objectives=objectives)
    assert problem.describe_inputs()["Within reach"] == "habitat that sustains no animals"
    assert "sustains no population" in " ".join(problem.early_cautions())


@pytest.mark.parametrize(
    ("objectives", "replicates", "tolerance"),
    [(["cost"], None, 0.01), (["cost", "chance"], 60, 0.06)],
)
def test_a_larger_patch_sustains_what_its_residents_come_to(objectives, replicates, tolerance):
    left = simulate(SPECIES, with_residents(10), [[]], 80, replicates=replicates).abundance.mean()
    problem = small_reintroduction(habitat=patch(10), objectives=objectives)
    (stated,) = numbers_in(problem.describe_inputs()["Within reach"])
    assert stated == pytest.approx(left, rel=tolerance)


@pytest.mark.parametrize("objectives", [["cost"], ["cost", "chance"]], ids=str)
def test_what_a_habitat_sustains_does_not_hang_on_the_horizon(objectives):
    problems = (
        small_reintroduction(habitat=patch(4), target=10, horizon=years, objectives=objectives)
        for years in (0.5, 50)
    )
    short, long = (each.describe_inputs()["Within reach"] for each in problems)
    assert short == long


def test_of_two_islands_the_one_that_sustains_more_counts():
    drained = np.pad(np.full((5, 5), 0.8), 6)
    capacity = np.hstack([drained, np.full((17, 1), np.nan), np.full((17, 1), 0.9)])
    lines = [
        small_reintroduction(habitat=ro.Habitat(each, cell_size=2), target=10).describe_inputs()
        for each in (capacity, capacity[:, -1:])
    ]
    assert lines[0]["Within reach"] == lines[1]["Within reach"]


def test_animals_move_their_dispersal_on_wide_even_land():
    problem = small_reintroduction(habitat=ro.Habitat(np.ones((200, 200)), cell_size=2))
    line = problem.describe_inputs()["Moves in a year"]
    assert numbers_in(line) == pytest.approx(SPECIES.dispersals, rel=0.04)


def test_under_patchy_preference_they_move_as_the_walks_generator_says():
    liking = np.where(np.random.default_rng(1).random(60) < 0.4, 1, 0.05)
    rates = np.diag(np.minimum(1, liking[1:] / liking[:-1]), 1)
    rates += np.diag(np.minimum(1, liking[:-1] / liking[1:]), -1)
    moves = expm(4.0**2 / 4 * (rates - np.diag(rates.sum(axis=1))))
    squares = np.subtract.outer(np.arange(60), np.arange(60)) ** 2
    exact = np.sqrt(np.average((moves * squares).sum(axis=1), weights=liking))
    habitat = ro.Habitat(5, liking[None], cell_size=1)
    line = small_reintroduction(habitat=habitat).describe_inputs()["Moves in a year"]
    assert numbers_in(line)[0] == pytest.approx(exact, rel=0.07)


def test_a_hazard_of_0_is_named_with_its_remedy():
    road = np.zeros((10, 12))
    road[:, 5] = 1
    (warning,) = ro.Habitat(1, hazard=road, cell_size=2).cautions
    assert re.search(r"hazard is 0 in 110 of the 120 cells.*1 \+ road", warning)
    assert not ro.Habitat(1, hazard=1 + road, cell_size=2).cautions
    assert not ro.Habitat(1, preference=road, hazard=road, cell_size=2).cautions


def test_the_manuals_fecundity_gives_lynx_the_growth_rate_of_their_life_table():
    leslie = np.array([[0, 0, 2.5], [0.53, 0, 0], [0, 0.63, 0.8]])
    growth_rate = np.log(np.abs(np.linalg.eigvals(leslie)).max())
    page = (ROOT / "docs" / "tutorial-reintroduction.md").read_text(encoding="utf-8")
    fecundity = float(re.search(r"(?s)[Ll]ynx.*?`fecundity = ([\d.]+)`", page)[1])
    lynx = SPECIES.replace(fecundity=fecundity, female_survival=0.8)
    assert lynx.growth_rate == pytest.approx(growth_rate, abs=0.005)


def test_each_member_of_a_large_ensemble_is_prepared_once(monkeypatch):
    built = []
    build = chain_scheme._new_chain
    monkeypatch.setattr(chain_scheme, "_new_chain", lambda each: built.append(each) or build(each))
    ensemble = [(SPECIES.replace(fecundity=1 + n / 1000), HABITAT) for n in range(100)]
    problem = small_reintroduction(ensemble=ensemble, objectives=["cost", "chance"], horizon=2)
    for females in (5, 6, 7):
        problem.evaluate(np.array([7, 8, females, 3]))
    assert len(built) == len(set(built)) > 64


@pytest.mark.parametrize("study", [REINTRODUCTION_STUDY, RESERVE_STUDY], ids=["animals", "land"])
def test_an_ensemble_has_a_stated_limit(study, folder):
    Path("study.toml").write_text(study + "[[ensemble]]\n" * 1001)
    with pytest.raises(ro.InputError, match="1,001 members, and may have 1,000"):
        load_study(Path("study.toml"), {})
    with pytest.raises(ro.InputError, match="may have 1,000"):
        small_reintroduction(ensemble=[(SPECIES, HABITAT)] * 1001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "keys"),
    [
        (REINTRODUCTION_STUDY, {"problem.horizon": 20_000}),
        (REINTRODUCTION_STUDY, {"problem.horizon": 20_000, "problem.min_chance": 0.5}),
        (
            REINTRODUCTION_STUDY,
            {"problem.horizon": 20_000, "problem.min_chance": 0.5, "algorithm.name": "annealing"},
        ),
        (RESERVE_STUDY, {"problem.horizon": 20_000}),
    ],
    ids=["expected", "racing", "annealing", "reserve"],
)
def test_check_does_little_work_on_a_very_long_horizon(study, keys, folder, monkeypatch):
    seconds = []

    def run_here(simulation, X, *more, run=memory.run_here):
        seconds.append(len(X) * simulation.seconds)
        return run(simulation, X, *more)

    monkeypatch.setattr(memory, "run_here", run_here)
    Path("study.toml").write_text(study)
    assert "roughly" in dict(preview(load_study(Path("study.toml"), keys)))["Expected time"]
    assert sum(seconds) < 5
