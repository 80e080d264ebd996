"""The back ends, and the choice between them."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numba

from reserve_opt.arrays import Bools, Floats
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.agreement import difference
from reserve_opt.simulate.cpu import release as cpu_release
from reserve_opt.simulate.cpu import reserve as cpu_reserve
from reserve_opt.simulate.cuda import release as cuda_release
from reserve_opt.simulate.cuda import reserve as cuda_reserve
from reserve_opt.simulate.cuda.device import NoCudaError, current_device, has_gpu
from reserve_opt.simulate.reference import release as reference_release
from reserve_opt.simulate.reference import reserve as reference_reserve
from reserve_opt.simulate.reserve_plan import ReservePlan
from reserve_opt.validation import choose

BackendName = Literal["auto", "cuda", "cpu", "reference"]
_NAMES = get_args(BackendName)


@dataclass(frozen=True)
class Backend:
    """Two functions from checked designs to one record a design."""

    name: str
    run_releases: Callable[[TwoSexModel, Floats, Floats, float], Floats]
    run_reserves: Callable[[ReservePlan, Bools], Floats]
    reserve_step_factor: float
    designs_at_once: Callable[[], int] = numba.get_num_threads


REFERENCE = Backend(
    "reference", reference_release.run, reference_reserve.run, reference_reserve.STEP_FACTOR
)
CPU = Backend("cpu", cpu_release.run, cpu_reserve.run, cpu_reserve.STEP_FACTOR)
CUDA = Backend(
    "cuda",
    cuda_release.run,
    cuda_reserve.run,
    cpu_reserve.STEP_FACTOR,
    lambda: current_device().processors,
)


def get_backend(name: str) -> Backend:
    if choose("backend", name, _NAMES) == "auto":
        return automatic_backend()
    if name == "cuda" and (fault := cuda_fault()):
        raise NoCudaError(f'backend = "cuda" cannot be used. {fault} Or choose "auto" or "cpu".')
    return {"cuda": CUDA, "cpu": CPU, "reference": REFERENCE}[name]


@functools.cache
def cuda_fault() -> str | None:
    """Why CUDA cannot be used, or None once a device has passed a quick check against `cpu`."""
    try:
        current_device()
        found = difference(CUDA, CPU)
    except NoCudaError as error:
        return str(error)
    except Exception as error:  # Whatever CuPy raises, `auto` must still be able to take `cpu`.
        return f"The GPU failed a trial run: {error!r}."
    if not found.acceptable:
        return (
            f"The GPU disagrees with the cpu back end, by {found.critical_cost:.2%} in critical "
            f"cost and {found.spillover:.2%} in spillover."
        )
    return None


@functools.cache
def automatic_backend() -> Backend:
    if not (fault := cuda_fault()):
        return CUDA
    if has_gpu():
        warnings.warn(f"{fault} The cpu back end runs instead.", RuntimeWarning, stacklevel=2)
    return CPU
