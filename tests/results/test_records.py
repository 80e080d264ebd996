"""Results in a notebook: as a table, as figures and as a pandas frame."""

import csv
from pathlib import Path

import pytest

import reserve_opt as ro
from tests.studies.own_objects import Mutator, Paddock
from tests.support import CLUSTER_STUDY, SKEWED


def assert_like_its_file(frame, path):
    with path.open() as file:
        header, *rows = csv.reader(file)
    assert (list(frame.columns), len(frame)) == (header, len(rows))


def test_a_result(folder):
    problem = ro.ClusterSizes(SKEWED)
    result = ro.solve(problem, out="out")
    assert f"<td>{result.front[0].objectives['cost']:.6g}</td>" in result._repr_html_()
    assert_like_its_file(result.to_frame(), folder / "out/front.csv")
    assert set(result.figures(problem)) == {path.stem for path in folder.glob("out/*.png")}


def test_a_comparison(folder):
    algorithms = {"<b>": Mutator(), "ours": "annealing"}
    found = ro.compare(Paddock(), algorithms, seeds=2, max_evaluations=20, tracking=False)
    assert "<td>&lt;b&gt;</td>" in found._repr_html_()
    assert "<b>" not in found._repr_html_()
    for table in ("runs", "summary", "tests", "curves", "fronts", "ranks"):
        assert_like_its_file(found.to_frame(table), found.directory / f"{table}.csv")
    with pytest.raises(ro.InputError, match="Did you mean runs"):
        found.to_frame("run")
    assert found.figures()["fronts"]._repr_png_().startswith(b"\x89PNG")


def test_a_sweep(folder):
    Path("study.toml").write_text(CLUSTER_STUDY)
    swept = ro.sweep("study.toml", {"model.sex_ratio": [0.05, 0.25]}, tracking=False)
    assert "1 of 2 points solved" in swept._repr_html_()
    assert_like_its_file(swept.to_frame(), swept.directory / "sweep.csv")
    assert list(swept.figures()) == ["sweep"]
    legend = ro.plot_fronts([swept.directory]).axes[0].get_yticklabels()
    assert [text.get_text() for text in legend] == ["model.sex_ratio = 0.25"]
