import pytest
from mlflow import MlflowClient

import reserve_opt as ro
from reserve_opt.studies import outputs
from reserve_opt.studies.sweep import parse_axis
from tests.support import CLUSTER_STUDY, RESERVE_STUDY


def sweep(folder, text, grid, **options):
    (folder / "study.toml").write_text(text)
    return ro.sweep("study.toml", grid, **{"tracking": False, **options})


@pytest.mark.slow
def test_a_grid_of_two_keys_with_nested_runs(folder):
    grid = {"model.sex_ratio": [0.1, 0.25], "problem.equal_lengths": [True, False]}
    swept = sweep(folder, CLUSTER_STUDY, grid, tracking=True)
    assert [row["status"] for row in swept.table] == ["refused"] * 2 + ["complete"] * 2
    assert "cannot sustain" in swept.table[0]["message"]
    assert [row["cost"] for row in swept.table[2:]] == pytest.approx([5.339, 4.0021], rel=1e-3)
    assert (swept.directory / "sweep.png").exists()
    assert (swept.directory / "point-4" / "front.json").exists()
    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    experiment = client.get_run(swept.mlflow_run_id).info.experiment_id
    children = client.search_runs(
        [experiment], f"tags.mlflow.parentRunId = '{swept.mlflow_run_id}'"
    )
    assert sorted(child.data.params["problem.equal_lengths"] for child in children) == [
        "False",
        "True",
    ]


@pytest.mark.slow
def test_a_sweep_of_alpha_has_one_design_a_point(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    swept = sweep(
        folder,
        RESERVE_STUDY,
        {"algorithm.alphas": [0.1, 0.9]},
        overrides={"algorithm.name": "alpha-sweep"},
    )
    assert [row["adjacency"] for row in swept.table] == [0, 2]


@pytest.mark.slow
@pytest.mark.afresh
def test_swept_text_stays_text(folder):
    swept = sweep(folder, CLUSTER_STUDY, {"name": ["=1+1", r"$\x$"]})
    assert ",'=1+1," in (swept.directory / "sweep.csv").read_text()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"model.sex_ration": [0.4]}, "Did you mean"),
        ({"name": []}, "from 1 to"),
        ({"name": 1}, "list"),
    ],
)
def test_a_grid_without_a_valid_point_is_refused(folder, grid, message):
    with pytest.raises(ro.InputError, match=message):
        sweep(folder, CLUSTER_STUDY, grid)
    assert not (folder / "results").exists()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2,3", [2, 3]),
        ("0.1:0.3:3", [0.1, 0.2, 0.3]),
        ("2:6:3", [2, 4, 6]),
        ("ga,de", ["ga", "de"]),
    ],
)
def test_axes(text, values):
    assert repr(parse_axis(f"key={text}")) == repr(("key", values))
