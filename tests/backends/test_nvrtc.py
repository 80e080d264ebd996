"""The kernels compile with NVIDIA's own compiler, for every architecture, without a GPU."""

import functools
import importlib.util
import re

import pytest

from reserve_opt.backends.gpu import COMPILE_OPTIONS, kernel_source
from tests.support import SIMULATORS, needs

ARCHITECTURES = [75, 80, 86, 87, 89, 90, 100, 103, 110, 120]


@functools.cache
def compiled(name, architecture):
    """The compiler's report, and the kernel as PTX."""
    needs(importlib.util.find_spec("cuda"), "cuda-bindings and NVRTC")
    from cuda.bindings import nvrtc

    # CuPy always adds flush-to-zero.
    options = [*COMPILE_OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    _, program = nvrtc.nvrtcCreateProgram(
        kernel_source(SIMULATORS[name].kernel).encode(), b"kernel.cu", 0, [], []
    )
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    ptx = b" " * nvrtc.nvrtcGetPTXSize(program)[1]
    nvrtc.nvrtcGetPTX(program, ptx)
    nvrtc.nvrtcDestroyProgram(program)
    return log.decode().rstrip("\0"), ptx.decode()


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_no_spills_and_no_warnings(name, architecture):
    report, _ = compiled(name, architecture)
    print(report)
    assert "#include" not in kernel_source(SIMULATORS[name].kernel)
    assert "warning" not in report
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", report)) == {"0"}
    assert "smem" not in report  # Static shared memory would count against the dynamic limit.


@pytest.mark.slow
def test_whole_animals_need_no_double_precision():
    _, ptx = compiled("whole animals", 86)
    assert ".f32" in ptx
    assert ".f64" not in ptx


@pytest.mark.slow
def test_blocks_that_share_a_reserve_fence_their_tiles():
    """The host build cannot tell if a fence is missing, since it has no caches to go stale."""
    _, ptx = compiled("reserve", 86)
    order = re.findall(r"membar\.gl|fence\.\w+\.gpu|atom\.", ptx.partition("reserve_wide")[2])
    assert [step == "atom." for step in order] == [False, True, True, True, False]
