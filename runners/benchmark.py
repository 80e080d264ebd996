"""Measures the speed and memory targets, each as a ratio of two timings from this one run.

    python runners/benchmark.py [release] [annealing] [reserve] [memory] [sampler] [scaling]
                                [large] [bands] [workers] [checkpoints] [comparison]

With no argument it runs them all, in about ten minutes. It exits with 1 if a target is missed.
"""

import importlib.util
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numba
import numpy as np
import optuna
from published_scheme import published_verdict
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.studies import supervision
from reserve_opt.studies.compare import conclusion
from reserve_opt.studies.search import Search

MODEL = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
CRITICAL_LENGTH = 5.7808
BATCH = 1024
ROUNDS = 31
PROBLEMS = Path(__file__).parent.parent / "problems"


class Figure(NamedTuple):
    what: str
    value: float
    unit: str
    at_least: float = -np.inf
    at_most: float = np.inf

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = "".join(f"{words} {b:,g}" for words, b in bounds.items() if np.isfinite(b))
        verdict = f"target {target}: {'met' if self.met else 'MISSED'}" if target else ""
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"  {self.what:<56}{value:>10} {self.unit:<9}{verdict}".rstrip()


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    yield
    numba.set_num_threads(before)


def near_threshold(count: int) -> np.ndarray:
    """Profiles for either sex, whose lengths lie evenly within 10% of the critical one."""
    shares = np.random.default_rng(1).permutation(0.9 + 0.2 * (np.arange(count) + 0.5) / count)
    return MODEL.cluster(CRITICAL_LENGTH * shares, MODEL.stable_state.females)


def published_timing() -> tuple[float, float]:
    """Seconds for a verdict of the published scheme, and for one cell and step."""
    profiles = near_threshold(16)
    expected = ro.simulate_release(MODEL, profiles, profiles).persists
    published_verdict(MODEL, profiles[0], profiles[0])
    started = time.perf_counter()
    verdicts, steps = np.transpose([published_verdict(MODEL, each, each) for each in profiles])
    elapsed = time.perf_counter() - started
    if (verdicts != expected).any():
        raise RuntimeError("The published scheme and the cpu back end disagree.")
    return elapsed / len(profiles), elapsed / steps.sum() / MODEL.habitat_cells


def py_pde_seconds() -> float:
    import pde

    grid = pde.CartesianGrid([[-30, 30]], MODEL.habitat_cells, periodic=True)
    births = "0.5 * (1 - f - m) * f * m"
    equations = pde.PDE({sex: f"laplace({sex}) + {births} - 0.04 * {sex}" for sex in "fm"})
    profiles = near_threshold(4)
    states = [pde.FieldCollection([pde.ScalarField(grid, p) for _ in "fm"]) for p in profiles]
    stepper = pde.EulerSolver(equations, adaptive=False).make_stepper(states[0], dt=0.004)
    stepper(states[0].copy(), 0, 1)
    # It is spared the stop rule: each run is given the time at which the published scheme stopped.
    ends = [0.004 * published_verdict(MODEL, each, each)[1] for each in profiles]
    runs = list(zip(states, ends, strict=True))
    return seconds(lambda: [stepper(state, 0, end) for state, end in runs]) / len(runs)


def release() -> Iterator[Figure]:
    """A release verdict, in a batch of 1,024 within 10% of the threshold"""
    females = near_threshold(BATCH)
    males = near_threshold(BATCH)

    def verdict(cores: int) -> float:
        with threads(cores):
            batches = [
                seconds(lambda: ro.simulate_release(MODEL, females, males)) for _ in range(5)
            ]
        return min(batches) / BATCH

    cores = min(2, numba.config.NUMBA_NUM_THREADS)
    # The timings alternate and each keeps its best, since other work on a machine only adds time.
    rounds = [(*published_timing(), verdict(1), verdict(cores)) for _ in range(ROUNDS)]
    published, per_cell, one, two = np.min(rounds, axis=0)
    yield Figure("published scheme, one core", 1e3 * published, "ms")
    yield Figure("  for one cell and step", 1e9 * per_cell, "ns")
    if importlib.util.find_spec("pde"):
        yield Figure("py-pde, the same steps", 1e3 * py_pde_seconds(), "ms")
    yield Figure("cpu, one core", 1e6 * one, "µs")
    yield Figure("cpu over the published scheme", published / one, "times", 300)
    if cores == 2:
        yield Figure("two cores over one", one / two, "times", 1.7)


