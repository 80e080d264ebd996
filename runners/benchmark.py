"""Measures the speed and memory targets, each as a ratio of two timings from this one run.

    python runners/benchmark.py [release] [annealing] [reserve] [memory] [sampler] [scaling]
                                [large] [bands] [workers] [checkpoints] [comparison]
                                [expected] [wide] [animals] [racing]

With no argument it runs them all, in a quarter of an hour. It exits with 1 if a target is missed.
"""

import importlib.util
import math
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
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.halving import race
from reserve_opt.studies.compare import conclusion
from reserve_opt.studies.search import control
from reserve_opt.studies.search.loop import Search

MODEL = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
CRITICAL_LENGTH = 5.7808  # The shortest cluster of that model that persists.
SPECIES = ro.Species(
    fecundity=1,
    female_mortality=0.2,
    male_mortality=0.25,
    female_dispersal=4,
    male_dispersal=5,
    mating_range=2.5,
)
BATCH = 1024
ROUNDS = 31  # The best of many short timings is steadier than one long timing.
PROBLEMS = Path(__file__).parent.parent / "problems"


class Measurement(NamedTuple):
    """One measured number, with the bounds that are its target, if it has one."""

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
    """Return cluster profiles whose lengths lie evenly within 10% of the critical one."""
    shares = np.random.default_rng(1).permutation(0.9 + 0.2 * (np.arange(count) + 0.5) / count)
    return MODEL.cluster(CRITICAL_LENGTH * shares, MODEL.stable_state.females)


def published_timing() -> tuple[float, float]:
    """Return the published scheme's seconds for one verdict, and for one cell and step."""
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


def release() -> Iterator[Measurement]:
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
    yield Measurement("published scheme, one core", 1e3 * published, "ms")
    yield Measurement("  for one cell and step", 1e9 * per_cell, "ns")
    if importlib.util.find_spec("pde"):
        yield Measurement("py-pde, the same steps", 1e3 * py_pde_seconds(), "ms")
    yield Measurement("cpu, one core", 1e6 * one, "µs")
    yield Measurement("cpu over the published scheme", published / one, "times", 300)
    if cores == 2:
        yield Measurement("two cores over one", one / two, "times", 1.7)


def annealing() -> Iterator[Measurement]:
    """The published annealing of 69,075 steps"""
    minimize(ro.ReleaseShape(MODEL), ro.SimulatedAnnealing(preset="published", steps=20), seed=1)
    verdicts = [published_timing()[0] for _ in range(5)]
    run = seconds(
        lambda: minimize(ro.ReleaseShape(MODEL), ro.SimulatedAnnealing(preset="published"), seed=1)
    )
    verdicts += [published_timing()[0] for _ in range(5)]
    yield Measurement("the whole run", run, "s")
    yield Measurement(
        "in verdicts of the published scheme", run / statistics.median(verdicts), "", at_most=1000
    )


def reserve() -> Iterator[Measurement]:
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
    yield Measurement(f"reference, one core, one design (mean of {len(designs)})", each, "s")
    yield Measurement(
        f"the study on {numba.get_num_threads()} cores, with confirmation", result.seconds, "s"
    )
    ratio = each * result.evaluations / result.seconds
    yield Measurement("the study over reference for all designs", ratio, "times", 5000)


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


def memory() -> Iterator[Measurement]:
    """Enumerating 4 of 100 units on adjacency and location, in a new process"""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        designs, elapsed, peak = process.submit(enumerate_100_units).result()
    yield Measurement(f"{designs:,} designs", elapsed, "s")
    yield Measurement("peak resident memory", peak / 1e6, "MB", at_most=1000)


def trial_seconds(sampler: optuna.samplers.BaseSampler, rows: int) -> np.ndarray:
    """Return the time of each trial, on a grid of 50 columns with a trivial objective."""
    ends = [time.perf_counter()]
    optuna.create_study(sampler=sampler).optimize(
        lambda trial: trial.suggest_int("row", 1, rows) + trial.suggest_int("column", 1, 50),
        callbacks=[lambda *_: ends.append(time.perf_counter())],
    )
    if len(ends) != 50 * rows + 1:
        raise RuntimeError(f"{sampler} made {len(ends) - 1} trials.")
    return np.diff(ends)


def sampler() -> Iterator[Measurement]:
    """Enumerating 2,000 points in Optuna"""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        theirs = trial_seconds(optuna.samplers.BruteForceSampler(seed=1), 40).sum()
    ours = np.median([trial_seconds(roo.ExhaustiveSampler(seed=1), 40).sum() for _ in range(5)])
    yield Measurement("BruteForceSampler", theirs, "s")
    yield Measurement("ExhaustiveSampler", ours, "s")
    yield Measurement("ExhaustiveSampler over BruteForceSampler", theirs / ours, "times", 20)
    first, *_, last = np.percentile(
        trial_seconds(roo.ExhaustiveSampler(seed=1), 400).reshape(4, -1), 10, axis=1
    )
    yield Measurement(
        "a trial in the last quarter of 20,000, over the first", last / first, "times", at_most=1.25
    )


