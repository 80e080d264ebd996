import csv

import pytest
from mlflow import MlflowClient
from pymoo.algorithms.soo.nonconvex.nelder import NelderMead

import reserve_opt as ro
from reserve_opt.algorithms.names import algorithm_class, fitting_algorithms
from tests.support import CLUSTER_STUDY, RESERVE_STUDY, SKEWED, small_reserve

SMALL_RING = SKEWED.replace(habitat_length=40, habitat_cells=120)


def compare(folder, text, algorithms, **options):
    (folder / "study.toml").write_text(text)
    return ro.compare("study.toml", algorithms, **{"tracking": False, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: ro.ClusterSizes(SMALL_RING), 11),
        (lambda: ro.ReleaseShape(SMALL_RING), 10),
        (lambda: ro.ReleaseShape(SMALL_RING, objectives=["females", "males"]), 6),
        (lambda: small_reserve(size=4), 9),
    ],
)
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
def test_every_algorithm_that_fits_runs_within_the_budget(make, count):
    problem = make()
    names = fitting_algorithms(problem)
    assert len(names) == count
    for name in set(names) - {"exhaustive", "alpha-sweep"}:
        first, second = (
            ro.solve(problem, algorithm_class(name)(), max_evaluations=107) for _ in range(2)
        )
        assert first.evaluations == 107, name
        assert first.front == second.front != (), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["de", "cmaes", "ga", "optuna-cmaes"])
def test_stock_algorithms_honour_the_constraint_and_converge(name):
    result = ro.solve(ro.ClusterSizes(SKEWED), algorithm_class(name)(), max_evaluations=1000)
    assert 4.0021 < result.front[0].objectives["cost"] < 4.2


def test_a_stock_algorithm_that_asks_for_single_designs():
    assert ro.solve(ro.ClusterSizes(SKEWED), NelderMead(), max_evaluations=30).evaluations == 30


@pytest.mark.slow
def test_a_twin_shows_no_difference_and_a_cripple_does(folder):
    cripple = "annealing:chains=200"
    found = compare(folder, CLUSTER_STUDY, ["annealing", "annealing", cripple], max_evaluations=100)
    assert [row["verdict"] for row in found.tests] == [
        "no difference shown",
        "annealing is better",
        "annealing #2 is better",
    ]
    assert [row["seed"] for row in found.runs[:20]] == list(range(1, 21))
    assert {row["evaluations"] for row in found.runs} == {100}


def test_reserves_are_measured_against_the_enumerated_front(folder):
    names = ["exhaustive", "optuna-random"]
    found = compare(
        folder, RESERVE_STUDY, names, seeds=2, max_evaluations=45, overrides={"name": "<script>"}
    )
    assert found.summary[0]["igd_plus"] == 0
    assert found.summary[0]["hypervolume"] == pytest.approx(0.21)  # Two points, at the corners.
    assert (found.reference_front >= 0).all()
    page = (found.directory / "report.html").read_text()
    assert "found by enumeration" in page
    assert "<script>" not in page
    assert page.count("src=") == page.count('src="data:') == 2


@pytest.mark.slow
def test_a_failed_run_is_shown_and_logged_as_failed(folder, monkeypatch):
    learn = ro.GradientDescent._learn

    def fragile(self, batch):
        if self.seed == 2:
            raise ZeroDivisionError("on purpose")
        learn(self, batch)

    monkeypatch.setattr(ro.GradientDescent, "_learn", fragile)
    options = {"overrides": {"problem.kind": "release-shape"}, "max_evaluations": 40, "seeds": 2}
    found = compare(folder, CLUSTER_STUDY, ["gradient", "optuna-tpe"], tracking=True, **options)
    rows = list(csv.DictReader((found.directory / "runs.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["feasible", "failed", "feasible", "feasible"]
    assert (found.summary[0]["failed"], found.summary[0]["feasible_share"]) == (1, 0.5)
    assert "on purpose" in (found.directory / "report.html").read_text()
    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    experiment = client.get_run(found.mlflow_run_id).info.experiment_id
    children = client.search_runs(
        [experiment], f"tags.mlflow.parentRunId = '{found.mlflow_run_id}'"
    )
    assert sorted(child.info.status for child in children) == ["FAILED", *["FINISHED"] * 3]


@pytest.mark.afresh
@pytest.mark.slow
def test_a_comparison_in_which_nothing_is_feasible(folder):
    found = compare(
        folder,
        CLUSTER_STUDY,
        ["ga", "de"],
        seeds=2,
        max_evaluations=40,
        overrides={"problem.loss": 0.95},
    )
    assert [row["feasible_share"] for row in found.summary] == [0, 0]
    assert found.tests[0]["p"] is None


@pytest.mark.slow
def test_runs_that_all_score_no_hypervolume_are_still_told_apart(folder):
    study = {
        "landscape": {"seed": 2},
        "problem.size": 4,
        "problem.objectives": ["location", "growth"],
    }
    found = compare(
        folder, RESERVE_STUDY, ["nsga2", "exhaustive"], max_evaluations=200, overrides=study
    )
    assert found.tests[0]["verdict"] == "nsga2 is better"
