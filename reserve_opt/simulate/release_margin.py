"""How far a release is from the threshold, read from how long it hesitated.

A release that is off the threshold by a share δ lingers near the critical nucleus and leaves it
like δ exp(λ t). The time of its verdict therefore gives δ back. λ and the time that leaving takes
are measured once for each model, on flat clusters at the stable density.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from reserve_opt.arrays import Floats
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.cpu import release as cpu
from reserve_opt.simulate.release_plan import default_max_time
from reserve_opt.simulate.release_verdict import EXIT_TIME, VERDICT

_NEAR, _FAR = 4e-4, 4e-3
_LENGTHS_PER_ROUND = 16


@dataclass(frozen=True)
class Calibration:
    """A cluster of `critical_length × (1 ± δ)` is decided at `offset − ln(δ) / rate`."""

    critical_length: float
    rate: float
    persistence_offset: float
    extinction_offset: float

    def margins(self, records: Floats) -> Floats:
        return _margins(records, self.rate, self.persistence_offset, self.extinction_offset)


@njit(cache=True)
def _margins(records: Floats, rate: float, persistence: float, extinction: float) -> Floats:
    margins = np.zeros(len(records))
    for run in range(len(records)):
        verdict = records[run, VERDICT]
        if verdict != 0:
            offset = persistence if verdict > 0 else extinction
            earliness = offset - records[run, EXIT_TIME]
            # ln(1 + e^x) is δ near the threshold, and grows only slowly far from it.
            margins[run] = verdict * np.logaddexp(0.0, max(rate * earliness, -700.0))
    return margins


@functools.lru_cache(maxsize=256)
def calibration(model: TwoSexModel) -> Calibration:
    length = _critical_length(model)
    probes = _run_clusters(model, length * (1 + np.array([-_FAR, -_NEAR, _NEAR])))
    early, extinction, persistence = probes[:, EXIT_TIME]
    if list(probes[:, VERDICT]) != [-1, -1, 1] or extinction <= early:
        # No clean threshold, as where fronts stand still. Margins keep their sign and order.
        return Calibration(length, min(model.female_mortality, model.male_mortality), 0.0, 0.0)
    rate = math.log(_FAR / _NEAR) / (extinction - early)
    delay = -math.log(_NEAR) / rate
    return Calibration(length, rate, persistence - delay, extinction - delay)


def _critical_length(model: TwoSexModel) -> float:
    dies, persists = 1e-6 * model.cell_size, model.habitat_length
    while persists > dies * (1 + 1e-5):
        lengths = np.geomspace(dies, persists, _LENGTHS_PER_ROUND + 2)
        first = np.argmax([*(_run_clusters(model, lengths[1:-1])[:, VERDICT] > 0), True])
        dies, persists = lengths[first : first + 2]
    return float(persists)


def _run_clusters(model: TwoSexModel, lengths: Floats) -> Floats:
    females, males = (model.cluster(lengths, density) for density in model.stable_state)
    return cpu.run(model, females, males, default_max_time(model))
