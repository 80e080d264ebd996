"""The launch code, on the kernels as built for the host."""

import functools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.backends import gpu
from reserve_opt.reserves.simulate import cpu, cuda
from reserve_opt.reserves.simulate.scheme import reserve_scheme
from tests.backends.host_cupy import HostCupy, LaunchError
from tests.support import (
    CLUSTER_STUDY,
    RESERVE_STUDY,
    SIMULATORS,
    SKEWED,
    SMALL_LANDSCAPE,
    SPECIES,
    plan_at,
    release_clusters,
)

SMALL_RING = {"model.habitat_cells": 120}


def releases():
    outcome = release_clusters(SKEWED, np.linspace(5, 8, 7), backend="cuda")
    return np.array([outcome.margin, outcome.restoration_time])


def reserves():
    designs, model = [[[i % 4, i % 5]] for i in range(7)], ro.PredatorPreyModel()
    options = {"cells_per_unit": 3, "horizon": 1, "backend": "cuda"}
    outcome = ro.simulate_reserves(model, SMALL_LANDSCAPE, designs, **options)
    return np.array([outcome.spillover, outcome.recovered_area, outcome.margin])


@pytest.fixture
def launches(use_cupy):
    """Runs a batch on a device, and returns its result and its launches."""

    def run(batch, free=1 << 30, **card):
        cupy = use_cupy(HostCupy(**card))
        assert SIMULATORS[batch.__name__.removesuffix("s")].cuda_fault() is None
        cupy.launches.clear()
        cupy.free = free
        return batch(), cupy.launches

    return run


@pytest.mark.parametrize("batch", [releases, reserves])
def test_a_population_is_one_launch_with_its_state_in_shared_memory(launches, batch):
    (launch,) = launches(batch)[1]
    assert launch.blocks == 7
    assert launch.shared > 4000


@pytest.mark.parametrize("batch", [releases, reserves])
def test_a_grid_too_large_for_shared_memory(launches, batch):
    result, (launch,) = launches(batch, shared_bytes=4096)
    assert launch.shared <= 4096
    assert np.array_equal(result, launches(batch)[0])


@pytest.mark.parametrize(("batch", "free"), [(releases, 130_000), (reserves, 35_000)])
def test_a_batch_is_split_to_fit_the_memory(launches, batch, free):
    result, made = launches(batch, free=free)
    assert len(made) > 1
    assert sum(launch.blocks for launch in made) == 7
    assert np.array_equal(result, launches(batch)[0])


@pytest.mark.slow
@pytest.mark.parametrize("batch", [releases, reserves])
@pytest.mark.parametrize("shared_bytes", [4096, 65536])
def test_a_long_run_is_split_for_the_watchdog(launches, monkeypatch, batch, shared_bytes):
    whole = launches(batch)[0]
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 3000)
    result, made = launches(batch, shared_bytes=shared_bytes)
    assert len(made) > 10
    assert np.array_equal(result, whole)


def test_a_large_design_is_spread_over_many_blocks(launches, monkeypatch):
    def reserves():
        landscape = ro.Landscape.generate(seed=1, rows=9, columns=11)
        options = {"cells_per_unit": 3, "horizon": 0.3, "backend": "cuda"}
        outcome = ro.simulate_reserves(
            ro.PredatorPreyModel(), landscape, [[[0, 0]], [[4, 5]]], **options
        )
        return np.array([outcome.spillover, outcome.recovered_area, outcome.margin])

    in_one_block, (launch,) = launches(reserves)
    monkeypatch.setattr(cuda, "LEAST_CELLS_TO_SPREAD", 800)
    spread, (wide_launch,) = launches(reserves)
    assert (launch.blocks, wide_launch.blocks) == (2, 2 * 4)
    assert spread == pytest.approx(in_one_block, rel=1e-6)


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_no_bit_of_a_spread_design_depends_on_the_batch_or_the_card(use_cupy, monkeypatch, edge):
    landscape = ro.Landscape.generate(seed=1, rows=9, columns=11)
    plan = reserve_scheme(ro.PredatorPreyModel(edge=edge), landscape, 3, 0.4, 0.05)
    plan = replace(plan, by_unit=True)
    protected = np.random.default_rng(1).random((3, 99)) < 0.2
    use_cupy(HostCupy())
    together = cuda.run(plan, protected)
    assert together == pytest.approx(cpu.run(plan, protected), rel=1e-3, abs=1e-5)

    cupy = use_cupy(HostCupy(processors=1))  # It takes larger tiles.
    assert np.array_equal(cuda.run(plan, protected), together)
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 70_000)
    assert np.array_equal(cuda.run(plan, protected[1:2]), together[1:2])
    assert len(cupy.launches) == 1 + math.ceil(plan.rules.steps / 7)


@pytest.mark.parametrize("by_unit", [False, True])
@pytest.mark.parametrize("cells_per_unit", [2, 3, 5, 6, 12])
@pytest.mark.parametrize(("watchdog", "processors"), [(True, 14), (True, 132), (False, 4)])
def test_a_reserve_of_1000_units_takes_few_launches(
    use_cupy, by_unit, cells_per_unit, watchdog, processors
):
    cupy = use_cupy(HostCupy(watchdog=watchdog, processors=processors))
    cupy.only_counts = True
    landscape = ro.Landscape.generate(seed=1, rows=25, columns=40)
    plan = reserve_scheme(ro.PredatorPreyModel(), landscape, cells_per_unit, 30.0, cpu.STEP_FACTOR)
    cuda.run(replace(plan, by_unit=by_unit), np.zeros((1, 1000), bool))
    assert len(cupy.launches) <= (24 if watchdog else 8)
    if watchdog:  # No launch may hold more work than all multiprocessors are allowed.
        assert len(cupy.launches) * processors * 5e7 >= plan.cells * plan.rules.steps