def annealing() -> Iterator[Figure]:
    """The published annealing of 69,075 steps"""
    minimize(ro.ReleaseShape(MODEL), ro.SimulatedAnnealing(preset="published", steps=20), seed=1)
    verdicts = [published_timing()[0] for _ in range(5)]
    run = seconds(
        lambda: minimize(ro.ReleaseShape(MODEL), ro.SimulatedAnnealing(preset="published"), seed=1)
    )
    verdicts += [published_timing()[0] for _ in range(5)]
    yield Figure("the whole run", run, "s")
    yield Figure(
        "in verdicts of the published scheme", run / statistics.median(verdicts), "", at_most=1000
    )


def reserve() -> Iterator[Figure]:
    """The default reserve study of 35,960 designs"""
    model = ro.PredatorPreyModel()
    landscape = ro.Landscape.generate(seed=1)
    problem = ro.ReserveDesign(model, landscape)
    sample = problem.space.sample(2, np.random.default_rng(1))
    designs = [design["units"] for design in problem.decode(sample)]
    for backend in ("reference", "cpu"):
        ro.simulate_reserves(model, landscape, designs, cells_per_unit=1, backend=backend)
    with threads(1):
        each = seconds(lambda: ro.simulate_reserves(model, landscape, designs, backend="reference"))
    each /= len(designs)
    result = ro.solve(problem)
    yield Figure(f"reference, one core, one design (mean of {len(designs)})", each, "s")
    yield Figure(
        f"the study on {numba.get_num_threads()} cores, with confirmation", result.seconds, "s"
    )
    ratio = each * result.evaluations / result.seconds
    yield Figure("the study over reference for all designs", ratio, "times", 5000)


def enumerate_100_units() -> tuple[int, float, float]:
    generated = ro.Landscape.generate(seed=1, rows=10, columns=10, candidate_min_prey=0)
    problem = ro.ReserveDesign(
        ro.PredatorPreyModel(), generated, objectives=("adjacency", "location")
    )
    result = minimize(problem, ro.Exhaustive())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        result.algorithm.visited,
        result.exec_time,
        peak * (1 if sys.platform == "darwin" else 1024),
    )


def memory() -> Iterator[Figure]:
    """Enumerating 4 of 100 units on adjacency and location, in a new process"""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        designs, elapsed, peak = process.submit(enumerate_100_units).result()
    yield Figure(f"{designs:,} designs", elapsed, "s")
    yield Figure("peak resident memory", peak / 1e6, "MB", at_most=1000)


def trial_seconds(sampler: optuna.samplers.BaseSampler, rows: int) -> np.ndarray:
    """The time of each trial, on a grid of 50 columns with an objective that costs nothing."""
    ends = [time.perf_counter()]
    optuna.create_study(sampler=sampler).optimize(
        lambda trial: trial.suggest_int("row", 1, rows) + trial.suggest_int("column", 1, 50),
        callbacks=[lambda *_: ends.append(time.perf_counter())],
    )
    if len(ends) != 50 * rows + 1:
        raise RuntimeError(f"{sampler} made {len(ends) - 1} trials.")
    return np.diff(ends)


