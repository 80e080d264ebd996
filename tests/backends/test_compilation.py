"""The kernels compile with NVIDIA's own compiler, for every architecture, without a GPU."""

import importlib.util
import re

import pytest

from reserve_opt.backends.gpu import COMPILE_OPTIONS, kernel_source
from tests.support import SIMULATORS, needs

ARCHITECTURES = [75, 80, 86, 87, 89, 90, 100, 103, 110, 120]


def compiler_report(name, architecture):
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
    nvrtc.nvrtcDestroyProgram(program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    return log.decode().rstrip("\0")


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_no_spills_and_no_warnings(name, architecture):
    report = compiler_report(name, architecture)
    print(report)
    assert "#include" not in kernel_source(SIMULATORS[name].kernel)
    assert "warning" not in report
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", report)) == {"0"}
    assert "smem" not in report  # Static shared memory would count against the dynamic limit.