def launches_of_a_release(cupy, species, habitat, **options):
    assert SIMULATORS["whole animals" if options else "expected numbers"].cuda_fault() is None
    cupy.launches.clear()
    plans = [plan_at(5, 5, 30, 10)]
    ro.simulate_reintroductions(species, habitat, plans, horizon=2, backend="cuda", **options)
    return len(cupy.launches)


def test_land_that_the_animals_never_reach_costs_no_launches(use_cupy, monkeypatch):
    cupy = use_cupy(HostCupy())
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 20_000)
    small, large = (
        launches_of_a_release(cupy, SPECIES, ro.Habitat(np.ones((side, side)), cell_size=4))
        for side in (60, 240)
    )
    assert small == large > 1


def test_a_wide_mating_range_shortens_the_launches_of_whole_animals(use_cupy, monkeypatch):
    cupy = use_cupy(HostCupy())
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 1_000_000)
    habitat = ro.Habitat(np.ones((40, 40)), cell_size=4)
    narrow, wide = (
        launches_of_a_release(cupy, SPECIES.replace(mating_range=reach), habitat, replicates=2)
        for reach in (2, 40)
    )
    assert wide > 10 * narrow


def test_a_design_too_large_for_the_device_is_explained(launches):
    with pytest.raises(ro.InputError, match="Use fewer cells"):
        launches(reserves, free=6000)


@pytest.mark.slow
@pytest.mark.usefixtures("folder", "without_plots")
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
@pytest.mark.parametrize(
    ("text", "overrides", "within"),
    [
        (CLUSTER_STUDY, SMALL_RING, 1e-3),
        (CLUSTER_STUDY, SMALL_RING | {"problem.kind": "release-shape"}, 1e-3),
        (RESERVE_STUDY, {"problem.cells_per_unit": 4, "problem.size": 1}, 5e-3),
    ],
    ids=["cluster-sizes", "release-shape", "reserve"],
)
def test_a_study_matches_cpu(use_cupy, text, overrides, within):
    use_cupy(HostCupy())
    Path("study.toml").write_text(text)
    on_gpu, on_cpu = (
        ro.run_study("study.toml", overrides={**overrides, "problem.backend": name}, tracking=False)
        for name in ("auto", "cpu")
    )
    assert (on_gpu.backend, on_cpu.backend) == ("cuda", "cpu")
    for ours, theirs in zip(on_gpu.front, on_cpu.front, strict=True):
        assert ours.objectives == pytest.approx(theirs.objectives, rel=within)


@functools.cache
def unbroken(batch):
    return batch()


def source_of(name):
    return gpu.kernel_source(SIMULATORS[name].kernel)


def barriers(name):
    found = re.finditer(r"__syncthreads\(\);", source_of(name))
    return [
        pytest.param(name, match.span(), "", id=f"{name}-barrier-{i}")
        for i, match in enumerate(found)
    ]


def mutation(name, right, wrong):
    start = source_of(name).index(right)
    return pytest.param(name, (start, start + len(right)), wrong, id=f"{name}-{wrong}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "span", "replacement"),
    [
        *barriers("release"),
        *barriers("reserve"),
        mutation("release", "i + 2, cells", "i + 1, cells"),
        mutation("release", "i < coarse", "i < coarse - 1"),
        mutation("reserve", "i % width + 1", "i % width"),
        mutation("reserve", "i < grid.end", "i <= grid.end"),
        mutation("reserve", "task % tiles_each * tile_cells", "0"),
        mutation("reserve", "< phase * tiles_each", "< (phase - 1) * tiles_each"),
        mutation("reserve", "< phase * tiles_each", "<= phase * tiles_each"),
    ],
)
def test_the_host_build_exposes_a_broken_kernel(use_cupy, monkeypatch, name, span, replacement):
    use_cupy(HostCupy())
    batch = {"release": releases, "reserve": reserves}[name]
    right = unbroken(batch)
    source = source_of(name)
    broken = source[: span[0]] + replacement + source[span[1] :]
    monkeypatch.setattr(gpu, "kernel_source", lambda _: broken)
    use_cupy(HostCupy())
    fault = SIMULATORS[name].cuda_fault()
    assert re.search("disagrees|LaunchError", fault) if fault else batch() != pytest.approx(right)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        (lambda cupy: np.float64(1), "scale is float, but got float64"),
        (lambda cupy: 1.0, "scale is float"),
        (lambda cupy: cupy.zeros(1, np.float32), "scale is float"),
    ],
)
def test_the_stand_in_checks_argument_types(argument, message):
    cupy = HostCupy()
    kernel = cupy.RawKernel("__launch_bounds__(32, 1) toy(float* x, float scale)", "toy", ())
    with pytest.raises(LaunchError, match=message):
        kernel((1,), (32,), (cupy.zeros(1, np.float32), argument(cupy)))


def test_the_stand_in_checks_layout_and_limits():
    cupy = HostCupy()
    kernel = cupy.RawKernel("__launch_bounds__(32, 1) toy(float* x)", "toy", ())
    x = np.zeros((2, 2), np.float32)
    for array, threads, shared, message in [
        (x.T, 32, 0, "not contiguous"),
        (x, 64, 0, "64 threads"),
        (x, 32, 50_000, "shared memory"),
    ]:
        with pytest.raises(LaunchError, match=message):
            kernel((1,), (threads,), (cupy.asarray(array),), shared_mem=shared)
