"""What every back end promises for reserves."""

from dataclasses import replace

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.reserves.simulate import cpu, reference
from reserve_opt.reserves.simulate.scheme import reserve_scheme
from tests.support import LANDSCAPE, RESERVE, SIMULATORS, SMALL_LANDSCAPE, masks

MODEL = ro.PredatorPreyModel()
NO_TAXIS = MODEL.replace(prey_avoidance=0, predator_pursuit=0)
SINGLES = masks([case["units"] for case in RESERVE["single_designs"]])
PAIRS = [[[0, 0], [3, 4]], [[1, 2], [1, 3]]]
# Eight times the usual step. Diffusion on a square grid is stable up to a factor of a quarter.
LONG_STEP = 0.2


def simulate(model=MODEL, landscape=SMALL_LANDSCAPE, designs=PAIRS, **options):
    return ro.simulate_reserves(model, landscape, designs, **{"cells_per_unit": 3, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "model", "step_factor", "rows"),
    [
        # Row 2 is on the default study's front, whose test holds it to the same value.
        ("spillover", MODEL, cpu.STEP_FACTOR, [0, 1, 3, 4]),
        # Only the chatter of taxis calls for a short step.
        ("spillover_without_taxis", NO_TAXIS, LONG_STEP, [0, 1, 2, 3, 4]),
    ],
    ids=["with taxis", "without taxis"],
)
def test_known_spillovers(key, model, step_factor, rows, monkeypatch):
    monkeypatch.setattr(cpu, "STEP_FACTOR", step_factor)
    expected = [RESERVE["single_designs"][row][key] for row in rows]
    outcome = ro.simulate_reserves(model, LANDSCAPE, SINGLES[rows])
    assert outcome.spillover == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_reference_gives_a_known_spillover_to_its_last_digits():
    case = RESERVE["by_adjacency"][0]
    designs = [case["best_spillover_design"]]
    outcome = ro.simulate_reserves(MODEL, LANDSCAPE, designs, backend="reference")
    assert outcome.spillover[0] == pytest.approx(case["best_known_spillover"], abs=2e-6)


@pytest.mark.slow
def test_with_an_allee_effect_inside_only_compact_reserves_persist(monkeypatch):
    monkeypatch.setattr(cpu, "STEP_FACTOR", LONG_STEP)  # No verdict here is close.
    case = RESERVE["allee_inside"]
    designs = [design["units"] for design in case["designs"]]
    model = ro.PredatorPreyModel(**case["model"])
    outcome = ro.simulate_reserves(model, LANDSCAPE, designs, horizon=case["horizon"])
    assert list(outcome.persists) == [design["persists"] for design in case["designs"]]
    assert list(outcome.status) == ["persists", "extinct", "persists"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{}, {"predator_pursuit": 0.06}, {"prey_diffusion": 0.02}, {"prey_avoidance": 0.24}]
)
def test_halving_the_step_changes_little(backend, change):
    usual, halved = (
        simulate(MODEL.replace(**change), backend=backend, step_scale=scale) for scale in (1, 0.5)
    )
    assert halved.time_step == pytest.approx(usual.time_step / 2, rel=0.01)
    assert halved.spillover == pytest.approx(usual.spillover, rel=5e-3)


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
@pytest.mark.parametrize("inside", ["logistic", "allee"])
@pytest.mark.parametrize("shape", [(1, 7), (5, 3), (4, 6)])
def test_awkward_landscapes(backend, edge, inside, shape):
    random = np.random.default_rng(sum(shape))
    prey, predators, quality = random.random((3, *shape)) * [[[0.2]], [[0.1]], [[1]]]
    prey[0, 2] = np.nan
    landscape = ro.Landscape(prey, predators, quality=quality)
    model = MODEL.replace(edge=edge, inside=inside, prey_growth=0.1, stocking_density=0.1)
    model = model.replace(taxis_smoothing=0.01)  # Without chatter, rounding errors do not grow.
    designs = [[[0, 0], [shape[0] - 1, 1]], [[0, 1], [shape[0] - 1, shape[1] - 1]]]
    scale = 1 if backend == "reference" else 0.5
    ours = simulate(model, landscape, designs, horizon=8, backend=backend, step_scale=scale)
    reference = simulate(model, landscape, designs, horizon=8, backend="reference")
    assert ours.time_step == reference.time_step
    assert ours.spillover == pytest.approx(reference.spillover, rel=2e-5)
    assert ours.recovered_area == pytest.approx(reference.recovered_area, abs=1e-4)
    assert ours.margin == pytest.approx(reference.margin, abs=1e-3)


@pytest.mark.parametrize("turn", [np.transpose, np.flipud, np.fliplr])
def test_turning_the_map_changes_nothing(turn):
    turned = ro.Landscape(turn(SMALL_LANDSCAPE.prey), turn(SMALL_LANDSCAPE.predators))
    designs = np.array([turn(mask) for mask in masks(PAIRS, (4, 5))])
    assert simulate(MODEL, turned, designs).spillover == pytest.approx(
        simulate().spillover, rel=2e-4
    )


