import re
import tomllib

import pytest

import reserve_opt as ro
from reserve_opt.studies.study_file import load_study, parse_override
from tests.support import CLUSTER_STUDY, RESERVE_STUDY, ROOT

TEMPLATES = sorted((ROOT / "reserve_opt").glob("*/*.toml"))

LARGE_MAP = {"landscape.rows": 40, "problem.size": 8}


def load(folder, text, overrides=None):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return load_study(folder / "study.toml", overrides or {})


@pytest.mark.parametrize("path", sorted((ROOT / "problems").glob("*.toml")), ids=lambda p: p.stem)
def test_ready_studies_load(path):
    kind = tomllib.loads(path.read_text(encoding="utf-8"))["problem"]["kind"]
    assert load_study(path, {}).resolved["problem"]["kind"] == kind


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_the_comments_of_a_template_show_the_true_defaults(folder, path):
    text = path.read_text(encoding="utf-8")
    plain, spelt_out = load(folder, text), load(folder, re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    assert spelt_out.resolved == plain.resolved


@pytest.mark.parametrize(
    ("text", "overrides", "name"),
    [
        (CLUSTER_STUDY, {}, "threshold"),
        (CLUSTER_STUDY, {"problem.objectives": ["females", "males"]}, "nsga2"),
        (CLUSTER_STUDY, {"problem.kind": "release-shape"}, "gradient"),
        (CLUSTER_STUDY, {"problem.objectives": ["females"]}, "annealing"),
        (RESERVE_STUDY, {}, "exhaustive"),
        (RESERVE_STUDY, {"algorithm.max_evaluations": 20}, "nsga2"),
        (RESERVE_STUDY, LARGE_MAP, "parallel-moves"),
        (RESERVE_STUDY, LARGE_MAP | {"problem.objectives": ["cost", "growth"]}, "milp"),
        (RESERVE_STUDY, LARGE_MAP | {"problem.objectives": ["location", "spillover"]}, "nsga2"),
    ],
)
def test_the_default_algorithm_suits_the_problem(folder, text, overrides, name):
    assert load(folder, text, overrides).resolved["algorithm"]["name"] == name


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ("[problem\n", {}, "not valid TOML.*line 1"),
        ("", {}, "problem is missing"),
        ("[problem]", {}, r"\[problem\] kind is missing"),
        (CLUSTER_STUDY, {"problem.kind": "cluster_sizes"}, "Did you mean cluster-sizes"),
        (CLUSTER_STUDY, {"problem.kind": ["x"]}, "not known"),
        (CLUSTER_STUDY, {"problem.size": 4}, r"\[problem\] size is not a known key"),
        (CLUSTER_STUDY, {"problem.model": 4}, "model is not a known key"),
        (CLUSTER_STUDY, {"modle.x": 1}, "Did you mean model"),
        (CLUSTER_STUDY, {"model": 1}, "model = 1"),
        (CLUSTER_STUDY, {"model.sex_ratio": 0.1}, r"\[model\] sex_ratio = 0.1 cannot sustain"),
        (CLUSTER_STUDY, {"model.sex_ratio": 0.15}, "fronts retreat"),
        (CLUSTER_STUDY, {"model.sex_ratio.x": 1}, "is a value"),
        (CLUSTER_STUDY, {"landscape.seed": 1}, "has no use"),
        (CLUSTER_STUDY, {"algorithm.name": "nsga"}, "Did you mean nsga2"),
        (CLUSTER_STUDY, {"algorithm.sed": 1}, "Did you mean seed"),
        (CLUSTER_STUDY, {"algorithm.seed": -1}, "seed = -1"),
        (CLUSTER_STUDY, {"algorithm.name": "alpha-sweep"}, "two objectives"),
        (CLUSTER_STUDY, {"format": 2}, "upgrade"),
        (RESERVE_STUDY, {"algorithm.name": "threshold"}, "These fit: annealing, exhaustive, nsga2"),
        (RESERVE_STUDY, {"algorithm.name": "cmaes"}, "real variables.*These fit: .*optuna-tpe"),
        (RESERVE_STUDY, {"algorithm.name": "ga"}, "one objective.*These fit: .*sms-emoa"),
        (CLUSTER_STUDY, {"algorithm": {"name": "optuna-tpe", "storage": "x"}}, "database URL"),
        (RESERVE_STUDY, {"landscape.prey": 1}, "remove seed or prey"),
        (RESERVE_STUDY, {"landscape": {}}, "prey and predators must be given"),
        (RESERVE_STUDY, {"landscape": {"prey": "no.csv", "predators": 0}}, "no.csv cannot be read"),
        (RESERVE_STUDY, {"landscape": {"prey": True, "predators": 0}}, "must be a path"),
        (RESERVE_STUDY, {"landscape": {"prey": [[1]], "predators": 0, "rows": 2}}, "rows"),
    ],
)
def test_mistakes_are_explained(folder, text, overrides, message):
    with pytest.raises(ro.InputError, match=message):
        load(folder, text, overrides)


def test_a_bad_cell_is_named_with_its_file(folder):
    (folder / "prey.csv").write_text("0.1,0.1\n0.1,-0.2\n")
    with pytest.raises(ro.InputError, match=r"prey.csv: prey = -0.2 at row 1, column 1"):
        load(folder, RESERVE_STUDY, {"landscape": {"prey": "prey.csv", "predators": 0}})


@pytest.mark.parametrize(
    ("text", "value"),
    [("0.3", 0.3), ("true", True), ("nsga2", "nsga2"), ('["a"]', ["a"]), ("[a, b]", ["a", "b"])],
)
def test_overrides_as_a_shell_passes_them(text, value):
    assert parse_override(f"table.key={text}") == ("table.key", value)
