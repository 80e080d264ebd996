"""How far a release is from the threshold, read from how long it hesitated.

A release that is off the threshold by a share δ lingers near the critical nucleus and leaves it
like δ exp(λ t). The time of its verdict therefore gives δ back. λ and the time that leaving takes
are measured once for each model, on flat clusters at the stable density.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate import cpu
from reserve_opt.releases.simulate.scheme import default_max_time
from reserve_opt.releases.simulate.verdict import EXIT_TIME, VERDICT

_NEAR = 4e-4
_FAR = 4e-3
_LENGTHS_PER_ROUND = 16


class Exit(NamedTuple):
    """A cluster that is a share δ off the critical length is decided at `offset − ln(δ) / rate`."""

    rate: float
    offset: float


@dataclass(frozen=True)
class Calibration:
    """The two sides differ where the nucleus is as wide as the habitat."""

    critical_length: float
    persistence: Exit
    extinction: Exit

    def margins(self, records: Floats) -> Floats:
        return _margins(records, *self.persistence, *self.extinction)

    def side(self, margin: float) -> Exit:
        return self.persistence if margin > 0 else self.extinction

    def exit_time(self, margin: float) -> float:
        """The time of the verdict that gave this margin."""
        rate, offset = self.side(margin)
        return offset - (abs(margin) + math.log(-math.expm1(-abs(margin)))) / rate


@compiled()
def _margins(
    records: Floats, rate_up: float, offset_up: float, rate_down: float, offset_down: float
) -> Floats:
    margins = np.zeros(len(records))
    for run in range(len(records)):
        verdict = records[run, VERDICT]
        if verdict != 0:
            rate, offset = (rate_up, offset_up) if verdict > 0 else (rate_down, offset_down)
            exponent = max(rate * (offset - records[run, EXIT_TIME]), -700.0)
            # ln(1 + e^x) is δ near the threshold, and grows only slowly far from it.
            margins[run] = verdict * np.logaddexp(0.0, exponent)
    return margins


@functools.lru_cache(maxsize=256)
def calibration(model: TwoSexModel) -> Calibration:
    length = _critical_length(model)
    return Calibration(length, _exit(model, length, PERSISTS), _exit(model, length, EXTINCT))


def _exit(model: TwoSexModel, length: float, verdict: int) -> Exit:
    probes = run_clusters(model, length * (1 + verdict * np.array([_FAR, _NEAR])))
    early, late = map(float, probes[:, EXIT_TIME])
    if (probes[:, VERDICT] != verdict).any() or late <= early:
        # No clean threshold, as where fronts stand still. Margins are then near ±1, and in order.
        return Exit(1 / default_max_time(model), default_max_time(model))
    rate = math.log(_FAR / _NEAR) / (late - early)
    return Exit(rate, late + math.log(_NEAR) / rate)


def _critical_length(model: TwoSexModel) -> float:
    dies = 1e-6 * model.cell_size
    persists = model.habitat_length
    while persists > dies * (1 + 1e-5):
        lengths = np.geomspace(dies, persists, _LENGTHS_PER_ROUND + 2)
        first = np.argmax([*(run_clusters(model, lengths[1:-1])[:, VERDICT] > 0), True])
        dies, persists = lengths[first : first + 2]
    return float(persists)


def run_clusters(model: TwoSexModel, lengths: Floats) -> Floats:
    females, males = (model.cluster(lengths, density) for density in model.stable_state)
    return cpu.run(model, females, males, default_max_time(model))
