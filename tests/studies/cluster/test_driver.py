import contextlib
import ipaddress
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numba
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reserve_opt as ro
from reserve_opt.backends.gpu import use_gpu
from reserve_opt.errors import ClusterError
from reserve_opt.studies import outputs
from reserve_opt.studies.cluster import driver, worker
from tests.backends.host_cupy import HostCupy
from tests.studies.breaking import OnceUnderWay, essence, stop_after, untimed
from tests.studies.own_objects import compare_everything
from tests.support import CLUSTER_STUDY, RESERVE_STUDY, SKEWED, release_clusters

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

ENUMERATION = {"problem.size": 3, "algorithm.batch_size": 10}


@pytest.fixture(scope="module")
def cluster():
    """As a user would start it: the study only gets its address."""
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    settings |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def studies(folder, monkeypatch):
    (folder / "clusters.toml").write_text(CLUSTER_STUDY)
    (folder / "reserve.toml").write_text(RESERVE_STUDY)
    monkeypatch.setattr(driver, "LEAST_SECONDS_TO_SPREAD", 0)


def run(**options):
    """A run draws its figures in the driver, so they show nothing of the workers."""
    with mock.patch.object(outputs, "write_plots"):
        return ro.run_study("reserve.toml", overrides=ENUMERATION, tracking=False, **options)


def tasks_done(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.slow
def test_a_cluster_gives_the_results_of_one_process_even_if_a_worker_is_killed(cluster):
    """One test, so that parallel test runners start one cluster."""
    address, alone = cluster.scheduler.address, essence(run())
    assert essence(run(scheduler=address)) == alone
    assert min(tasks_done(cluster).values()) >= 5

    grid = {"model.sex_ratio": [0.3, 0.05, 0.5]}
    sweeps = [ro.sweep("clusters.toml", grid, tracking=False, scheduler=s) for s in (None, address)]
    assert sweeps[0].table == sweeps[1].table
    files = [{path.relative_to(s.directory) for path in s.directory.rglob("*")} for s in sweeps]
    assert files[0] == files[1]

    def stop_plotting():
        from reserve_opt.studies import outputs

        outputs.write_plots = lambda *_: None

    cluster.run(stop_plotting)  # That sweep has shown that figures come back from the workers.

    def compare(**options):
        names = ["annealing", "ga:pop_size=10"]
        return ro.compare(
            "clusters.toml", names, seeds=3, max_evaluations=300, tracking=False, **options
        )

    stopped = compare(scheduler=address, **stop_after(3))
    assert stopped.interrupted
    resumed = ro.resume(stopped.directory, scheduler=address)
    assert untimed(resumed.runs) == untimed(compare().runs)

    endless = {"algorithm.name": "optuna-random", "algorithm.max_evaluations": 10**6}
    spread, seeds = {"scheduler": address, "tracking": False}, {"algorithm.seed": [1, 2]}
    stop = OnceUnderWay(Path("endless"), searches=2)
    stopped = ro.sweep(
        "clusters.toml", seeds, overrides=endless, out="endless", stop=stop, **spread
    )
    assert [row["status"] for row in stopped.table] == ["stopped-early"] * 2
    again = ro.resume(stopped.directory, time_limit=1e-6, **spread)
    for earlier, later in zip(stopped.results, again.results, strict=True):
        assert later.evaluations >= earlier.evaluations > 0

    before = set(tasks_done(cluster))
    cluster.register_plugin(Mortal(Path("killed").resolve()))
    assert essence(run(scheduler=address)) == alone
    assert Path("killed").exists()
    assert len(before - set(tasks_done(cluster))) == 1


@pytest.mark.slow
def test_the_users_own_objects_give_the_rows_of_one_process(cluster):
    before = tasks_done(cluster)
    spread = compare_everything(scheduler=cluster.scheduler.address)
    assert all(count > before[address] for address, count in tasks_done(cluster).items())
    alone = compare_everything()
    assert (untimed(spread.runs), spread.fronts) == (untimed(alone.runs), alone.fronts)


class Mortal(distributed.WorkerPlugin):
    """The first worker to start its fourth task dies in it."""

    def __init__(self, sign):
        self.sign, self.started = sign, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing"
        if self.started == 4 and finish == "executing":
            try:
                self.sign.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), 9)


@pytest.mark.slow
def test_local_workers_listen_on_this_machine_alone_and_end_with_the_study():
    me, seen = psutil.Process(), {}
    others = set(me.children(recursive=True))

    def look(phase, *_):
        if phase == "Plotting":
            seen["started"] = started = set(me.children(recursive=True)) - others
            sockets = [each for process in (me, *started) for each in process.net_connections()]
            seen["hosts"] = {each.laddr.ip for each in sockets if each.status == "LISTEN"}

    with pytest.warns(RuntimeWarning, match="workers would share"):
        spread = run(workers=999, progress=look)
    assert essence(spread) == essence(run())
    assert all(ipaddress.ip_address(host).is_loopback for host in seen["hosts"])
    gone = [process for process in seen["started"] if not process.is_running()]
    assert len(gone) == worker.usable_cores()


