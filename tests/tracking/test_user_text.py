"""Whatever a study or a layer is called, the name stays text."""

import csv
import html
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import reserve_opt as ro
from reserve_opt.plots.style import panels, save
from reserve_opt.tracking.description import literal
from reserve_opt.tracking.logger import StudyLogger
from tests.studies.own_objects import Bowl, Mutator
from tests.support import SMALL_LANDSCAPE
from tests.tracking.stores import all_runs, local_client, study_of

NAMES = ["<script>", "=1+1", "../x", "$a_b$", "$\\frac$", '\' or "1"', "100%s", "[a](b) ![c](d)"]
ALL_AT_ONCE = "../" + " ".join(NAMES)

pytestmark = pytest.mark.afresh  # A name may break the rendering of a picture.


@pytest.mark.parametrize("name", NAMES)
def test_a_title_is_not_mathematics(name, tmp_path):
    figure, _ = panels(1, "front", (1, 1))
    save(figure, tmp_path / "front.png", name)
    (title,) = figure.texts
    assert title._preprocess_math(title.get_text()) == (f"{name}: front", False)


@pytest.mark.parametrize("text", [*NAMES, "a|b", "http://127.0.0.1/x", "www.a", "&lt;", "# a"])
def test_a_description_holds_no_markup(text):
    assert html.unescape(literal(text)) == text
    assert not re.search(r"[<>\[\]|$_\\&#]|://|www\.", re.sub(r"&#\d+;", "", literal(text)))


@pytest.mark.slow
def test_the_report_holds_no_markup(folder):
    def failing(seed):
        raise ro.InputError(ALL_AT_ONCE)

    algorithms = {ALL_AT_ONCE: Mutator(), "=failing": failing}
    problems = {ALL_AT_ONCE: Bowl(), "</pre><script>": Bowl()}
    found = ro.compare(problems, algorithms, seeds=1, max_evaluations=20, tracking=False)
    page = (found.directory / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert f"<h2>{html.escape(ALL_AT_ONCE)}</h2>" in page
    assert f"<td>1</td><td>{html.escape(ALL_AT_ONCE)}</td>" in page  # The seed and its error.
    assert "\n'=failing," in (found.directory / "summary.csv").read_text(encoding="utf-8")


@pytest.mark.slow
def test_each_name_is_found_in_mlflow_and_finds_no_other(project, clusters):
    for number, name in enumerate(NAMES * 2):
        study = {**study_of(clusters), "name": name}
        StudyLogger("run", study, f"{number % len(NAMES):032x}", clusters.directory).begin()
    client = local_client()
    names = {run.data.tags["study"]: run.info.run_name for run in all_runs(client)}
    assert names == {name: f"threshold, seed 1, on {name}" for name in NAMES}
    for name in NAMES[:4]:
        (run,) = all_runs(client, f"tags.study = '{name}'")
        assert run.data.tags["study"] == name


@pytest.mark.slow
def test_a_study_and_its_layers_through_a_sweep(project):
    Path("in").mkdir()
    layers = ["=1+1", "<script> $\\frac$ $a_b$ 'a' 100%s [a](b)", "../x"]
    np.savetxt("x", SMALL_LANDSCAPE.prey, delimiter=",")
    for layer in layers[:2]:
        shutil.copy("x", Path("in", layer))
    problem = {"kind": "reserve", "size": 1, "horizon": 2, "cells_per_unit": 4}
    study = {"name": ALL_AT_ONCE, "problem": problem, "landscape": {"predators": 0.01}}
    Path("in/study.toml").write_text(tomli_w.dumps(study))
    before = set(project.parent.rglob("*"))

    swept = ro.sweep("in/study.toml", {"landscape.prey": layers})

    assert [result.status for result in swept.results] == ["complete"] * 3
    assert swept.directory.resolve().parent == project / "results"
    made = {path.relative_to(project) for path in set(project.parent.rglob("*")) - before}
    assert {path.parts[0] for path in made} == {"results", "mlruns"}
    assert all(re.fullmatch(r"[\w./-]+", path.as_posix()) for path in made)
    with (swept.directory / "sweep.csv").open(encoding="utf-8") as file:
        assert {row["landscape.prey"] for row in csv.DictReader(file)} == {"'=1+1", *layers[1:]}
    runs = {run.info.run_name: run for run in all_runs(local_client())}
    parent = runs.pop(f"landscape.prey swept in {ALL_AT_ONCE}")
    assert set(runs) == {f"{layer} (landscape.prey)" for layer in layers}
    description = parent.data.tags["mlflow.note.content"]
    assert "<script>" in html.unescape(description)
    assert "<script>" not in description
