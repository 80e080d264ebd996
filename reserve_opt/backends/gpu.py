"""The GPU, as far as the launch code needs it. This is the only module that imports CuPy."""

import functools
import importlib
from collections.abc import Iterator
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from reserve_opt.arrays import Array
from reserve_opt.errors import InputError

COMPILE_OPTIONS = ("--std=c++17",)

_INSTALL = (
    'Install it with pip install ".[cuda13]" in the clone of reserve-opt, or ".[cuda12]" if '
    "nvidia-smi shows CUDA 12."
)
_NO_DEVICE = 100  # cudaErrorNoDevice
_MEMORY_SHARE = 0.5
_MOST_BLOCKS = 1 << 20
# Meant as a fraction of a second on a slow GPU. Display watchdogs allow about two.
_CELL_STEPS_PER_PROCESSOR = 50_000_000


class NoCudaError(InputError):
    """The CUDA back end cannot run here. The message says what is missing."""


class Kernel(NamedTuple):
    """The function of this `name` in the file kernel.cu of a `package`."""

    package: str
    name: str


def kernel_source(kernel: Kernel) -> str:
    return resources.files(kernel.package).joinpath("kernel.cu").read_text(encoding="utf-8")


class Device:
    """CuPy's current device."""

    def __init__(self) -> None:
        self._cupy = _working_cupy()
        self._device = self._cupy.cuda.Device()
        name = self._cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"]
        self.name: str = name.decode(errors="replace")
        self.processors: int = self._device.attributes["MultiProcessorCount"]
        self.shared_bytes: int = self._device.attributes["MaxSharedMemoryPerBlockOptin"]
        self._compiled: dict[Kernel, Any] = {}

    def upload(self, array: Array, dtype: DTypeLike) -> Any:
        """A kernel sees only an address, so the type and the layout are fixed here."""
        return self._cupy.asarray(np.ascontiguousarray(array, dtype=dtype))

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return self._cupy.zeros(shape, dtype)

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, shared: int, *arguments: Any
    ) -> None:
        """Waiting for each launch lets the display, and Ctrl-C, in between."""
        self.compile(kernel)((blocks,), (threads,), arguments, shared_mem=shared)
        self._device.synchronize()

    def parts(self, designs: int, bytes_each: int, least_work: int) -> Iterator[slice]:
        """Split a batch to fit the free memory, and so that its shortest launch is short."""
        free = self._device.mem_info[0] + self._cupy.get_default_memory_pool().free_bytes()
        fitting = int(_MEMORY_SHARE * free) // bytes_each
        if designs and not fitting:
            raise InputError(
                f"One design needs {bytes_each / 1e6:.3g} MB on the GPU, and half of its free "
                f"memory is {_MEMORY_SHARE * free / 1e6:.3g} MB. Use fewer cells, or the cpu."
            )
        brief = self.processors * max(_CELL_STEPS_PER_PROCESSOR // least_work, 1)
        size = max(min(fitting, brief, _MOST_BLOCKS), 1)
        return (slice(start, start + size) for start in range(0, designs, size))

    def work_per_launch(self, blocks: int) -> int:
        """The cell-steps that each block may take before it must return."""
        return max(_CELL_STEPS_PER_PROCESSOR // -(-blocks // self.processors), 1)

    def compile(self, kernel: Kernel) -> Any:
        """The kernel as CuPy's function. It is compiled on first use."""
        if kernel in self._compiled:
            return self._compiled[kernel]
        try:
            source = kernel_source(kernel)
            function = self._cupy.RawKernel(source, kernel.name, options=COMPILE_OPTIONS)
            function.compile()
            function.max_dynamic_shared_size_bytes = self.shared_bytes
        except Exception as error:  # CuPy raises many kinds, with no common base.
            raise NoCudaError(
                f"CuPy could not compile the {kernel.name} kernel for {self.name}: {error}. It "
                f"needs NVIDIA's runtime compiler. {_INSTALL}"
            ) from error
        self._compiled[kernel] = function
        return function


@functools.cache
def current_device() -> Device:
    return Device()


def has_gpu() -> bool:
    """Whether CuPy sees a GPU, whether or not the kernels work on it."""
    try:
        _working_cupy()
    except NoCudaError:
        return False
    return True


def use_gpu(number: int) -> None:
    """Make this thread use one of the GPUs, if there are any. The numbers wrap round."""
    if has_gpu():
        cuda = _working_cupy().cuda
        device = cuda.Device(number % cuda.runtime.getDeviceCount())
        if device.id != cuda.Device().id:
            current_device.cache_clear()
        device.use()


def _working_cupy() -> Any:
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:  # A broken CuPy must not stop those who can do without it.
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        trouble = "is not installed" if missing else f"cannot be imported ({error})"
        raise NoCudaError(f"CuPy {trouble}. {_INSTALL}") from None
    runtime = cupy.cuda.runtime
    try:
        if runtime.getDeviceCount() > 0:
            return cupy
        status = _NO_DEVICE
        cause = ""
    except runtime.CUDARuntimeError as error:
        status = error.status
        cause = str(error)
    # Without any driver, CUDA's own message blames an old one.
    if not (driver := runtime.driverGetVersion()):
        raise NoCudaError("CuPy is installed, but NVIDIA's driver is not. Install the driver.")
    if status == _NO_DEVICE:
        raise NoCudaError(
            "CuPy and NVIDIA's driver are installed, but they see no GPU. "
            "Check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
    raise NoCudaError(
        f"NVIDIA's driver, for CUDA {driver // 1000}.{driver % 1000 // 10}, does not work with "
        f"this CuPy ({cause}). Update the driver, or use the CuPy for its version. {_INSTALL}"
    )
