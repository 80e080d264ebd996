import errno
import json
import os
import re
import socket
import subprocess
import sys

import pytest

import reserve_opt as ro
from reserve_opt.cli import main, options
from reserve_opt.studies import outputs
from tests.backends.host_cupy import HostCupy
from tests.support import CLUSTER_STUDY, RESERVE_STUDY, SIMULATORS

COMMAND = [sys.executable, "-m", "reserve_opt"]


@pytest.fixture
def cli(folder, monkeypatch, capsys):
    (folder / "clusters.toml").write_text(CLUSTER_STUDY)
    (folder / "reserve.toml").write_text(RESERVE_STUDY)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["reserve-opt", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"mlflow", "numba", "matplotlib", "numpy"}


@pytest.mark.usefixtures("no_plots")
def test_init_then_run(cli):
    assert cli("init")[0] == 0
    code, out, _ = cli("run cluster-sizes.toml --no-tracking")
    assert code == 0
    assert "4.00" in out
    assert "female_length" in out


@pytest.mark.slow
@pytest.mark.afresh
def test_check_reports_each_back_end(cli, use_cupy, monkeypatch):
    for simulator in SIMULATORS.values():
        for backend in ("cpu", "cuda"):
            monkeypatch.setitem(simulator.agreement.timed_designs, backend, 4)
    use_cupy(None)
    code, out, _ = cli("check")
    assert code == 0
    assert "CuPy is not installed" in out
    assert "auto takes cpu" in out
    use_cupy(HostCupy())
    code, out, _ = cli("check")
    assert code == 0
    assert re.search(r"critical cost.*cuda +0.0\d+% +yes.*spillover.*cuda +0.\d+% +yes", out, re.S)
    assert len(re.findall(r"cuda +0.\d+% +yes", out)) == len(SIMULATORS)


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_compare_and_sweep(cli):
    code, out, _ = cli(
        "compare clusters.toml --algorithms ga,de --seeds 2 --max-evaluations 200 --no-tracking"
    )
    assert code == 0
    assert "no difference can be shown: that takes 6" in out
    code, out, _ = cli("sweep clusters.toml --over model.sex_ratio=0.1:0.5:3 --no-tracking --json")
    assert code == 0
    assert [row["status"] for row in json.loads(out)["table"]] == [
        "refused",
        "complete",
        "complete",
    ]