def test_a_periodic_map_has_no_special_place():
    model, layers = (
        MODEL.replace(edge="periodic"),
        (SMALL_LANDSCAPE.prey, SMALL_LANDSCAPE.predators),
    )
    rolled = ro.Landscape(*(np.roll(layer, (1, 2), (0, 1)) for layer in layers))
    designs = np.roll(masks(PAIRS, (4, 5)), (1, 2), (1, 2))
    expected = simulate(model).spillover
    assert simulate(model, rolled, designs).spillover == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_a_result_does_not_depend_on_its_batch(backend, edge):
    designs, model = [[[unit // 5, unit % 5]] for unit in range(19)], MODEL.replace(edge=edge)
    alone = [simulate(model, designs=[d], horizon=1, backend=backend).spillover[0] for d in designs]
    assert simulate(model, designs=designs, horizon=1, backend=backend).spillover.tolist() == alone


def test_a_grid_of_the_reported_size(backend):
    ours, reference = (
        ro.simulate_reserves(MODEL, LANDSCAPE, SINGLES[1:2], horizon=0.1, backend=name)
        for name in (backend, "reference")
    )
    assert ours.spillover == pytest.approx(reference.spillover, rel=1e-4)


def test_prey_that_stay_at_the_threshold_are_not_above_it(backend):
    outcome = simulate(
        landscape=ro.Landscape([[0.07] * 2], 0, quality=0), designs=[[[0, 0]]], backend=backend
    )
    assert (outcome.status[0], outcome.recovered_area[0]) == ("extinct", 0)


def test_an_empty_batch(backend):
    assert simulate(designs=[], backend=backend).spillover.shape == (0,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": [[[4, 0]]]}, "off the map: rows run from 0 to 3"),
        ({"designs": [[[-1, 0]]]}, "off the map"),
        ({"designs": [[[1, 1], [1, 1]]]}, "twice"),
        ({"designs": [[[0.5, 1]]]}, "must be integers"),
        ({"designs": [[[0, 0]], [[0, 0], [1, 1]]]}, "different sizes"),
        ({"designs": [[[0, 0]]], "landscape": ro.Landscape([[np.nan, 0.1]], 0)}, "no data"),
        ({"cells_per_unit": 0}, "cells_per_unit = 0"),
        ({"cells_per_unit": 10_000}, "the limit is"),
        ({"horizon": 1e12}, "time steps"),
        ({"step_scale": 10}, "step_scale = 10"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ro.InputError, match=message):
        simulate(**options)


def island_scheme(rows, columns, cells, horizon, **changes):
    generated = ro.Landscape.generate(seed=1, rows=rows, columns=columns)
    random = np.random.default_rng(1)
    prey = np.where(random.random((rows, columns)) < 0.1, np.nan, generated.prey + 0.025)
    protected = (random.random((3, prey.size)) < 0.2) & ~np.isnan(prey).ravel()
    scheme = reserve_scheme(
        MODEL.replace(**changes), ro.Landscape(prey, generated.predators), cells, horizon, 0.025
    )
    return replace(scheme, by_unit=True), protected


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_the_maps_by_unit_agree_with_the_reference_and_add_up(backend, edge):
    # Sharp taxis chatters, and in a single unit rounding would then decide the third digit.
    scheme, protected = island_scheme(7, 9, 3, 0.5, edge=edge, taxis_smoothing=0.05)
    records = SIMULATORS["reserve"].backend(backend).run(scheme, protected)
    assert records == pytest.approx(reference.run(scheme, protected), rel=1e-3, abs=1e-4)
    outside = len(np.unique(scheme.grid.unit[scheme.grid.unit >= 0])) - protected.sum(axis=1)
    totals = records[:, 3:].reshape(3, 2, -1).sum(axis=2)
    assert totals / outside[:, None] == pytest.approx(records[:, :2], rel=1e-5)


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_a_design_cut_into_bands_gets_the_same_bits(threads, monkeypatch):
    scheme, protected = island_scheme(230, 40, 3, 0.5)
    monkeypatch.setattr(cpu, "_LEAST_BLOCKS_PER_BAND", 1)
    monkeypatch.setattr(cpu.numba, "get_num_threads", lambda: 1)
    whole = cpu.run(scheme, protected[:1])
    prey = cpu.final_prey(scheme, protected[0])
    monkeypatch.setattr(cpu.numba, "get_num_threads", lambda: threads)
    monkeypatch.setattr(cpu, "_run_whole", None)
    assert np.array_equal(cpu.run(scheme, protected[:1]), whole)
    assert np.array_equal(cpu.final_prey(scheme, protected[0]), prey, equal_nan=True)


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_in_one_band_stops_the_others(failing, monkeypatch):
    scheme, protected = island_scheme(230, 40, 3, 0.5)
    monkeypatch.setattr(cpu, "_LEAST_BLOCKS_PER_BAND", 1)
    monkeypatch.setattr(cpu.numba, "get_num_threads", lambda: 3)
    view = cpu._Band.view

    def view_or_fail(band, name, cells):
        if round(band.blocks.start / len(band.sums) * 3) == failing:
            raise MemoryError
        return view(band, name, cells)

    monkeypatch.setattr(cpu._Band, "view", view_or_fail)
    with pytest.raises(MemoryError):
        cpu.run(scheme, protected[:1])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("columns", [15, 16, 31, 32, 50])
def test_passes_that_follow_each_other_in_blocks_give_the_same_bits(columns, periodic, monkeypatch):
    model = ro.PredatorPreyModel(edge="periodic") if periodic else ro.PredatorPreyModel()
    landscape = ro.Landscape.generate(seed=1, rows=20, columns=columns)
    scheme = reserve_scheme(model, landscape, 1, 5, cpu.STEP_FACTOR)
    protected = np.random.default_rng(1).random(scheme.units) < 0.2
    at_once = cpu.final_prey(scheme, protected)
    monkeypatch.setattr(cpu, "_MOST_VECTORS_IN_ONE_BLOCK", 1)
    monkeypatch.setattr(cpu, "_VECTORS_PER_BLOCK", 1)
    assert np.array_equal(cpu.final_prey(scheme, protected), at_once)
