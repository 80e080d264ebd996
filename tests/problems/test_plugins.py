"""The package of the page "A question of your own", installed by pip, works in every command."""

import ast
import itertools
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import optuna
import pytest
from mlflow import MlflowClient
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.algorithms.names import default_algorithm
from reserve_opt.cli import main
from reserve_opt.problems.kinds import KINDS, Kinds
from reserve_opt.studies.cluster import driver
from tests.manual.pages import blocks
from tests.support import CLUSTER_STUDY, ROOT

PAGE = ROOT / "docs" / "own-question.md"
SMALLEST, SOURCE, WITH_GRADIENT, _ = blocks(PAGE, "python")
PADDOCK = SMALLEST.partition("best =")[0]
(SURVEY,) = blocks(PAGE, "csv")

pytestmark = [pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"), pytest.mark.afresh]


def best_by_hand(budget):
    """The capacity and the ponds of the best three within the budget."""
    table = np.loadtxt(SURVEY.splitlines(), delimiter=",", skiprows=1)
    options = []
    for ponds in itertools.combinations(range(len(table)), 3):
        x, y, price = table[list(ponds)].T
        links = np.exp(-np.hypot(x - x[:, None], y - y[:, None])) - np.eye(3)
        if price.sum() <= budget:
            options.append((np.linalg.eigvals(links).real.max(), [pond + 1 for pond in ponds]))
    return max(options)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    (source / "ponds.py").write_text(SOURCE)
    (source / "pyproject.toml").write_text(*blocks(PAGE, "toml"))
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, source]
    subprocess.run(command, check=True)
    return target


