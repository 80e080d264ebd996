"""The back ends, and the choice between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from reserve_opt.arrays import Bools, Floats
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.cpu import release as cpu_release
from reserve_opt.simulate.cpu import reserve as cpu_reserve
from reserve_opt.simulate.reference import release as reference_release
from reserve_opt.simulate.reference import reserve as reference_reserve
from reserve_opt.simulate.reserve_plan import ReservePlan
from reserve_opt.validation import choose

BackendName = Literal["auto", "cpu", "reference"]
_NAMES = get_args(BackendName)


@dataclass(frozen=True)
class Backend:
    """Two functions from checked designs to one record a design."""

    name: str
    run_releases: Callable[[TwoSexModel, Floats, Floats, float], Floats]
    run_reserves: Callable[[ReservePlan, Bools], Floats]
    reserve_step_factor: float


REFERENCE = Backend(
    "reference", reference_release.run, reference_reserve.run, reference_reserve.STEP_FACTOR
)
CPU = Backend("cpu", cpu_release.run, cpu_reserve.run, cpu_reserve.STEP_FACTOR)


def get_backend(name: str) -> Backend:
    choose("backend", name, _NAMES)
    return REFERENCE if name == "reference" else CPU
