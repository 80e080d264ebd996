""" "auto" on a machine with a card, by the stand-in's clock."""

import json
import logging
import re
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.backends import choice
from reserve_opt.backends.auto import Choices, recording
from reserve_opt.backends.gpu import use_gpu
from reserve_opt.problems import memory
from reserve_opt.studies.cluster import driver
from reserve_opt.studies.search.control import Stopped
from tests.backends.host_cupy import HostCupy
from tests.studies.breaking import essence, killed, save_eagerly, stop_after, untimed
from tests.support import (
    HABITAT,
    RESERVE_STUDY,
    SIMULATORS,
    SKEWED,
    SMALL_LANDSCAPE,
    SPECIES,
    plan_at,
    release_clusters,
    small_reserve,
)

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

RESERVES = SIMULATORS["reserve"]
RECORD = "study.backends.json"
SEARCH = {"problem.horizon": 1, "problem.cells_per_unit": 4, "algorithm.name": "nsga2"}
SEARCH |= {"algorithm.pop_size": 12, "algorithm.max_evaluations": 72}


def reserves(count, horizon=0.2):
    designs = [[[i % 4, i % 5]] for i in range(count)]
    model = ro.PredatorPreyModel()
    return ro.simulate_reserves(model, SMALL_LANDSCAPE, designs, cells_per_unit=2, horizon=horizon)


