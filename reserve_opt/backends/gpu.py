"""The GPU, as far as the launch code needs it."""

import functools
import os
import tempfile
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from reserve_opt.arrays import Array
from reserve_opt.backends.cards import (
    INSTALL,
    INSTALL_CUDA_12,
    Card,
    NoCudaError,
    claim,
    current_card,
)
from reserve_opt.errors import InputError

COMPILE_OPTIONS = ("--std=c++17",)

_OLDEST_CARD_OF_CUDA_13 = 75  # Its compute capability, times ten.
_MEMORY_SHARE = 0.5
_MOST_BLOCKS = 1 << 20
# Meant as a fraction of a second on a slow GPU. Display watchdogs allow about two.
_CELL_STEPS_PER_PROCESSOR = 50_000_000
# Without a watchdog, a launch only has to end soon enough for Ctrl-C.
_LONGER_WITHOUT_WATCHDOG = 10


class Kernel(NamedTuple):
    """The function of this `name` in the file kernel.cu of a `package`."""

    package: str
    name: str


def kernel_source(kernel: Kernel) -> str:
    return resources.files(kernel.package).joinpath("kernel.cu").read_text(encoding="utf-8")


class Device:
    """CuPy's current device."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._device = self._cupy.cuda.Device()
        name = self._cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"]
        self.name: str = name.decode(errors="replace")
        self.processors: int = self._device.attributes["MultiProcessorCount"]
        self.shared_bytes: int = self._device.attributes["MaxSharedMemoryPerBlockOptin"]
        self.has_watchdog = bool(self._device.attributes.get("KernelExecTimeout", True))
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
        brief = self.processors * max(self.work_per_launch() // least_work, 1)
        size = max(min(fitting, brief, _MOST_BLOCKS), 1)
        return (slice(start, start + size) for start in range(0, designs, size))

    def work_per_launch(self, blocks: int = 1) -> int:
        """The cell-steps that each of so many blocks may take before it must return."""
        work = _CELL_STEPS_PER_PROCESSOR * (1 if self.has_watchdog else _LONGER_WITHOUT_WATCHDOG)
        return max(work // -(-blocks // self.processors), 1)

    def compile(self, kernel: Kernel) -> Any:
        """The kernel as CuPy's function. It is compiled on first use."""
        if kernel in self._compiled:
            return self._compiled[kernel]
        _keep_kernels_in_memory_if_need_be()
        try:
            source = kernel_source(kernel)
            function = self._cupy.RawKernel(source, kernel.name, options=COMPILE_OPTIONS)
            function.compile()
            function.max_dynamic_shared_size_bytes = self.shared_bytes
        except Exception as error:  # CuPy raises many kinds, with no common base.
            raise NoCudaError(
                f"CuPy could not compile the {kernel.name} kernel for {self.name}: {error}. "
                + self._remedy_for_compiling()
            ) from error
        self._compiled[kernel] = function
        return function

    def _remedy_for_compiling(self) -> str:
        capability = int(self._device.compute_capability)
        if capability >= _OLDEST_CARD_OF_CUDA_13:
            return f"It needs NVIDIA's runtime compiler. {INSTALL}"
        return (
            f"This card has compute capability {capability / 10}. Cards below 7.5 need the CUDA 12 "
            f"build, whatever nvidia-smi shows: {INSTALL_CUDA_12}"
        )


def current_device() -> Device:
    """The GPU of this thread, which is claimed now if it was not before."""
    card = current_card()
    return _device(claim(card), card)


@functools.cache
def _device(cupy: Any, card: Card) -> Device:
    return Device(cupy)


def _keep_kernels_in_memory_if_need_be() -> None:
    """CuPy fails if it cannot write its own cache, which lies in the home folder."""
    try:
        folder = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy" / "kernel_cache")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        os.environ.setdefault("CUPY_CACHE_IN_MEMORY", "1")
