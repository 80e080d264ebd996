"""Turns the time of a run's verdict into a margin: how far the release is from the threshold.

The threshold between persistence and extinction is the stable manifold of a saddle, the critical
nucleus. A release at a relative distance δ from the threshold lingers near that saddle, and leaves
like δ exp(λ t). So the time of its verdict gives δ back, and a yes-or-no outcome becomes a smooth
constraint. λ and an offset are calibrated once for each model and each side of the threshold, on
flat clusters at the stable density. The *critical length* is that of the shortest that persists.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate import cpu
from reserve_opt.releases.simulate.scheme import default_max_time
from reserve_opt.releases.simulate.verdict import EXIT_TIME, VERDICT

# The two shares δ at which the law is fitted: small enough for linear growth to hold, and far above
# the tolerance of the critical length.
_NEAR = 4e-4
_FAR = 4e-3
_LENGTH_TOLERANCE = 1e-5
_LENGTHS_PER_ROUND = 16  # They fill the vector lanes, and so cost little more than one length.


class EscapeLaw(NamedTuple):
    """A cluster that is a share δ off the critical length is decided at `offset − ln(δ) / rate`."""

    rate: float
    offset: float


class Calibration(NamedTuple):
    """A model's critical length, and the law on each side of it.

    The two laws differ where the nucleus is as wide as the habitat.
    """

    critical_length: float
    persistence: EscapeLaw
    extinction: EscapeLaw

    def margins(self, records: Floats) -> Floats:
        return _margins(records, *self.persistence, *self.extinction)

    def exit_time(self, margin: float) -> tuple[float, float]:
        """Invert `margins`: return the time of this margin's verdict, and its side's rate λ."""
        rate, offset = self.persistence if margin > 0 else self.extinction
        return offset - (abs(margin) + math.log(-math.expm1(-abs(margin)))) / rate, rate


@compiled()
def _margins(
    records: Floats, rate_up: float, offset_up: float, rate_down: float, offset_down: float
) -> Floats:
    margins = np.zeros(len(records))
    for run in range(len(records)):
        verdict = records[run, VERDICT]
        if verdict != 0:
            rate, offset = (rate_up, offset_up) if verdict > 0 else (rate_down, offset_down)
            exponent = max(rate * (offset - records[run, EXIT_TIME]), -700.0)  # e^x stays above 0.
            # ln(1 + e^x) is δ near the threshold, and grows only slowly far from it.
            margins[run] = verdict * np.logaddexp(0.0, exponent)
    return margins


@functools.lru_cache(maxsize=256)
def calibration(model: TwoSexModel) -> Calibration:
    length = _critical_length(model)
    return Calibration(
        length, _fit_escape_law(model, length, PERSISTS), _fit_escape_law(model, length, EXTINCT)
    )


def _fit_escape_law(model: TwoSexModel, length: float, verdict: int) -> EscapeLaw:
    probes = run_clusters(model, length * (1 + verdict * np.array([_FAR, _NEAR])))
    early, late = map(float, probes[:, EXIT_TIME])
    if (probes[:, VERDICT] != verdict).any() or late <= early:
        # No clean threshold, as where fronts stand still. Margins are then near ±1, and in order.
        return EscapeLaw(1 / default_max_time(model), default_max_time(model))
    rate = math.log(_FAR / _NEAR) / (late - early)
    return EscapeLaw(rate, late + math.log(_NEAR) / rate)


def _critical_length(model: TwoSexModel) -> float:
    """Find the shortest cluster that persists, by multisection. There are no margins yet."""
    dies = 1e-6 * model.cell_size
    persists = model.habitat_length
    while persists > dies * (1 + _LENGTH_TOLERANCE):
        lengths = np.geomspace(dies, persists, _LENGTHS_PER_ROUND + 2)
        first = np.argmax([*(run_clusters(model, lengths[1:-1])[:, VERDICT] > 0), True])
        dies, persists = lengths[first : first + 2]
    return float(persists)


def run_clusters(
    model: TwoSexModel, lengths: Floats, run: Callable[..., Floats] = cpu.run
) -> Floats:
    """Return the records of flat clusters at the stable densities, from a back end's `run`."""
    females, males = (model.cluster(lengths, density) for density in model.stable_state)
    return run(model, females, males, default_max_time(model))