BATCHES = {
    "release": lambda count: release_clusters(SKEWED, np.linspace(2, 3, count)),
    "reserve": reserves,
    "expected numbers": lambda count: ro.simulate_reintroductions(
        SPECIES, HABITAT, [plan_at(5, 5, 9, 4)] * count, horizon=2
    ),
    "whole animals": lambda count: ro.simulate_reintroductions(
        SPECIES, HABITAT, [plan_at(5, 5, 9, 4)], horizon=2, replicates=count
    ),
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_small_batches_go_to_cpu_and_large_ones_to_the_card(use_cupy, name):
    cupy = use_cupy(HostCupy())
    cupy.clock.give_cuda_batches_from(8)
    counts = (1, 7, 8, 20)
    assert [BATCHES[name](count).backend for count in counts] == ["cpu", "cpu", "cuda", "cuda"]

    cupy.clock.calls.clear()
    for count in (5, 15):  # Batches of these sizes have been timed.
        BATCHES[name](count)
    assert cupy.clock.calls == [("cpu", 5), ("cuda", 15)]


def test_each_kind_of_work_is_timed_for_itself(use_cupy):
    clock = use_cupy(HostCupy()).clock
    assert reserves(2).backend == "cuda"
    clock.give_cuda_batches_from(100)
    assert (reserves(2).backend, reserves(2, horizon=1).backend) == ("cuda", "cpu")


def test_a_design_too_large_for_the_card_goes_to_cpu(use_cupy):
    cupy = use_cupy(HostCupy())
    assert RESERVES.cuda_fault() is None
    cupy.free = 3000
    assert reserves(2).backend == "cpu"


def test_a_card_that_many_workers_share_counts_for_less(use_cupy):
    use_cupy(HostCupy())
    taken = []

    def as_one_of(workers):
        use_gpu(0, workers)
        taken.append(reserves(1).backend)

    for workers in (4, 16):  # The card is ten times as fast as one of them.
        thread = threading.Thread(target=as_one_of, args=[workers])
        thread.start()
        thread.join()
    assert taken == ["cuda", "cpu"]


@pytest.fixture
def machine(use_cupy, monkeypatch, folder, without_plots):
    """Starts a process anew, on a machine whose card wins from so many designs, or that has none.

    To be quick, `cpu` stands in for the card, with other last bits.
    """
    (folder / "reserve.toml").write_text(RESERVE_STUDY)
    run = RESERVES.cpu.run
    monkeypatch.setattr(RESERVES.cuda, "run", lambda *arguments: run(*arguments) * (1 + 1e-7))

    def start(designs):
        if designs is None:
            return use_cupy(None)
        clock = use_cupy(HostCupy()).clock
        clock.give_cuda_batches_from(designs)
        return clock

    return start


def run(out, **options):
    return ro.run_study("reserve.toml", overrides=SEARCH, out=out, tracking=False, **options)


def repeat(folder, out):
    return ro.run_study(Path(folder, "study.toml"), out=out, tracking=False)


def recorded(folder):
    return json.loads(Path(folder, RECORD).read_text())["choices"]


def test_a_study_records_its_choices_and_a_repeat_keeps_them(machine):
    machine(8)
    first = run("first")
    assert first.backend == "cpu+cuda"
    assert first.backend_choices == recorded("first") == ro.read_result("first").backend_choices
    for batch, backend in first.backend_choices.items():
        least = re.fullmatch(r"reserve, \d+ cells, \d+ steps.*, batch of (\d+).*", batch)[1]
        assert backend == ("cuda" if int(least) >= 8 else "cpu")

    machine(1)
    assert essence(repeat("first", "second")) == essence(first)
    assert run("afresh").front != first.front


@pytest.mark.parametrize("breaking", ["stopped", "killed"])
def test_a_resumed_study_keeps_its_choices_whatever_the_clock_says(machine, monkeypatch, breaking):
    save_eagerly(monkeypatch)
    machine(8)
    unbroken = run("unbroken")
    if breaking == "stopped":
        assert run("broken", **stop_after(3)).interrupted
    else:
        machine(8)  # A forked child could not use a card that has been used.
        killed(lambda: run("broken"), "simulating", 2)
    early = recorded("broken")
    assert "cuda" in early.values()

    machine(1000)
    resumed = ro.resume("broken")
    assert early.items() <= resumed.backend_choices.items() == recorded("broken").items()
    assert untimed(resumed.convergence) == untimed(unbroken.convergence)


def test_a_batch_that_was_stopped_halfway_ends_on_its_own_back_end(machine, monkeypatch):
    machine(8)
    monkeypatch.setattr(memory, "_PIECE_SECONDS", 0)
    X = np.array([[0, unit] for unit in range(1, 11)])
    whole, broken, resumed = (small_reserve(horizon=1) for _ in range(3))

    def stop():
        raise Stopped

    broken.memory.after_piece = stop
    with pytest.raises(Stopped):
        broken.evaluate(X)
    assert broken.memory.simulations == 4
    resumed.memory.restore(broken.memory.state())
    assert np.array_equal(resumed.evaluate(X)[0], whole.evaluate(X)[0])
    assert resumed.memory.backends == {"cuda"}

    resumed.evaluate(np.array([[1, 2]]))
    assert resumed.memory.backends == {"cpu", "cuda"}


def test_a_design_keeps_its_value_in_a_batch_of_another_size(machine):
    machine(8)
    problem = small_reserve(horizon=1)
    X = np.array([[0, unit] for unit in range(1, 11)])
    alone = problem.evaluate(X[:1])[0]
    assert np.array_equal(problem.evaluate(X)[0][:1], alone)
    assert not np.array_equal(small_reserve(horizon=1).evaluate(X)[0][:1], alone)

    simulation = problem._scorer.simulation(problem._screening)
    row = problem.memory.look_up(simulation, X[:1])
    problem.memory.note(simulation, X[0], 2 * row[0])
    assert np.array_equal(problem.memory.look_up(simulation, X[:1]), row)


def test_the_pieces_of_a_users_own_score_share_one_back_end(machine):
    class Own(ro.DesignProblem):
        SPACE = ro.Box([0], [1])
        OBJECTIVES = {"spillover": "maximize"}  # noqa: RUF012

        def score(self, X):
            outcome = reserves(len(X))
            pieces.append((len(X), outcome.backend))
            return {"spillover": outcome.spillover}

    def twelve_and_then_one(simulation, X, size):
        for piece in (slice(0, 12), slice(12, 13)):
            yield piece, simulation.run_piece(X[piece], size, "cpu"), "cpu"

    machine(8)
    pieces = []
    problem = Own()
    problem.memory.runner = twelve_and_then_one
    with recording(Choices()):
        problem.evaluate(np.linspace(0, 1, 13)[:, None])
    assert pieces == [(12, "cuda"), (1, "cuda")]


def test_without_a_card_a_saved_study_runs_and_says_what_may_differ(machine):
    machine(8)
    first = run("first")
    machine(None)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        plain = run("plain")
    assert (plain.backend_choices, list(Path("plain").glob("*.backends.*"))) == ({}, [])

    with pytest.warns(RuntimeWarning, match="may differ in their last bits") as caught:
        second = repeat("first", "second")
    assert [str(each.message) for each in caught if each.category is RuntimeWarning] == [
        second.notes[-1]
    ]
    assert (second.backend, second.front) == ("cpu", plain.front)
    assert second.front != first.front
    assert set(recorded("second").values()) == {"cpu"}
    assert recorded("first") == first.backend_choices


def test_a_named_back_end_ignores_the_record(machine):
    clock = machine(8)
    run("first")
    clock.calls.clear()
    overrides = {"problem.backend": "cpu"}
    result = ro.run_study("first/study.toml", overrides=overrides, tracking=False)
    assert {result.backend, *(name for name, _ in clock.calls)} == {"cpu"}


def sweep(study, out, **options):
    grid = {"algorithm.seed": [1, 2]}
    return ro.sweep(study, grid, overrides=SEARCH, out=out, tracking=False, **options)


@pytest.mark.slow
def test_a_sweep_and_each_of_its_points_can_be_repeated(machine):
    machine(8)
    first = sweep("reserve.toml", "first")
    machine(1)
    assert sweep("first/study.toml", "second").table == first.table
    assert essence(repeat("first/point-2", "point")) == essence(first.results[1])


@pytest.mark.slow
def test_a_comparison_keeps_its_choices(machine):
    def compare(study, out, **options):
        size = {"seeds": 2, "max_evaluations": 36, "overrides": SEARCH, "tracking": False}
        return ro.compare(study, ["nsga2"], out=out, **size, **options)

    machine(8)
    first = compare("reserve.toml", "first")
    assert compare("reserve.toml", "broken", **stop_after(2)).interrupted
    early = recorded("broken")
    machine(1000)
    assert "cuda" in ro.resume("broken").backend
    assert early.items() <= recorded("broken").items()
    assert untimed(compare("first/study.toml", "second").summary) == untimed(first.summary)


def test_a_damaged_record_is_refused(machine):
    Path("reserve.backends.json").write_text('{"format": 1, "choices": {"a": "tpu"}}')
    with pytest.raises(
        ro.InputError, match=r"reserve\.backends\.json cannot be used.*timed afresh"
    ):
        run("first")


def test_a_choice_that_was_made_stands():
    kept = []
    choices = Choices({"a": "cpu"}, kept.append)
    choices.add({"a": "cuda"})
    choices.add({"a": "cuda", "b": "cuda"})
    assert kept == [{"a": "cpu", "b": "cuda"}]


@pytest.mark.slow
def test_workers_agree_on_each_choice_and_the_driver_records_it(machine, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(driver, "LEAST_SECONDS_TO_SPREAD", 0)
    # These workers are threads, so that they have the stand-in. Each timing contradicts the last.
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "n_workers": 2}
    settings |= {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    settings |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    machine(8)
    timings = []

    def fickle(*_):
        timings.append("cpu" if len(timings) % 2 else "cuda")
        return timings[-1]

    monkeypatch.setattr(choice.Simulator, "faster_for", fickle)
    with distributed.LocalCluster(**settings) as cluster:
        spread = run("spread", scheduler=cluster.scheduler.address)
        assert list(recorded("spread").values()) == timings
        timings.clear()
        swept = sweep("reserve.toml", "swept", scheduler=cluster.scheduler.address)
        assert sorted(recorded("swept").values()) == sorted(timings)
    assert essence(repeat("spread", "alone")) == essence(spread)
    assert sweep("swept/study.toml", "again").table == swept.table