def sampler() -> Iterator[Figure]:
    """Enumerating 2,000 points in Optuna"""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        theirs = trial_seconds(optuna.samplers.BruteForceSampler(seed=1), 40).sum()
    ours = np.median([trial_seconds(roo.ExhaustiveSampler(seed=1), 40).sum() for _ in range(5)])
    yield Figure("BruteForceSampler", theirs, "s")
    yield Figure("ExhaustiveSampler", ours, "s")
    yield Figure("ExhaustiveSampler over BruteForceSampler", theirs / ours, "times", 20)
    first, *_, last = np.percentile(
        trial_seconds(roo.ExhaustiveSampler(seed=1), 400).reshape(4, -1), 10, axis=1
    )
    yield Figure(
        "a trial in the last quarter of 20,000, over the first", last / first, "times", at_most=1.25
    )


def scaling() -> Iterator[Figure]:
    """One reserve simulation on ten times the cells, at 4 cells a unit"""

    def simulate(rows: int, columns: int) -> Callable[[], object]:
        landscape = ro.Landscape.generate(seed=1, rows=rows, columns=columns)
        model = ro.PredatorPreyModel()
        return lambda: ro.simulate_reserves(
            model, landscape, [[[0, 0]]], cells_per_unit=4, horizon=5
        )

    def peak_bytes(work: Callable[[], object]) -> int:
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    small = simulate(16, 20)
    large = simulate(50, 64)
    times = np.min([(seconds(small), seconds(large)) for _ in range(9)], axis=0)
    yield Figure("time, 51,200 cells over 5,120", times[1] / times[0], "times", at_most=12)
    yield Figure("memory", peak_bytes(large) / peak_bytes(small), "times", at_most=12)


def generated_study(folder: Path, rows: int, columns: int) -> Path:
    """Spillover under a budget, on a map with uneven prices. The budget grows with the map."""
    random = np.random.default_rng(1)
    np.save(folder / "prey.npy", random.uniform(0.05, 0.1, (rows, columns)))
    np.save(folder / "cost.npy", random.lognormal(1, 1, (rows, columns)))
    (folder / "study.toml").write_text(
        f'[problem]\nkind = "reserve"\nobjectives = ["spillover"]\nbudget = {rows * columns / 5}\n'
        "cells_per_unit = 3\n"
        '[landscape]\nprey = "prey.npy"\ncost = "cost.npy"\npredators = 0.06\n'
        "[algorithm]\nmax_evaluations = 600\n"
    )
    return folder / "study.toml"


def large_study(rows: int, columns: int, traced: bool) -> tuple[float, float, int]:
    """The seconds of a whole study, the share of its search that simulates, and its peak bytes."""
    spent = {"simulating": 0.0, "searching": 0.0}
    is_searching = False

    def timed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal is_searching
            counts = is_searching or name == "searching"
            is_searching = counts
            started = time.perf_counter()
            result = function(*arguments)
            spent[name] += counts * (time.perf_counter() - started)
            is_searching &= name != "searching"
            return result

        return call

    backend = vars(ro.ReserveDesign.SIMULATOR.cpu)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(backend, run=timed(backend["run"], "simulating")),
        mock.patch.object(Search, "run", timed(Search.run, "searching")),
    ):
        study = generated_study(Path(folder), rows, columns)
        overrides = {"problem.backend": "cpu", **({"problem.horizon": 3} if traced else {})}
        if traced:
            tracemalloc.start()
        whole = seconds(partial(run_quietly, study, overrides=overrides))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return whole, spent["simulating"] / spent["searching"], peak


def large() -> Iterator[Figure]:
    """A whole study of 600 evaluations, on 10,000 units and on 1,000"""
    large_study(25, 20, traced=True)  # Compiles.
    small_seconds, small_share, _ = large_study(25, 40, traced=False)
    large_seconds, large_share, _ = large_study(100, 100, traced=False)
    yield Figure("1,000 units", small_seconds, "s")
    yield Figure("10,000 units over 1,000", large_seconds / small_seconds, "times", at_most=15)
    # Tracing is slow, so the memory is measured with a shorter horizon.
    small_bytes, large_bytes = (large_study(*shape, True)[2] for shape in ((25, 40), (100, 100)))
    yield Figure("their peak memory", large_bytes / small_bytes, "times", at_most=12)
    yield Figure("the search's time in the simulator, 1,000 units", 100 * small_share, "%", 80)
    yield Figure("the same, 10,000 units", 100 * large_share, "%", 80)


