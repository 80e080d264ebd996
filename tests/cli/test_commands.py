import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.request

import pytest

from reserve_opt.cli import machine, main
from tests.simulate.cuda.host_cupy import HostCupy
from tests.support import CLUSTER_STUDY, RESERVE_STUDY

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


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"mlflow", "numba", "matplotlib", "numpy"}


def test_init_then_run(cli):
    assert cli("init")[0] == 0
    code, out, _ = cli("run cluster-sizes.toml --no-tracking")
    assert code == 0
    assert "4.00" in out
    assert "female_length" in out


def test_check_reports_each_back_end(cli, use_cupy, monkeypatch):
    use_cupy(None)
    code, out, _ = cli("check")
    assert code == 0
    assert "CuPy is not installed" in out
    assert "auto takes cpu" in out
    use_cupy(HostCupy())
    monkeypatch.setitem(machine._DESIGNS_TIMED, "cuda", 4)
    code, out, _ = cli("check")
    assert code == 0
    assert re.search(r"cuda +0.0\d+% +0.\d+% +yes", out)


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
def test_no_feasible_design_exits_with_1_and_the_nearest_miss(cli, study):
    code, out, err = cli(f"run {study} --json --no-tracking")
    result = json.loads(out)
    assert (code, result["status"], result["front"]) == (1, "infeasible", [])
    assert result["nearest_miss"]["margin"] < 0
    assert "nearest miss is extinct" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        "clusters.toml --set problem.kind=release-shape --set algorithm.max_evaluations=3000 "
        "--set algorithm.name=annealing",
        "reserve.toml --set algorithm.name=nsga2 "
        "--set algorithm.pop_size=8 --set algorithm.max_evaluations=40",
    ],
)
def test_a_seed_gives_one_front_in_any_process_with_any_threads(cli, study):
    line = f"run {study} --json --no-tracking"
    expected = json.loads(cli(line)[1])["front"]
    for threads in ("1", "3"):
        environment = {**os.environ, "NUMBA_NUM_THREADS": threads, "PYTHONHASHSEED": threads}
        out = subprocess.check_output([*COMMAND, *line.split()], env=environment)
        assert json.loads(out)["front"] == expected


@pytest.mark.slow
def test_ui_serves_the_logged_run(cli):
    run_id = json.loads(cli("run clusters.toml --json")[1])["mlflow_run_id"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "--port" in cli(f"ui --port {port}")[2]
    address = f"http://127.0.0.1:{port}/get-artifact?run_uuid={run_id}&path=front.csv"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    server, table = subprocess.Popen([*COMMAND, "ui", "--port", str(port)]), b""
    try:
        for _ in range(120):
            try:
                table = direct.open(address, timeout=10).read()
                break
            except OSError:
                time.sleep(0.5)
    finally:
        server.terminate()
        server.wait(30)
    assert table.startswith(b"design,cost")


def test_check_and_evaluate_a_study_with_an_ensemble(cli, folder):
    members = "[[ensemble]]\nmodel.predation = 2\n[[ensemble]]\nlandscape.seed = 4\n"
    (folder / "reserve.toml").write_text(RESERVE_STUDY + members)
    code, out, _ = cli("check reserve.toml --set model.fence_permeability=0")
    assert code == 0
    assert re.search(r"10 candidates.*45 designs.*Expected time.*Warning: fence", out, re.DOTALL)
    assert not (folder / "results").exists()
    best = json.loads(cli("run reserve.toml --json --no-tracking --out out")[1])["front"][0]
    code, out, _ = cli("evaluate out/study.toml out/plans/plan-1.tif --json")
    assert (code, json.loads(out)["objectives"]) == (0, best["objectives"])
