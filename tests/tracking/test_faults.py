"""Whatever is wrong with a real store, the study keeps its result and can be logged later."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import sqlite3
import warnings
from pathlib import Path

import pytest

import reserve_opt as ro
from reserve_opt.tracking import faults
from tests.support import CLUSTER_STUDY
from tests.tracking import stores
from tests.tracking.stores import all_runs, artifact_names, local_client, tracking_of

PASSWORD = "hunter2"


@pytest.fixture
def impatient(monkeypatch):
    for name in ("SHORT_TIMEOUTS", "LONG_TIMEOUTS"):
        monkeypatch.setattr(faults, name, faults.Timeouts(answer=1, creation=1, retries=0))


@contextlib.contextmanager
def chosen(uri):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@contextlib.contextmanager
def locked():
    with contextlib.closing(sqlite3.connect("mlruns/mlflow.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


def read_only():
    """Unlike permissions, this holds for root too."""
    return chosen(f"sqlite:///file:{Path.cwd().as_posix()}/mlruns/mlflow.db?mode=ro&uri=true")


@contextlib.contextmanager
def full():
    """The system refuses writes beyond a size that suffices for results, but not the database."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextlib.contextmanager
def unreachable(listening=False):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listening:
            reserved.listen()
        with chosen(f"http://ann:{PASSWORD}@127.0.0.1:{reserved.getsockname()[1]}"):
            yield


def hanging():
    return unreachable(listening=True)


@contextlib.contextmanager
def damaged():
    whole = (path := Path("mlruns/mlflow.db")).read_bytes()
    path.write_text("not a database" * 100)
    yield
    path.write_bytes(whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (locked, "database is locked"),
        (read_only, "readonly database"),
        (full, "disk"),
        (unreachable, "refused"),
        (hanging, "timed out"),
        (damaged, "not a database"),
    ],
)
def test_a_faulty_store_costs_no_result(project, clusters, impatient, capfd, fault, cause):
    Path("study.toml").write_text(CLUSTER_STUDY)
    with fault(), pytest.warns(RuntimeWarning) as warned:
        result = ro.run_study("study.toml", out="my results")
    (message,) = [str(w.message) for w in warned if w.category is RuntimeWarning]
    assert cause in message
    assert "reserve-opt log" in message
    assert "my results" in message
    assert PASSWORD not in message
    assert capfd.readouterr() == ("", "")
    assert result.mlflow_run_id is None
    assert json.loads(Path("my results/front.json").read_text())["front"]
    assert result.front == clusters.front

    run_id = tracking_of(result).log_run(result)
    assert local_client().get_run(run_id).info.status == "FINISHED"
    assert "front.csv" in artifact_names(local_client(), run_id)


@pytest.mark.slow
def test_only_a_failed_log_warns_and_only_once(project, clusters):
    tracking = tracking_of(clusters)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        with damaged():
            tracking.begin()
            tracking.abort("KILLED")
        assert tracking.log_run(clusters)
        assert not warned
        with damaged():
            assert [tracking.log_run(clusters), tracking.log_run(clusters)] == [None, None]
    assert len(warned) == 1


def test_the_users_own_settings_win_and_ours_do_not_last(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "77")
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", raising=False)
    before = dict(os.environ)
    with faults.mlflow_settings(faults.SHORT_TIMEOUTS):
        assert os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] == "77"
        assert os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] == "0"
    assert os.environ == before


@pytest.mark.parametrize(
    "uri",
    [
        f"unknown://ann:{PASSWORD}@127.0.0.1/runs",
        f"unknown://ann:p@ss/{PASSWORD}@127.0.0.1/runs",
        f"unknown://127.0.0.1/runs?password={PASSWORD}",
    ],
)
def test_a_refused_uri_is_quoted_without_its_password(folder, clusters, uri):
    with chosen(uri), pytest.warns(RuntimeWarning, match=r"\*\*\*") as warned:
        tracking_of(clusters).log_run(clusters)
    assert PASSWORD not in "".join(str(warning.message) for warning in warned)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")
def test_eight_first_runs_at_once_after_one_was_killed_creating_the_store(folder, clusters):
    context = multiprocessing.get_context("forkserver")  # The children share their imports.
    context.set_forkserver_preload([stores.__name__, "mlflow.store.tracking.sqlalchemy_store"])

    def exit_codes(target, *arguments):
        children = [context.Process(target=target, args=each, daemon=True) for each in arguments]
        for child in children:
            child.start()
        for child in children:
            child.join()
        return [child.exitcode for child in children]

    assert exit_codes(stores.die_while_creating, [clusters]) == [-signal.SIGKILL]
    assert list(Path("mlruns").glob(".new-*/mlflow.db"))
    assert not Path("mlruns/mlflow.db").exists()

    barrier = context.Barrier(8)
    assert exit_codes(stores.first_run, *([clusters, n, barrier] for n in range(8))) == [0] * 8
    runs = all_runs(local_client())
    assert [run.info.status for run in runs] == ["FINISHED"] * 8
    assert len({run.info.experiment_id for run in runs}) == 1
    assert len(list(Path("mlruns").rglob("front.csv"))) == 8
    assert not list(Path("mlruns").glob(".new-*"))


def test_leftovers_beside_a_whole_store_are_removed(project, clusters):
    (leftover := Path("mlruns/.new-mlflow-abcd1234")).mkdir()
    tracking_of(clusters).begin()
    assert not leftover.exists()