def test_init_never_overwrites(cli, folder):
    code, _, err = cli("init reserve")
    assert (code, (folder / "reserve.toml").read_text()) == (2, RESERVE_STUDY)
    assert "exists" in err


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_json_is_one_object(cli):
    code, out, err = cli("run clusters.toml --json --set model.sex_ratio=0.5")
    result = json.loads(out)
    assert (code, result["format"], result["status"]) == (0, 1, "complete")
    assert result["front"][0]["objectives"]["cost"] == pytest.approx(3.0293, rel=1e-3)
    assert len(result["mlflow_run_id"]) == 32
    assert "Searching" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run missing.toml", "missing.toml cannot be read"),
        ("run clusters.toml --set model.sex_ratio=0.1", "between 0.139 and 0.861"),
        ("run clusters.toml --set model.sex_ratio", "has no value"),
        ("run clusters.toml --time-limit 1:30", "write it like 90s"),
        ("run clusters.toml --workers 2 --scheduler nowhere", "give only one"),
        ("resume results", "has no checkpoint"),
        ("init shape", "release-shape"),
        ("ui", "run one first"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(cli, folder, line, message):
    code, out, err = cli(line)
    assert (code, out) == (2, "")
    assert message in err
    assert not (folder / "results").exists()


@pytest.mark.parametrize(
    "study", ["clusters.toml --set problem.loss=0.9", "reserve.toml --set model.managed_growth=0"]
)
@pytest.mark.slow
@pytest.mark.afresh
def test_no_feasible_design_exits_with_1_and_the_nearest_miss(cli, study):
    code, out, err = cli(f"run {study} --json --no-tracking")
    result = json.loads(out)
    assert (code, result["status"], result["front"]) == (1, "infeasible", [])
    assert result["nearest_miss"]["margin"] < 0
    assert "nearest miss is extinct" in err


SEEDED_RUNS = [
    "run clusters.toml --set problem.kind=release-shape --set algorithm.max_evaluations=3000 "
    "--set algorithm.name=annealing --json --no-tracking",
    "run reserve.toml --set algorithm.name=nsga2 --set algorithm.pop_size=8 "
    "--set algorithm.max_evaluations=40 --json --no-tracking",
]
# Runs each of its arguments as a command, so that the package is imported only once.
WITHOUT_PLOTS = """
import sys
from reserve_opt.cli.commands import app
from reserve_opt.studies import outputs
outputs.write_plots = lambda *_: None
for line in sys.argv[1:]:
    app(line.split(), standalone_mode=False)
"""


@pytest.mark.slow
@pytest.mark.afresh
@pytest.mark.usefixtures("no_plots")
def test_a_seed_gives_one_front_in_any_process_with_any_threads(cli):
    expected = [json.loads(cli(line)[1])["front"] for line in SEEDED_RUNS]
    command = [sys.executable, "-c", WITHOUT_PLOTS, *SEEDED_RUNS]
    for threads in ("1", "3"):
        environment = {**os.environ, "NUMBA_NUM_THREADS": threads, "PYTHONHASHSEED": threads}
        out = subprocess.check_output(command, env=environment)
        assert [json.loads(line)["front"] for line in out.splitlines()] == expected


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_a_time_limit_then_resume_and_log(cli):
    code, out, err = cli("run clusters.toml --out out --time-limit 0.000001s --no-tracking --json")
    assert (json.loads(out)["status"], json.loads(out)["interrupted"]) == ("stopped-early", True)
    assert err.endswith("Go on with: reserve-opt resume out\n")
    code, out, _ = cli("resume out --json --time-limit 2h")
    result = json.loads(out)
    assert (code, result["status"], result["mlflow_run_id"]) == (0, "complete", None)
    code, out, _ = cli("log out")
    assert code == 0
    assert ro.read_result("out").mlflow_run_id in out
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in cli(f"ui --port {taken.getsockname()[1]}")[2]


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("90s", 90), ("45m", 2700), ("7.5h", 27_000), ("2d", 172_800)]
)
def test_durations(text, seconds):
    assert options._duration(text) == seconds


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_check_and_evaluate_a_study_with_an_ensemble(cli, folder):
    members = "[[ensemble]]\nmodel.predation = 2\n[[ensemble]]\nlandscape.seed = 4\n"
    (folder / "reserve.toml").write_text(RESERVE_STUDY + members)
    code, out, _ = cli("check reserve.toml --set model.fence_permeability=0")
    assert code == 0
    assert re.search(r"10 candidates.*45 designs.*Expected time.*Warning: fence", out, re.DOTALL)
    assert not (folder / "results").exists()
    best = json.loads(cli("run reserve.toml --json --no-tracking --out out")[1])["front"][0]
    code, out, _ = cli("evaluate out/study.toml out/plans/plan-1.tif --json")
    assert (code, json.loads(out)["front"][0]["objectives"]) == (0, best["objectives"])
    strict = "--set problem.min_growth_share=1 --set landscape.seed=4"
    assert (
        "falls short of min_growth_share"
        in cli(f"evaluate reserve.toml out/plans/plan-1.tif {strict}")[2]
    )


@pytest.mark.slow
def test_an_algorithm_of_a_comparison_may_hold_a_list(cli):
    names = "alpha-sweep:alphas=[0.2,0.8],exhaustive"
    code, out, _ = cli(f"compare reserve.toml --algorithms {names} --seeds 1 --json --no-tracking")
    assert (code, ",".join(row["algorithm"] for row in json.loads(out)["summary"])) == (0, names)


@pytest.mark.slow
def test_an_import_path_is_compared_on_several_studies_and_its_fronts_are_drawn(cli, folder):
    names = "nsga2:pop_size=10,tests.studies.own_objects.Mutator:size=7"
    options = "--seeds 1 --max-evaluations 20 --indicator epsilon --out both --no-tracking"
    code, out, _ = cli(f"compare clusters.toml reserve.toml --algorithms {names} {options}")
    assert (code, "Over all problems" in out, "failed with" in out) == (0, True, False)
    manifest = json.loads((folder / "both/checkpoint/manifest.json").read_text())
    assert manifest["arguments"]["entrants"][1]["algorithm"]["size"] == 7
    assert (folder / "both/ranks.png").exists()

    assert cli("fronts both --problem reserve")[:2] == (0, "Wrote fronts.png.\n")
    assert cli("fronts both --problem reserve")[:2] == (0, "Wrote fronts-2.png.\n")
    code, _, errors = cli("fronts both --problem reserve --out fronts.png")
    assert (code, "name a new file" in errors) == (2, True)


@pytest.mark.usefixtures("no_plots")
def test_a_full_disk_is_no_traceback(cli, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", refuse)
    code, _, errors = cli("run clusters.toml --no-tracking")
    assert code == 1
    assert "No space left on device. Free some space" in errors