@pytest.fixture
def cli(folder, monkeypatch, capsys):
    """Runs a command, in a process that has not yet looked for plugins."""
    for name, value in vars(Kinds()).items():
        monkeypatch.setattr(KINDS, name, value)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["reserve-opt", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def ponds(site, cli, monkeypatch):
    monkeypatch.syspath_prepend(site)
    Path("ponds.csv").write_text(SURVEY)
    Path("study.toml").write_text(KINDS["ponds"].TEMPLATE)
    return KINDS["ponds"]


@pytest.fixture
def add_package(tmp_path, monkeypatch):
    """Makes a package of one module look installed."""

    def add(name, source, kinds):
        (tmp_path / f"{name}.py").write_text(source)
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[reserve_opt.kinds]\n{kinds}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return add


def test_the_package_uses_only_public_names():
    nodes = list(ast.walk(ast.parse(SOURCE)))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert {module for module in modules if "reserve_opt" in module} == {"reserve_opt"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    assert [name for name in used if name[0] == "_" and hasattr(ro.DesignProblem, name)] == [
        "__init__"
    ]


@pytest.mark.slow
def test_the_commands_of_the_page_and_its_figure_in_mlflow(ponds, cli, folder):
    printed = {}
    for line in blocks(PAGE, "console")[0].splitlines():
        code, out, errors = cli(line.removeprefix("reserve-opt "))
        assert (code, "Warning" in errors) == (0, False), errors
        printed[line.split()[1]] = out
    assert "Survey: Survey(file=" in printed["check"]
    assert "35 designs" in printed["check"]
    assert "optuna-tpe" in printed["compare"]
    for budget in (6, 12):
        assert f"{best_by_hand(budget)[0]:.6g}" in printed["sweep"]

    result = ro.read_result("restored")
    capacity, chosen = best_by_hand(10)
    assert result.front[0].objectives == {"capacity": pytest.approx(capacity, rel=1e-12)}
    assert (result.front[0].design, result.front[0].measures) == ({"ponds": chosen}, {"price": 10})
    assert str(chosen) in printed["run"]

    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    run = client.get_run(result.mlflow_run_id)
    assert client.get_experiment(run.info.experiment_id).name == "ponds"
    assert run.data.metrics["best_capacity"] == result.front[0].objectives["capacity"]
    assert run.data.params["survey.dispersal"] == "1.0"
    logged = client.download_artifacts(result.mlflow_run_id, "designs.png", str(folder.parent))
    assert Path(logged).read_bytes() == Path("restored/designs.png").read_bytes()


@pytest.mark.slow
def test_it_resumes_in_a_new_process_from_its_own_copy_of_the_file(ponds, site):
    search = {"algorithm": {"name": "nsga2", "pop_size": 4, "max_evaluations": 24}}
    whole = ro.run_study("study.toml", overrides=search, tracking=False)
    stopped = ro.run_study(
        "study.toml", overrides=search, out="out", tracking=False, time_limit=1e-6
    )
    assert stopped.interrupted
    assert (
        json.loads(Path("out/checkpoint/manifest.json").read_text())["versions"]["ponds"] == "1.0"
    )

    Path("ponds.csv").write_text(SURVEY.replace("0.4", "0.5"))
    with pytest.raises(ro.InputError, match=r"have changed .* ponds\.csv"):
        ro.resume("out")
    Path("ponds.csv").unlink()
    paths = os.pathsep.join([str(site), str(ROOT)])
    command = [sys.executable, "-m", "reserve_opt", "resume", "out"]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": paths}, check=True)
    assert ro.read_result("out").front == whole.front


@pytest.mark.slow
def test_under_pymoo_and_optuna(ponds):
    problem = ponds(ponds.TABLES["survey"](Path("ponds.csv")))
    expected = {"ponds": best_by_hand(10)[1]}
    assert problem.decode(minimize(problem, GA(20), ("n_gen", 10), seed=1).X) == expected
    for sampler in (optuna.samplers.TPESampler(seed=1), roo.ExhaustiveSampler()):
        study = optuna.create_study(directions=roo.directions(problem), sampler=sampler)
        study.optimize(roo.objective(problem), n_trials=60)
        assert study.best_trial.user_attrs["design"] == expected


@pytest.mark.slow
def test_on_dask_workers(ponds, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(driver, "LEAST_SECONDS_TO_SPREAD", 0)

    def outcomes(**options):
        options["tracking"] = False
        result = ro.run_study("study.toml", **options)
        swept = ro.sweep("study.toml", {"problem.budget": [6, 12]}, **options)
        compared = ro.compare("study.toml", ["annealing"], seeds=2, max_evaluations=20, **options)
        assert (swept.directory / "point-2" / "designs.png").exists()
        return result.front, swept.table, [run["best_capacity"] for run in compared.runs]

    alone = outcomes()
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        monkeypatch.setattr(ponds, "score", lambda *_: pytest.fail("The driver scored designs."))
        assert outcomes(scheduler=cluster.scheduler_address) == alone


def test_the_question_with_a_gradient_descends_to_its_optimum():
    names = {"np": np, "ro": ro}
    exec(WITH_GRADIENT.partition("print")[0], names)
    problem = names["Seeding"]()
    assert default_algorithm(problem, None) == "gradient"
    # At the optimum, price × (1 + x) is the same for every variable.
    level = (np.exp(1.2) * problem.PRICES.prod()) ** (1 / 3)
    cost = (level - problem.PRICES).sum()
    assert ro.solve(problem).front[0].objectives["cost"] == pytest.approx(cost, rel=1e-4)
    child = type("Child", (type(problem),), {"score": lambda _, X: problem.score(X)})
    assert default_algorithm(child(), None) == "annealing"


@pytest.mark.slow
def test_the_smallest_question_has_a_template_and_runs(cli, add_package):
    add_package("paddocks", PADDOCK, "paddock = paddocks:Paddock")
    assert cli("init paddock")[0] == 0
    code, out, _ = cli("run paddock.toml --set algorithm.max_evaluations=3000 --json --no-tracking")
    assert code == 0
    assert json.loads(out)["front"][0]["objectives"] == {"area": pytest.approx(625, rel=1e-3)}


@pytest.mark.filterwarnings("always:The kind")
@pytest.mark.parametrize(
    ("source", "entry", "cause"),
    [
        ("import no_such_module", "frogs = {}:Frogs", "No module named 'no_such_module'"),
        ("raise SystemExit(3)", "frogs = {}:Frogs", "SystemExit"),
        ("Frogs = 1", "frogs = {}:Frogs", "not a subclass"),
        ("", "reserve = {}:Frogs", "another question has that name"),
    ],
)
def test_a_broken_plugin_is_named_and_stops_no_other(
    cli, add_package, tmp_path, source, entry, cause
):
    package = f"broken_{tmp_path.name}"
    add_package(package, source, entry.format(package))
    add_package("paddocks", PADDOCK, "paddock = paddocks:Paddock")
    code, _, errors = cli("init paddock")
    assert code == 0
    assert errors.startswith("Warning: The kind")
    assert (package in errors, cause in errors) == (True, True)
    assert KINDS["reserve"] is ro.ReserveDesign
    if entry.startswith("frogs"):
        code, _, errors = cli("init frogs")
        assert (code, cause in errors) == (2, True)


@pytest.mark.parametrize("name", ["trap", "trap:Trap", "trap.Trap"])
@pytest.mark.parametrize("key", ["problem.kind", "algorithm.name", "problem.backend"])
def test_a_study_file_imports_nothing(cli, folder, monkeypatch, name, key):
    Path("trap.py").write_text("class Trap: ...")
    monkeypatch.syspath_prepend(folder)
    Path("study.toml").write_text(CLUSTER_STUDY)
    assert cli(f"run study.toml --set {key}={name}")[0] == 2
    assert "trap" not in sys.modules
