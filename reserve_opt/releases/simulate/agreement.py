"""A small fixed batch of releases, on which one back end is compared with another."""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.choice import Agreement, Backend
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.margin import calibration
from reserve_opt.releases.simulate.scheme import default_max_time

_MODEL = TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03, male_diffusion=1.5)


def _margins(backend: Backend, count: int) -> Floats:
    """Clusters within 2% of the threshold, where a margin is a share of the critical cost."""
    clock = calibration(_MODEL)
    lengths = clock.critical_length * np.linspace(0.98, 1.02, count)
    females, males = (_MODEL.cluster(lengths, density) for density in _MODEL.stable_state)
    return clock.margins(backend.run(_MODEL, females, males, default_max_time(_MODEL)))


def _difference(one: Backend, other: Backend, count: int) -> float:
    return float(np.abs(_margins(one, count) - _margins(other, count)).max())


AGREEMENT = Agreement(
    quantity="critical cost",
    tolerance=1e-3,
    trial=_margins,
    difference=_difference,
    timed_designs={"reference": 4, "cpu": 512, "cuda": 8192},
)
