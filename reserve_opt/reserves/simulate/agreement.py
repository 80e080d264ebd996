"""A small fixed batch of reserves, on which one back end is compared with another."""

from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.choice import Agreement, Backend
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.simulate.scheme import FINAL_PEAK, RECORD_SIZE, SPILLOVER, reserve_scheme

_STEP_FACTOR = 0.025


def _spillovers(backend: Backend, count: int) -> Floats:
    """Random reserves on a coarse grid, over a short time."""
    scheme = reserve_scheme(PredatorPreyModel(), Landscape.generate(seed=1), 2, 5.0, _STEP_FACTOR)
    protected = np.random.default_rng(1).random((count, 64)) < 0.1
    return backend.run(scheme, protected)[:, SPILLOVER]


def _fine_record(backend: Backend) -> Floats:
    """A few steps on the reported grid, which a GPU holds in other memory than a coarse one."""
    scheme = reserve_scheme(PredatorPreyModel(), Landscape.generate(seed=1), 12, 0.02, _STEP_FACTOR)
    return backend.run(scheme, (np.arange(64) % 9 == 0)[None])[0, [SPILLOVER, FINAL_PEAK]]


def _prey_by_unit(backend: Backend) -> Floats:
    """A few steps with a map of the prey, for which a GPU spreads the design over blocks."""
    scheme = reserve_scheme(PredatorPreyModel(), Landscape.generate(seed=1), 3, 0.05, _STEP_FACTOR)
    protected = np.arange(64) % 9 == 0
    (record,) = backend.run(replace(scheme, by_unit=True), protected[None])
    return record[RECORD_SIZE : RECORD_SIZE + 64][~protected]


def _difference(one: Backend, other: Backend, count: int) -> float:
    ours, theirs = (
        np.concatenate([_spillovers(each, count), _fine_record(each), _prey_by_unit(each)])
        for each in (one, other)
    )
    return float(np.abs(ours / theirs - 1).max())


AGREEMENT = Agreement(
    quantity="spillover",
    tolerance=5e-3,
    trial=_spillovers,
    difference=_difference,
    timed_designs={"reference": 4, "cpu": 512, "cuda": 8192},
)