@pytest.mark.slow
def test_ctrl_c_is_heard_while_local_workers_start():
    command = [sys.executable, "-m", "reserve_opt", "run", "clusters.toml", "--workers", "1"]
    command += ["--json", "--no-tracking", "--set", "algorithm.name=annealing"]
    command += ["--set", "algorithm.max_evaluations=1000000000", "--time-limit", "60"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen(command, start_new_session=True, **pipes) as driver:
        while driver.poll() is None and not any(
            "--multiprocessing-fork" in child.cmdline() for child in driver.children()
        ):
            time.sleep(0.01)
        os.killpg(driver.pid, signal.SIGINT)  # As a terminal does, to the worker too.
        out, errors = driver.communicate()
    assert (driver.returncode, json.loads(out)["status"]) == (130, "stopped-early")
    assert b"Traceback" not in errors


@pytest.mark.slow
def test_a_lost_scheduler_leaves_a_study_that_resumes(monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    empty = distributed.LocalCluster(scheduler_kwargs={"dashboard": False}, **settings)

    def pull_the_plug(phase, *_):
        if phase == "Searching":
            threading.Timer(0.5, empty.close).start()

    with pytest.raises(ClusterError, match="reserve-opt resume"):
        run(scheduler=empty.scheduler_address, out="out", progress=pull_the_plug)
    assert ro.resume("out").status == "complete"


@pytest.mark.slow
def test_a_study_does_not_wait_in_silence_for_workers_that_never_come(monkeypatch):
    monkeypatch.setattr(driver, "_SECONDS_WITHOUT_WORKERS", 0)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    with distributed.LocalCluster(scheduler_kwargs={"dashboard": False}, **settings) as empty:
        stop = threading.Event()
        with warnings.catch_warnings():
            warnings.filterwarnings("always", "The scheduler has no workers")
            warnings.showwarning = lambda *_: stop.set()
            run(scheduler=empty.scheduler_address, stop=stop, time_limit=60)
        assert stop.is_set()
        monkeypatch.setattr(driver, "_local_cluster", lambda _: contextlib.nullcontext(empty))
        with pytest.raises(ClusterError, match="all its workers have died"):
            run(workers=1, time_limit=60)


@pytest.mark.parametrize(
    ("usable", "neighbours", "given", "threads"),
    [(32, 3, None, 10), (32, 4, 2, 2), (32, 4, 32, 8), (8, 4, 8, 8), (4, 2, 16, 4), (32, 40, 1, 1)],
)
def test_workers_share_a_machine_of_32_cores(monkeypatch, usable, neighbours, given, threads):
    monkeypatch.setattr(os, "cpu_count", lambda: 32)
    monkeypatch.setattr(worker, "usable_cores", lambda: usable)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", usable)
    assert worker.thread_share(neighbours, given) == threads


@given(st.integers(1, 50_000), st.floats(1e-5, 30), st.integers(1, 50), st.integers(1, 128))
def test_pieces_cover_a_batch_once_and_none_is_long(count, seconds, heads, at_once):
    pieces = [range(count)[piece] for piece in driver.pieces_of(count, seconds, heads, at_once)]
    assert [number for piece in pieces for number in piece] == list(range(count))
    longest = max(map(len, pieces))
    assert longest < count / heads + 1
    assert longest / at_once * seconds <= 5 + seconds


def as_worker(seat, backend):
    """The back end that a worker's thread takes."""

    def task():
        use_gpu(seat)
        return release_clusters(SKEWED, [7], backend=backend).backend

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


def test_each_worker_takes_one_gpu(use_cupy):
    cupy = use_cupy(HostCupy(gpus=2))
    taken = []
    for seat in range(3):
        assert as_worker(seat, "auto") == "cuda"
        taken.append(cupy.launches[-1].card)
    assert taken == [0, 1, 0]


@pytest.mark.parametrize("taken", [[], [1]])
def test_a_worker_on_the_cpu_takes_no_gpu(use_cupy, taken):
    cupy = use_cupy(HostCupy(gpus=2, taken=taken))
    assert as_worker(1, "cpu") == "cpu"
    assert cupy.contexts == set()


def test_a_worker_whose_gpu_is_taken_goes_on_without_it(use_cupy):
    cupy = use_cupy(HostCupy(gpus=2, taken=[1]))
    with pytest.warns(RuntimeWarning, match="GPU 1 .* another process"):
        assert as_worker(1, "auto") == "cpu"
    assert cupy.contexts == set()


def test_a_cluster_that_cannot_be_had_leaves_no_folder(monkeypatch):
    monkeypatch.setattr(driver, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ro.InputError, match="cannot be reached"):
            run(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    with pytest.raises(ro.InputError, match="give only one"):
        run(scheduler="anywhere", workers=2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ro.InputError, match=r"\.\[dask\]"):
        run(workers=2)
    assert not Path("results").exists()