def scaling() -> Iterator[Measurement]:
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
    yield Measurement("time, 51,200 cells over 5,120", times[1] / times[0], "times", at_most=12)
    yield Measurement("memory", peak_bytes(large) / peak_bytes(small), "times", at_most=12)


def generated_study(folder: Path, rows: int, columns: int) -> Path:
    """Write a study of spillover on a map with uneven prices. Its budget grows with the map."""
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
    """Return a study's seconds, the share of its search that simulates, and its peak bytes."""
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


def large() -> Iterator[Measurement]:
    """A whole study of 600 evaluations, on 10,000 units and on 1,000"""
    large_study(25, 20, traced=True)  # Compiles.
    small_seconds, small_share, _ = large_study(25, 40, traced=False)
    large_seconds, large_share, _ = large_study(100, 100, traced=False)
    yield Measurement("1,000 units", small_seconds, "s")
    yield Measurement("10,000 units over 1,000", large_seconds / small_seconds, "times", at_most=15)
    # Tracing is slow, so the memory is measured with a shorter horizon.
    small_bytes, large_bytes = (large_study(*shape, True)[2] for shape in ((25, 40), (100, 100)))
    yield Measurement("their peak memory", large_bytes / small_bytes, "times", at_most=12)
    yield Measurement("the search's time in the simulator, 1,000 units", 100 * small_share, "%", 80)
    yield Measurement("the same, 10,000 units", 100 * large_share, "%", 80)


def bands() -> Iterator[Measurement]:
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
    yield Measurement("one core", one, "s")
    if cores == 2:
        yield Measurement("two cores over one", one / two, "times", 1.6)


