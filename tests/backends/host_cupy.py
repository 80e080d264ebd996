"""A stand-in for the few CuPy calls of the product, which runs its kernels through g++.

It is stricter than CuPy: it checks arguments against the kernel's signature, contiguity, block
sizes, shared and device memory limits, and writes outside an array.
"""

import ctypes
import functools
import os
import re
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

C_TYPES = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
    "long long": np.int64,
    "unsigned char": np.uint8,
}
DEFAULT_SHARED_LIMIT = 48 * 1024
GUARD, POISON = 4096, 0xFF
INITIALIZATION_ERROR = 3
DEVICE_UNAVAILABLE = 46
FAULTS = {
    1: "the threads of a block wait at different barriers",
    2: "a write beyond shared memory",
    3: "the resident blocks wait for ever",
}


class LaunchError(Exception):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class DeviceArray:
    """Like device memory, it is no NumPy array. NaN lies on both sides of it."""

    def __init__(self, values):
        self.contiguous, self.dtype = values.flags.c_contiguous, values.dtype
        self._memory = np.full(values.nbytes + 2 * GUARD, POISON, np.uint8)
        self._values = self._memory[GUARD:-GUARD].view(values.dtype).reshape(values.shape)
        self._values[...] = values
        self.address = self._memory.ctypes.data + GUARD

    def get(self):
        return self._values.copy()

    def overrun(self):
        return (self._memory[:GUARD] != POISON).any() or (self._memory[-GUARD:] != POISON).any()


@functools.cache
def build(source, options):
    """Compile all kernels of a source into one library, with a function launch_NAME for each."""
    declared = re.search(r"extern __shared__ (\w+) shared", source)
    shared_type = declared[1] if declared else "float"
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        flags = ["-O2", "-shared", "-fPIC", "-Wall", "-Werror", "-U_FORTIFY_SOURCE"]
        flags += [
            "-fno-strict-aliasing",
            "-fcf-protection=none",
            "-fno-gnu-unique",
            "-Wl,-Bsymbolic",
        ]
        flags += ["-include", Path(__file__).with_name("host_shim.h")]
        code = f"{source}\nalignas(16) {shared_type} shared[1 << 17];\n"
        for name in re.findall(r"__launch_bounds__\(\d+, 1\) (\w+)\(", source):
            code += f"HOST_ENTRY({name})\n"
        command = ["g++", *options, *flags, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=code.encode(), check=True)
        return ctypes.CDLL(str(library))


class RawKernel:
    def __init__(self, cupy, code, name, options):
        self._cupy, self._name, self._recipe = cupy, name, (code, options)
        self.max_dynamic_shared_size_bytes = DEFAULT_SHARED_LIMIT
        found = re.search(rf"__launch_bounds__\((\d+), 1\) {name}\((.*?)\)", code, re.DOTALL)
        self._most_threads = int(found[1])
        pattern = rf"(?:const )?({'|'.join(C_TYPES)})(\*?) (\w+)"
        self._parameters = [re.fullmatch(pattern, p.strip()).groups() for p in found[2].split(",")]

    def compile(self):
        self._cupy.use(self._cupy.in_use)
        if self._cupy.nvrtc >= 13 and int(self._cupy.capability) < 75:
            raise RuntimeError("nvrtc: error: invalid value for --gpu-architecture (-arch)")
        return build(*self._recipe)[f"launch_{self._name}"]

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,) = grid, block
        if not 0 < blocks < 2**31 or not 0 < threads <= self._most_threads or threads % 32:
            raise LaunchError(f"{blocks} blocks of {threads} threads")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= self._cupy.shared_bytes:
            raise LaunchError(f"{shared_mem} bytes of shared memory")
        if len(args) != len(self._parameters):
            raise LaunchError(f"{len(args)} arguments for {len(self._parameters)} parameters")
        values = [_packed(arg, *spec) for arg, spec in zip(args, self._parameters, strict=True)]
        addresses = (ctypes.c_void_p * len(args))(*(value.ctypes.data for value in values))
        self._cupy.launches.append(
            SimpleNamespace(blocks=blocks, shared=shared_mem, card=self._cupy.in_use)
        )
        if self._cupy.only_counts:
            return
        if fault := self.compile()(blocks, threads, shared_mem, addresses):
            raise LaunchError(FAULTS[fault])
        if any(isinstance(arg, DeviceArray) and arg.overrun() for arg in args):
            raise LaunchError("a write outside an array")


