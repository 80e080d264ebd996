"""Costly work that is done once in a process, for all the tests that are about something else."""

import hashlib
import pickle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.reserves.simulate import cpu
from reserve_opt.tracking import store
from tests.support import (
    HABITAT,
    SIMULATORS,
    SKEWED,
    SMALL_LANDSCAPE,
    SPECIES,
    release_clusters,
    small_reintroduction,
    small_reserve,
)

_RECORDS = {}
_DATABASES = []


def _records(setting, designs, simulate):
    """Each design's record. `simulate` gets the places of those that are new in this setting."""
    known = _RECORDS.setdefault(_digest(pickle.dumps(setting)), {})
    keys = [_digest(design.tobytes()) for design in designs]
    new = [place for place, key in enumerate(keys) if key not in known]
    if not keys:
        return simulate(new)
    if new:
        known.update(zip([keys[place] for place in new], simulate(new), strict=True))
    return np.array([known[key] for key in keys])


def _digest(data):
    return hashlib.sha256(data).digest()


def share_simulations(monkeypatch):
    """Confirm a release, or simulate a reserve, only the first time that it is asked for.

    The tests of the simulators show that a record depends on nothing but its design and setting.
    """
    confirming = SIMULATORS["release"].reference
    confirm = confirming.run

    def releases(model, females, males, max_time):
        return _records(
            (repr(model), max_time),
            np.hstack([females, males]),
            lambda new: confirm(model, females[new], males[new], max_time),
        )

    def reserves(plan, protected):
        if plan.by_unit:
            return cpu.run(plan, protected)
        setting = (tuple(plan.rules), [(layer.shape, layer.tobytes()) for layer in plan.grid])
        return _records(setting, protected, lambda new: cpu.run(plan, protected[new]))

    monkeypatch.setattr(confirming, "run", releases)
    monkeypatch.setattr(SIMULATORS["reserve"].cpu, "run", reserves)


def skip_rendering(monkeypatch):
    """Write one blank pixel in place of each picture file. Every figure is still built.

    tests/plots/test_labels.py renders every figure of the package, and checks its labels.
    """
    render = Figure.savefig

    def save(figure, path, **options):
        if isinstance(path, Path):
            Image.new("RGB", (1, 1), "white").save(path, "png")
        else:
            render(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", save)


def share_databases(monkeypatch):
    """Let MLflow create the first empty store, and copy that for the later ones."""
    create = store._create

    def copy(database):
        if not _DATABASES:
            create(database)
            _DATABASES.append(database.read_bytes())
        database.write_bytes(_DATABASES[0])

    monkeypatch.setattr(store, "_create", copy)


def _compile_releases():
    for backend in ("cpu", "reference"):
        release_clusters(SKEWED, [5.0], backend=backend)
    minimize(ro.ReleaseShape(SKEWED, backend="cpu"), ro.SimulatedAnnealing(steps=2), seed=1)


def _compile_reserves():
    for backend in ("cpu", "reference"):
        options = {"cells_per_unit": 2, "horizon": 1, "backend": backend}
        ro.simulate_reserves(ro.PredatorPreyModel(), SMALL_LANDSCAPE, [[[0, 0]]], **options)
    small_reserve(contiguous=True, backend="cpu").evaluate(np.array([0, 1]))


def _compile_expected_numbers():
    ro.solve(small_reintroduction(backend="cpu"))


def _compile_whole_animals():
    for backend in ("cpu", "reference"):
        options = {"horizon": 1, "replicates": 1, "backend": backend}
        ro.simulate_reintroductions(SPECIES, HABITAT, [[]], **options)


def compile_share(worker, workers):
    """Compile this worker's share of the kernels. The others then find them in Numba's cache."""
    every = (
        _compile_releases,
        _compile_reserves,
        _compile_expected_numbers,
        _compile_whole_animals,
    )
    for compile_kernels in every[worker::workers]:
        compile_kernels()
