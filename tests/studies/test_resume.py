"""A study that is stopped or killed resumes to the result of an unbroken one."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from mlflow import MlflowClient

import reserve_opt as ro
from reserve_opt.algorithms.names import ALGORITHMS
from reserve_opt.problems.memory import Memory
from reserve_opt.results import checkpoints
from reserve_opt.results.checkpoints import read_checkpoint, write_checkpoint
from reserve_opt.studies.compare import conclusion
from reserve_opt.tracking.entries import of_result
from tests.studies.breaking import MOMENTS, essence, killed, save_eagerly, stop_after, untimed
from tests.support import CLUSTER_STUDY, REINTRODUCTION_STUDY, RESERVE_STUDY

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

# No test here needs an accurate cost, and a small ring makes checkpoints and confirmations cheap.
SMALL_RING = CLUSTER_STUDY + "habitat_length = 40\nhabitat_cells = 120\n"
SHAPE = {"problem.kind": "release-shape"}
TWO = {"problem.objectives": ["females", "males"]}
WIDER = {"problem.size": 3, "landscape.rows": 5}
CASES = {
    "annealing": ("clusters", SHAPE | {"algorithm.max_evaluations": 600, "algorithm.chains": 12}),
    "exhaustive": ("reserve", WIDER | {"algorithm.batch_size": 10}),
    "nsga2": ("reserve", WIDER | {"algorithm.pop_size": 8, "algorithm.max_evaluations": 160}),
    "gradient": ("clusters", SHAPE | {"algorithm.steps": 20}),
    "optuna-tpe": ("clusters", {"algorithm.max_evaluations": 80}),
    "threshold": ("clusters", {}),
    "alpha-sweep": (
        "reserve",
        {
            "problem.objectives": ["adjacency", "location"],
            "landscape": {"seed": 1},
            "problem.size": 3,
            "algorithm.literal": True,
        },
    ),
    "ga": ("clusters", {"algorithm.pop_size": 10, "algorithm.max_evaluations": 200}),
    "sms-emoa": ("clusters", TWO | {"algorithm.pop_size": 6, "algorithm.max_evaluations": 100}),
    "de": ("clusters", {"algorithm.max_evaluations": 400}),
    "cmaes": ("clusters", {"algorithm.max_evaluations": 300}),
    "optuna-nsga2": ("reserve", {"algorithm.max_evaluations": 120}),
    "optuna-cmaes": ("clusters", {"algorithm.max_evaluations": 60}),
    "optuna-random": ("reserve", {"algorithm.max_evaluations": 40}),
    "site-search": ("reintroduction", {}),
    "racing": ("reintroduction", {"problem.min_chance": 0.6, "problem.replicates": 200}),
    "milp": (
        "reserve",
        WIDER
        | {"problem.objectives": ["cost", "growth"], "problem.size": None, "problem.budget": 12},
    ),
    "parallel-moves": ("reserve", WIDER | {"algorithm.max_evaluations": 200, "problem.horizon": 1}),
}


@pytest.fixture(autouse=True)
def studies(folder, monkeypatch):
    (folder / "clusters.toml").write_text(SMALL_RING)
    (folder / "reserve.toml").write_text(RESERVE_STUDY)
    (folder / "reintroduction.toml").write_text(REINTRODUCTION_STUDY)
    save_eagerly(monkeypatch)


def run(name, out, tracking=False, **options):
    study, overrides = CASES[name]
    overrides = {**overrides, "algorithm.name": name}
    return ro.run_study(f"{study}.toml", overrides=overrides, out=out, tracking=tracking, **options)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)


def compare(out, **options):
    names, options = ["annealing", "ga:pop_size=10", "de"], {"tracking": False, **options}
    return ro.compare("clusters.toml", names, seeds=3, max_evaluations=150, out=out, **options)


def sweep(out, **options):
    grid = {"model.sex_ratio": [0.3, 0.05, 0.5, 0.6]}  # The second cannot sustain a population.
    options = {"tracking": False, "overrides": {"problem.equal_lengths": True}, **options}
    return ro.sweep("clusters.toml", grid, out=out, **options)


@pytest.fixture
def simulations(monkeypatch):
    """A function that gives the number of simulations since it was last called."""
    made, look_up = [], Memory.look_up

    def counting(memory, *arguments):
        before = memory.simulations
        try:
            return look_up(memory, *arguments)
        finally:
            made.append(memory.simulations - before)

    monkeypatch.setattr(Memory, "look_up", counting)
    return lambda: sum(made.pop() for _ in list(made))


@pytest.fixture(scope="session")
def unbroken_studies():
    return {}


@pytest.fixture
def whole(unbroken_studies, simulations):
    """A function that gives an unbroken search or comparison, and the simulations that it took."""

    def find(name):
        if name not in unbroken_studies:
            simulations()
            result = compare("whole") if name == "comparison" else essence(run(name, "whole"))
            unbroken_studies[name] = (result, simulations())
        return unbroken_studies[name]

    return find


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(CASES)[:5], "site-search", "racing"])
def test_a_killed_search_resumes_to_the_same_result(name, whole, simulations):
    unbroken, needed = whole(name)
    counts = np.random.default_rng(list(name.encode())).integers(6, 16, len(MOMENTS))
    # Every search writes its file by the same code, so the costly ones die only while simulating.
    moments = MOMENTS[:1] if name in ("gradient", "site-search", "racing") else MOMENTS
    for moment, count in zip(moments, counts, strict=False):
        killed(partial(run, name, moment), moment, count)
        assert essence(ro.resume(moment)) == unbroken
        assert 0 < simulations() < needed
        assert [path.name for path in Path(moment).glob("checkpoint/[!.]*")] == ["manifest.json"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_can_be_stopped_twice(name, whole):
    unbroken, _ = whole(name)
    stopped = run(name, "broken", **stop_after(3))
    assert (stopped.status, stopped.interrupted) == ("stopped-early", True)
    again = ro.resume("broken", **stop_after(5))
    assert stopped.evaluations < again.evaluations < unbroken["evaluations"]
    assert essence(ro.resume("broken")) == unbroken


@pytest.mark.parametrize("name", ["cmaes", "de", "optuna-cmaes"])
def test_a_seed_of_zero_is_a_seed_too(name):
    overrides = {**CASES[name][1], "algorithm.name": name, "algorithm.seed": 0}
    first, second = (
        ro.run_study("clusters.toml", overrides=overrides, tracking=False) for _ in "12"
    )
    assert essence(first) == essence(second)


@pytest.mark.parametrize("name", ["annealing", "exhaustive", "nsga2"])
def test_our_long_searches_go_on_without_retracing_their_steps(name):
    stopped, first = run(name, "out", **stop_after(8)), []
    ro.resume("out", progress=lambda *report: first.append(report[:2]))
    assert first[0] == ("Searching", stopped.evaluations)


def test_a_stop_during_confirmation_gives_flagged_screening_values(simulations):
    unbroken, needed = run("exhaustive", "whole"), simulations()
    stopped = run("exhaustive", "broken", **stop_after(4, ("Confirming",)))
    assert stopped.evaluations == unbroken.evaluations
    assert "not confirmed" in stopped.warnings[1]
    best = max(solution.objectives["spillover"] for solution in unbroken.front)
    assert stopped.front[0].objectives["spillover"] == pytest.approx(best, rel=0.1)
    assert not stopped.front[0].numerical_error
    assert not any(solution.confirmed for solution in stopped.front)
    assert Path("broken/front.csv").read_text().splitlines()[0].endswith(",confirmed")
    logged = of_result("", {"algorithm": {"name": "exhaustive"}}, stopped, None)
    assert not [key for key, *_ in logged.metrics if key[:5] == "best_"]
    assert essence(ro.resume("broken")) == essence(unbroken)
    assert simulations() == needed
    files = [{p.relative_to(out) for p in Path(out).rglob("*")} for out in ("whole", "broken")]
    assert files[0] == files[1]


def test_a_time_limit_always_lets_a_replayed_search_advance():
    done = [run("optuna-tpe", "out", time_limit=1e-6).evaluations]
    done += [ro.resume("out", time_limit=1e-6).evaluations for _ in range(4)]
    assert done == [0, 4, 4, 8, 8]  # By turns, a batch is simulated and its step is ended.


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "count"), list(zip(MOMENTS, (130, 61, 97), strict=True)))
@pytest.mark.usefixtures("no_report")
def test_a_killed_comparison_resumes_to_the_same_tables(moment, count, whole, simulations):
    unbroken, needed = whole("comparison")
    killed(partial(compare, "broken"), moment, count)
    resumed = ro.resume("broken")
    assert 0 < simulations() < needed
    assert untimed(resumed.runs) == untimed(unbroken.runs)
    assert (resumed.tests, resumed.notes) == (unbroken.tests, unbroken.notes)


@pytest.mark.slow
def test_a_stopped_comparison_reports_the_seeds_that_all_finished():
    assert compare("none", **stop_after(1)).runs == ()
    stopped = compare("some", **stop_after(5))
    assert [run["seed"] for run in stopped.runs] == [1, 1, 1]
    assert stopped.interrupted
    assert "1 of 3 seeds" in Path("some/report.html").read_text()


@pytest.mark.slow
def test_a_sweep_resumes_after_a_stop_and_a_kill():
    unbroken, stopped = sweep("whole"), sweep("broken", **stop_after(2))
    statuses = [row["status"] for row in stopped.table]
    assert statuses == ["complete", "refused", "not-reached", "not-reached"]
    killed(partial(ro.resume, "broken"), "writing", 7)
    first = Path("broken/point-1/front.json").stat().st_mtime_ns
    assert ro.resume("broken").table == unbroken.table
    assert Path("broken/point-1/front.json").stat().st_mtime_ns == first


@pytest.mark.slow
def test_resuming_from_elsewhere_goes_on_in_the_same_mlflow_run(folder, monkeypatch):
    stopped = run("nsga2", "out", tracking=True, **stop_after(3))
    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    assert client.get_run(stopped.mlflow_run_id).data.tags["status"] == "stopped-early"
    shutil.copytree("out", "copy")
    monkeypatch.chdir("out")
    resumed = ro.resume(".")
    assert resumed.mlflow_run_id == ro.log_results(".") == stopped.mlflow_run_id
    assert ro.log_results("../copy") == stopped.mlflow_run_id  # Which must not take it back.
    (logged,) = client.search_runs([client.get_run(resumed.mlflow_run_id).info.experiment_id])
    assert (logged.info.status, logged.data.metrics["evaluations"]) == ("FINISHED", 160)
    shutil.copytree("../copy", "far/away")
    with pytest.warns(RuntimeWarning, match="store in which the study began is not at"):
        ro.resume("far/away", **stop_after(1))


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "text"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(damage, whole):
    def spoil(path):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        spoilt = {"cut": data[:-99], "flipped": data, "empty": b"", "text": b"hello"}
        path.write_bytes(spoilt[damage])

    run("annealing", "out", **stop_after(6))
    shutil.copytree("out", "both")
    spoil(Path("out/checkpoint/search.zip"))
    with pytest.warns(RuntimeWarning, match="search.zip is damaged .* before it is used"):
        assert essence(ro.resume("out")) == whole("annealing")[0]
    for path in Path("both/checkpoint").glob("*.zip"):
        spoil(path)
    with pytest.raises(ro.InputError, match=r"search.zip is damaged \(.+no earlier checkpoint"):
        ro.resume("both")


def test_a_checkpoint_holds_no_pickle_and_knows_its_format():
    with pytest.raises(ValueError, match="allow_pickle"):
        write_checkpoint(Path("a.zip"), {"objects": np.array([None])})
    with zipfile.ZipFile("b.zip", "w") as archive:
        archive.writestr("state.json", '{"format": 2}')
    with pytest.raises(ro.InputError, match="format = 2 is newer"):
        read_checkpoint(Path("b.zip"))


def test_changed_inputs_are_named_and_refused():
    study = Path("reserve.toml")
    text = RESERVE_STUDY.split("seed")[0] + 'prey = "prey.csv"\npredators = 0.05\n'
    study.write_text(text)
    np.savetxt("prey.csv", np.linspace(0.04, 0.07, 20).reshape(4, 5), delimiter=",")
    ro.run_study(study, out="out", tracking=False, **stop_after(1))
    study.write_text(text.replace("horizon = 5", "horizon = 6 # longer"))
    Path("prey.csv").write_text("0.05,0.06\n")
    with pytest.raises(ro.InputError, match=r"prey.csv; reserve.toml \(problem.horizon\)\. Undo"):
        ro.resume("out")
    shutil.copytree("out", "edited")
    assert ro.resume("out", from_copies=True).status == "complete"
    shutil.copy("prey.csv", "edited/landscape/prey.csv")
    with pytest.raises(ro.InputError, match=r"edited/landscape/prey.csv\. Undo"):
        ro.resume("edited", from_copies=True)


def test_a_comment_is_no_change_and_a_moved_folder_needs_no_originals():
    unbroken = essence(run("ga", "whole"))
    run("ga", "out", **stop_after(3))
    Path("clusters.toml").write_text(f"# A note.\n{SMALL_RING}")
    shutil.copytree("out", "far/away")
    assert essence(ro.resume("out")) == essence(ro.resume("far/away")) == unbroken
    replayed = ro.run_study("far/away/study.toml", tracking=False)
    assert essence(replayed) == unbroken


def test_what_cannot_be_resumed_says_why():
    with pytest.raises(ro.InputError, match=r"has no checkpoint/manifest\.json"):
        ro.resume("nowhere")
    run("ga", "out", **stop_after(3))
    with FileLock("out/checkpoint/.lock"), pytest.raises(ro.InputError, match="Another process"):
        ro.resume("out")


def test_log_refuses_a_folder_that_is_busy_or_edited():
    run("ga", "out")
    with FileLock("out/checkpoint/.lock"), pytest.raises(ro.InputError, match="Another process"):
        ro.log_results("out")
    study = Path("out/study.toml")
    study.write_text(study.read_text().replace("sex_ratio = 0.25", "sex_ratio = 0.4"))
    with pytest.raises(ro.InputError, match=r"study.toml \(model.sex_ratio\)"):
        ro.log_results("out")


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_a_disk_too_full_for_checkpoints_warns_once(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(checkpoints, "write_checkpoint", refuse)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        assert run("ga", "out").status == "complete"
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert len(compare("compared").runs) == 9


def test_ctrl_c_reaches_a_script_once_the_results_are_written():
    def press(phase, done, total):
        if phase == "Searching" and done == 50:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run("ga", "out", progress=press)
    assert ro.read_result("out").interrupted
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_command_with_the_best_so_far(number):
    script = "from reserve_opt import cli; from reserve_opt.studies import outputs\n"
    script += "outputs.write_plots = lambda *_: None; cli.main()"
    command = [sys.executable, "-c", script, "run", "clusters.toml", "--out", "out"]
    command += ["--json", "--no-tracking", "--set", "algorithm.name=annealing"]
    command += ["--set", "algorithm.max_evaluations=1000000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        while not Path("out/checkpoint/search.zip").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(number)
        out, errors = process.communicate()
    result = json.loads(out)
    assert (process.returncode, result["status"]) == (128 + number, "stopped-early")
    assert result["front"][0]["status"] == "persists"
    assert errors.endswith(b"Go on with: reserve-opt resume out\n")
    assert b"Traceback" not in errors


def test_a_checkpoint_that_was_edited_is_not_trusted():
    run("annealing", "out", **stop_after(3))
    path = Path("out/checkpoint/search.zip")
    path.with_suffix(".previous.zip").unlink(missing_ok=True)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["state.json"] = members["state.json"].replace(b'"evaluations": ', b'"evaluations": 1')
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    with pytest.raises(ro.InputError, match="it was edited"):
        ro.resume("out")
