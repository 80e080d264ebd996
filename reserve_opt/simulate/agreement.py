"""Small fixed batches, on which one back end can be compared with another."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.models.landscape import Landscape
from reserve_opt.models.predator_prey import PredatorPreyModel
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.release_margin import calibration
from reserve_opt.simulate.release_plan import default_max_time
from reserve_opt.simulate.reserve_plan import FINAL_PEAK, SPILLOVER, reserve_plan

if TYPE_CHECKING:
    from reserve_opt.simulate.backends import Backend

_MODEL = TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03, male_diffusion=1.5)
_STEP_FACTOR = 0.025


class Difference(NamedTuple):
    """The largest differences between two back ends, as shares."""

    critical_cost: float
    spillover: float

    @property
    def acceptable(self) -> bool:
        return self.critical_cost <= 1e-3 and self.spillover <= 5e-3


def release_margins(backend: "Backend", count: int) -> Floats:
    """Clusters within 2% of the threshold, where a margin is a share of the critical cost."""
    clock = calibration(_MODEL)
    lengths = clock.critical_length * np.linspace(0.98, 1.02, count)
    females, males = (_MODEL.cluster(lengths, density) for density in _MODEL.stable_state)
    return clock.margins(backend.run_releases(_MODEL, females, males, default_max_time(_MODEL)))


def spillovers(backend: "Backend", count: int) -> Floats:
    """Random reserves on a coarse grid, over a short time."""
    plan = reserve_plan(PredatorPreyModel(), Landscape.generate(seed=1), 2, 5.0, _STEP_FACTOR)
    protected = np.random.default_rng(1).random((count, 64)) < 0.1
    return backend.run_reserves(plan, protected)[:, SPILLOVER]


def _fine_record(backend: "Backend") -> Floats:
    """A few steps on the reported grid, which a GPU holds in other memory than a coarse one."""
    plan = reserve_plan(PredatorPreyModel(), Landscape.generate(seed=1), 12, 0.02, _STEP_FACTOR)
    return backend.run_reserves(plan, (np.arange(64) % 9 == 0)[None])[0, [SPILLOVER, FINAL_PEAK]]


def difference(one: "Backend", other: "Backend", count: int = 4) -> Difference:
    ours, theirs = (np.append(spillovers(each, count), _fine_record(each)) for each in (one, other))
    return Difference(
        float(np.abs(release_margins(one, count) - release_margins(other, count)).max()),
        float(np.abs(ours / theirs - 1).max()),
    )
