import importlib.util
import warnings

import pytest

import reserve_opt as ro
from reserve_opt.backends import gpu
from tests.backends.host_cupy import HostCupy
from tests.support import SKEWED, needs, release_clusters, small_reserve


@pytest.mark.parametrize(
    ("cupy", "message"),
    [
        (None, r"CuPy is not installed.*\[cuda13\]"),
        (HostCupy(driver=0, status=35), "driver is not. Install the driver"),
        (HostCupy(driver=12040, status=35), "for CUDA 12.4, does not work"),
        (HostCupy(status=100), "see no GPU"),
    ],
)
def test_auto_works_quietly_and_cuda_says_what_is_missing(use_cupy, cupy, message):
    use_cupy(cupy)
    with warnings.catch_warnings(action="error"):
        assert release_clusters(SKEWED, [7]).backend == "cpu"
    with pytest.raises(ro.InputError, match=message):
        ro.ClusterSizes(SKEWED, backend="cuda")
    with pytest.raises(ro.InputError, match=message):
        small_reserve(backend="cuda")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [("1 - at.f[i]", "0.99f - at.f[i]", "disagrees"), ("struct", "strukt", "could not compile")],
)
def test_a_gpu_that_fails_the_check_is_not_used(use_cupy, monkeypatch, right, wrong, message):
    source = gpu.kernel_source
    monkeypatch.setattr(gpu, "kernel_source", lambda name: source(name).replace(right, wrong))
    use_cupy(HostCupy())
    with pytest.warns(RuntimeWarning, match=message):
        assert release_clusters(SKEWED, [7]).backend == "cpu"
    with pytest.raises(ro.InputError, match=message):
        release_clusters(SKEWED, [7], backend="cuda")


def test_one_failing_kernel_disables_no_other(use_cupy, monkeypatch):
    source = gpu.kernel_source
    broken = ro.ClusterSizes.SIMULATOR.kernel
    monkeypatch.setattr(gpu, "kernel_source", lambda k: source(k) + "}" * (k == broken))
    use_cupy(HostCupy())
    assert "could not compile the release kernel" in ro.ClusterSizes.SIMULATOR.cuda_fault()
    assert ro.ReserveDesign.SIMULATOR.backend("auto").name == "cuda"


@pytest.fixture
def real_cupy():
    needs(importlib.util.find_spec("cupy"), "CuPy")
    return importlib.import_module("cupy")


def test_the_real_cupy_without_a_driver(real_cupy):
    if real_cupy.cuda.runtime.driverGetVersion():
        pytest.skip("needs a machine without NVIDIA's driver")
    assert release_clusters(SKEWED, [7]).backend == "cpu"
    with pytest.raises(ro.InputError, match="driver is not"):
        release_clusters(SKEWED, [7], backend="cuda")


def test_the_real_cupy_has_what_the_stand_in_offers(real_cupy):
    stand_in = HostCupy()
    card = stand_in.cuda.Device()
    wanted = [
        (real_cupy, ["asarray", "zeros"]),
        (real_cupy.RawKernel, ["compile", "max_dynamic_shared_size_bytes"]),
        (real_cupy.cuda.runtime, [*vars(stand_in.cuda.runtime)]),
        (real_cupy.cuda.runtime, [f"cudaDevAttr{name}" for name in card.attributes]),
        (real_cupy.cuda.Device, [name for name in dir(card) if not name.startswith("_")]),
        (real_cupy.get_default_memory_pool(), ["free_bytes"]),
    ]
    assert [name for owner, names in wanted for name in names if not hasattr(owner, name)] == []