def run_quietly(study: str | Path, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        ro.run_study(PROBLEMS / study, out=out, tracking=False, **options)


def workers() -> Iterator[Measurement]:
    """The default reserve study on Dask, with the cluster's start and the plots"""
    run_quietly("reserve.toml", overrides={"problem.size": 1, "problem.cells_per_unit": 4})
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"):
        one = seconds(lambda: run_quietly("reserve.toml", workers=1))
        before = time.process_time()
        two = seconds(lambda: run_quietly("reserve.toml", workers=2))
    yield Measurement("one worker of one thread", one, "s")
    yield Measurement("two workers over one", one / two, "times", 1.6)
    yield Measurement(
        "processor time of the driver and scheduler", time.process_time() - before, "s"
    )


def checkpoints() -> Iterator[Measurement]:
    """The share of a study's time that goes to its checkpoints"""
    save = control.Checkpointer.save
    spent = []
    long = {"algorithm.name": "annealing", "algorithm.max_evaluations": 500_000}
    for what, study, overrides in (
        ("the default reserve study", "reserve.toml", {}),
        ("annealing 500,000 shapes, which fills the memory", "release-shape.toml", long),
    ):
        spent.clear()
        timed = lambda saver: spent.append(seconds(lambda: save(saver)))  # noqa: E731
        with mock.patch.object(control.Checkpointer, "save", timed):
            whole = seconds(partial(run_quietly, study, overrides=overrides))
        yield Measurement(what, 100 * sum(spent) / whole, "%", at_most=3)


def comparison() -> Iterator[Measurement]:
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
    yield Measurement("minimize", np.median(plain), "s")
    # Round by round, since a shared machine changes its pace from one to the next.
    yield Measurement("compare over minimize", np.median(ours / plain), "times", at_most=1.3)


def plans_over(habitat: ro.Habitat, count: int, females: int, males: int) -> list[list[dict]]:
    """Return plans of one release each, at random cells of the better half of the land."""
    cells = np.argwhere(habitat.capacity > np.nanmedian(habitat.capacity))
    return [
        [{"row": row, "column": column, "females": females, "males": males}]
        for row, column in np.random.default_rng(1).choice(cells, count).tolist()
    ]


def seconds_each(
    habitat: ro.Habitat, plans: list, backend: str, cores: int = 1, **options: Any
) -> float:
    """Return the seconds for one plan, or one replicate of it, as the best of three rounds."""
    options |= {"horizon": 25, "backend": backend}
    with threads(cores):
        work = partial(ro.simulate_reintroductions, SPECIES, habitat, plans, **options)
        return min(seconds(work) for _ in range(3)) / len(plans) / options.get("replicates", 1)


def cheapest_release(habitat: ro.Habitat, has_files: bool) -> None:
    options = {"target": 100, "horizon": 25, "objectives": ["cost"], "backend": "cpu"}
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        ro.solve(ro.Reintroduction(SPECIES, habitat, **options), out=out if has_files else None)


def expected() -> Iterator[Measurement]:
    """Reintroductions in expected numbers, over 25 years on 40 x 50 cells"""
    habitat = ro.Habitat.generate(seed=1)
    plans = plans_over(habitat, 256, 20, 5)
    plain = seconds_each(habitat, plans[:8], "reference")
    yield Measurement("a plan by reference", 1e3 * plain, "ms")
    yield Measurement("cpu on one core", plain / seconds_each(habitat, plans, "cpu"), "times", 20)
    cheapest_release(ro.Habitat.generate(seed=1, rows=12, columns=12), has_files=True)  # Compiles.
    study, with_files = (
        seconds(partial(cheapest_release, habitat, each)) for each in (False, True)
    )
    # From a bracket of 1 to 1,000 animals down to 0.1%, for one mix of sexes.
    bisections = math.ceil(math.log2(math.log(1000) / 1e-3)) * habitat.grid.allowed.sum() * plain
    yield Measurement("the default study", study, "s")
    yield Measurement(
        "a bisection at every site by reference, over that", bisections / study, "times", 100
    )
    yield Measurement("the study with its plots, and its map of every site", with_files, "s")
    yield Measurement("the bisections over that", bisections / with_files, "times")


def study_of_size(rows: int, columns: int) -> tuple[float, int]:
    """Return a study's seconds, and the peak resident kilobytes of this process."""
    cheapest_release(ro.Habitat.generate(seed=1, rows=12, columns=12), has_files=True)
    habitat = ro.Habitat.generate(seed=1, rows=rows, columns=columns)
    spent = seconds(partial(cheapest_release, habitat, has_files=True))
    return spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def wide() -> Iterator[Measurement]:
    """The default study in expected numbers, with its maps and plots, on wider and wider maps"""
    found = []
    for shape in ((40, 50), (125, 160), (400, 500)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found.append(pool.submit(study_of_size, *shape).result())
    growth = np.divide(found[1:], found[:-1])
    for name, (time_taken, memory_taken) in zip(
        ("20,000 cells over 2,000", "200,000 over 20,000"), growth, strict=True
    ):
        yield Measurement(name, time_taken, "times", at_most=12)
        yield Measurement("their peak memory", memory_taken, "times", at_most=12)
    yield Measurement("200,000 cells", found[-1][0], "s", at_most=600)
    yield Measurement("their peak memory", found[-1][1] / 1e3, "MB", at_most=2000)


def animals() -> Iterator[Measurement]:
    """Whole animals, over 25 years on 40 x 50 cells"""
    habitat = ro.Habitat.generate(seed=1)
    plans = plans_over(habitat, 8, 30, 8)
    plain = seconds_each(habitat, plans, "reference", replicates=40)
    tuned = seconds_each(habitat, plans, "cpu", replicates=200)
    yield Measurement("a replicate by reference", 1e3 * plain, "ms")
    yield Measurement(
        "cpu on one core", plain / seconds_each(habitat, plans, "cpu", replicates=40), "times", 5
    )
    if numba.config.NUMBA_NUM_THREADS > 1:
        both = seconds_each(habitat, plans, "cpu", cores=2, replicates=200)
        yield Measurement("two cores over one", tuned / both, "times", 1.7)

    def with_residents(copies: int) -> float:
        layers = [np.tile(layer, (1, copies)) for layer in (habitat.capacity, habitat.preference)]
        residents = dict.fromkeys(("resident_females", "resident_males"), layers[0] / 8)
        wider = ro.Habitat(*layers, **residents, cell_size=2)
        return seconds_each(wider, [[]], "cpu", replicates=100 // copies)

    yield Measurement(
        "ten times the animals on ten times the land",
        with_residents(10) / with_residents(1),
        "times",
        at_most=15,
    )


def racing() -> Iterator[Measurement]:
    """Picking the likeliest of 48 plans, in 400 draws from 6,000 replicates of each"""
    habitat = ro.Habitat.generate(seed=1, rows=20, columns=20)
    plans = plans_over(habitat, 48, 20, 5)
    outcome = ro.simulate_reintroductions(SPECIES, habitat, plans, horizon=10, replicates=6000)
    table = outcome.abundance >= 40
    shortfalls = table.mean(axis=1).max() - table.mean(axis=1)
    shares = np.unique(np.geomspace(100, 8000, 60).astype(int))
    raced = []
    even = []
    used = []
    for seed in range(400):
        drawn = 1.0 * table[:, np.random.default_rng(seed).integers(6000, size=shares[-1])]
        counts = np.zeros(len(plans))

        def values(
            question: tuple, drawn: np.ndarray = drawn, counts: np.ndarray = counts
        ) -> np.ndarray:
            counts[question[0]] = question[1]
            return drawn[question[0], : question[1]]

        raced.append(shortfalls[run_coroutine(race(len(plans), 125, 2500), values)[0]])
        even.append(shortfalls[drawn.cumsum(axis=1)[:, shares - 1].argmax(axis=0)])
        used.append(counts.mean())
    as_good = shares[np.mean(even, axis=0) <= np.mean(raced)].min(initial=shares[-1])
    yield Measurement("replicates for each plan in a race", np.mean(used), "")
    yield Measurement("the chance that its winner falls short by", 100 * np.mean(raced), "%")
    yield Measurement(
        "equal shares that pick as well, over that", as_good / np.mean(used), "times", 5
    )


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
        expected,
        wide,
        animals,
        racing,
    )
    parts = {part.__name__: part for part in every}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(parts)}.")
    print(f"{platform.machine()}, {numba.get_num_threads()} threads, Numba {numba.__version__}")
    met = True
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__, flush=True)
        for measurement in parts[name]():
            print(measurement, flush=True)
            met &= measurement.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