def bands() -> Iterator[Figure]:
    """One design on 40,000 units, at 2 cells a unit"""
    landscape = ro.Landscape.generate(seed=1, rows=200, columns=200)
    design = np.random.default_rng(1).random((1, 200, 200)) < 0.1

    def run(cores: int) -> float:
        options = {"cells_per_unit": 2, "backend": "cpu"}
        with threads(cores):
            return seconds(
                lambda: ro.simulate_reserves(ro.PredatorPreyModel(), landscape, design, **options)
            )

    cores = min(2, numba.config.NUMBA_NUM_THREADS)
    one, two = np.min([(run(1), run(cores)) for _ in range(5)], axis=0)
    yield Figure("one core", one, "s")
    if cores == 2:
        yield Figure("two cores over one", one / two, "times", 1.6)


def run_quietly(study: str | Path, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        ro.run_study(PROBLEMS / study, out=out, tracking=False, **options)


def workers() -> Iterator[Figure]:
    """The default reserve study on Dask, with the cluster's start and the plots"""
    run_quietly("reserve.toml", overrides={"problem.size": 1, "problem.cells_per_unit": 4})
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"):
        one = seconds(lambda: run_quietly("reserve.toml", workers=1))
        before = time.process_time()
        two = seconds(lambda: run_quietly("reserve.toml", workers=2))
    yield Figure("one worker of one thread", one, "s")
    yield Figure("two workers over one", one / two, "times", 1.6)
    yield Figure("processor time of the driver and scheduler", time.process_time() - before, "s")


def checkpoints() -> Iterator[Figure]:
    """The share of a study's time that goes to its checkpoints"""
    save = supervision._Saver.save
    spent = []
    long = {"algorithm.name": "annealing", "algorithm.max_evaluations": 500_000}
    for what, study, overrides in (
        ("the default reserve study", "reserve.toml", {}),
        ("annealing 500,000 shapes, which fills the memory", "release-shape.toml", long),
    ):
        spent.clear()
        timed = lambda saver: spent.append(seconds(lambda: save(saver)))  # noqa: E731
        with mock.patch.object(supervision._Saver, "save", timed):
            whole = seconds(partial(run_quietly, study, overrides=overrides))
        yield Figure(what, 100 * sum(spent) / whole, "%", at_most=3)


def comparison() -> Iterator[Figure]:
    """pymoo's NSGA-II on ZDT1, with 10 seeds of 5,000 evaluations, without tracking or plots"""
    problem = get_problem("zdt1")

    def minimized(seeds: int) -> None:
        for seed in range(1, seeds + 1):
            minimize(problem, NSGA2(), ("n_eval", 5000), seed=seed)

    def compared(seeds: int) -> None:
        with tempfile.TemporaryDirectory() as out, mock.patch.object(conclusion, "write_report"):
            ro.compare(
                problem, [NSGA2()], seeds=seeds, max_evaluations=5000, out=out, tracking=False
            )

    compared(1)  # Imports.
    rounds = [[seconds(partial(work, 10)) for work in (minimized, compared)] for _ in range(7)]
    plain, ours = np.transpose(rounds)
    yield Figure("minimize", np.median(plain), "s")
    # Round by round, since a shared machine changes its pace from one to the next.
    yield Figure("compare over minimize", np.median(ours / plain), "times", at_most=1.3)


def main() -> None:
    every = (
        release,
        annealing,
        reserve,
        memory,
        sampler,
        scaling,
        large,
        bands,
        workers,
        checkpoints,
        comparison,
    )
    parts = {part.__name__: part for part in every}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(parts)}.")
    print(f"{platform.machine()}, {numba.get_num_threads()} threads, Numba {numba.__version__}")
    met = True
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__, flush=True)
        for figure in parts[name]():
            print(figure, flush=True)
            met &= figure.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