def _packed(argument, c_type, pointer, name):
    kind = DeviceArray if pointer else np.generic
    if not isinstance(argument, kind) or argument.dtype != C_TYPES[c_type]:
        given = getattr(argument, "dtype", type(argument))
        raise LaunchError(f"{name} is {c_type}{pointer}, but got {given}")
    if pointer and not argument.contiguous:
        raise LaunchError(f"{name} is not contiguous")
    return np.array(np.uintp(argument.address) if pointer else argument)


class HostCupy:
    """By default a small sm_75 card. `status` is the error that counting its devices gives.

    As in CUDA, the current card belongs to a thread, choosing a card makes a context on it, a card
    that is `taken` refuses that, and a forked child of a process that has used CUDA cannot use it.
    NVRTC 13 refuses a `capability` below 75.
    """

    def __init__(
        self,
        memory=1 << 30,
        shared_bytes=64 * 1024,
        driver=13000,
        status=None,
        gpus=1,
        taken=(),
        capability="75",
        nvrtc=13,
        processors=4,
        watchdog=True,
    ):
        self.free, self.shared_bytes, self.launches = memory, shared_bytes, []
        self.has_device = not status
        self.taken = taken
        self.capability = capability
        self.nvrtc = nvrtc
        self.processors = processors
        self.watchdog = watchdog
        self.only_counts = False  # Whether launches are listed without being run.
        self.contexts = set()
        self.late_calls = 0  # Those of a forked child.
        self._thread = threading.local()
        self._process = None
        self.RawKernel = functools.partial(RawKernel, self)

        def count():
            self.initialize()
            if status:
                raise CUDARuntimeError(status)
            return gpus

        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            getDeviceCount=count,
            driverGetVersion=lambda: driver,
            getDeviceProperties=lambda _: {"name": b"Host stand-in"},
        )
        self.cuda = SimpleNamespace(runtime=runtime, Device=functools.partial(Device, self))

    @property
    def in_use(self):
        return getattr(self._thread, "card", 0)

    def initialize(self):
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            self.late_calls += 1
            raise CUDARuntimeError(INITIALIZATION_ERROR)

    def use(self, card):
        self.initialize()
        if card in self.taken:
            raise CUDARuntimeError(DEVICE_UNAVAILABLE)
        self.contexts.add(card)
        self._thread.card = card

    def asarray(self, values):
        self.use(self.in_use)
        if values.nbytes > self.free:
            raise MemoryError("out of device memory")
        array = DeviceArray(values)
        self._take(values.nbytes)
        weakref.finalize(array, self._take, -values.nbytes)
        return array

    def zeros(self, shape, dtype):
        return self.asarray(np.zeros(shape, dtype))

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def _take(self, size):
        self.free -= size


class Device:
    def __init__(self, cupy, number=None):
        self._cupy, self.id = cupy, cupy.in_use if number is None else number
        self.compute_capability = cupy.capability
        self.attributes = {
            "MultiProcessorCount": cupy.processors,
            "KernelExecTimeout": int(cupy.watchdog),
            "MaxSharedMemoryPerBlockOptin": cupy.shared_bytes,
        }

    @property
    def mem_info(self):
        return self._cupy.free, 1 << 30

    def use(self):
        self._cupy.use(self.id)

    def synchronize(self):
        if self.id != self._cupy.in_use:
            raise LaunchError(f"a wait for card {self.id}, with the work on {self._cupy.in_use}")
