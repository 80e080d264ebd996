import importlib.util
import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor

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
    assert ro.ReserveDesign.SIMULATOR.has_choice("auto")


def backend_taken(name="auto"):
    return release_clusters(SKEWED, [7], backend=name).backend


@pytest.mark.parametrize(
    ("card", "message"),
    [
        ({"driver": 12040, "status": 35}, "for CUDA 12.4, is too old"),
        ({"capability": "70"}, r"capability 7.0.* need the CUDA 12 build.*\[cuda12\]"),
        ({"taken": [0]}, "GPU 0 .* another process"),
    ],
    ids=["old driver", "old card", "taken card"],
)
def test_a_gpu_that_is_there_but_cannot_be_used_is_explained(use_cupy, card, message):
    use_cupy(HostCupy(**card))
    with pytest.warns(RuntimeWarning, match=message) as caught:
        assert backend_taken() == "cpu"
    assert "[cuda13]" not in str(caught[0].message)
    with pytest.raises(ro.InputError, match=message):
        backend_taken("cuda")


def test_an_old_card_works_with_the_cuda_12_build(use_cupy):
    use_cupy(HostCupy(capability="70", nvrtc=12))
    assert backend_taken() == "cuda"


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_each_card_is_checked_and_used_as_its_thread_chose(use_cupy, in_a_thread):
    cupy = use_cupy(HostCupy(gpus=2))

    def on_the_second_card():
        cupy.cuda.Device(1).use()
        return backend_taken()

    assert backend_taken() == "cuda"
    with_check = len(cupy.launches)
    with ThreadPoolExecutor(1) as pool:
        taken = pool.submit(on_the_second_card).result() if in_a_thread else on_the_second_card()
    assert taken == "cuda"
    assert [launch.card for launch in cupy.launches] == [0] * with_check + [1] * with_check
    assert backend_taken() == "cuda"
    assert cupy.launches[-1].card == (0 if in_a_thread else 1)


@pytest.mark.parametrize("first_user", ["we", "the user's own code"])
def test_a_forked_child_leaves_the_gpu_alone(use_cupy, first_user):
    cupy = use_cupy(HostCupy())
    if first_user == "we":
        assert backend_taken() == "cuda"
    else:
        cupy.initialize()

    def child():
        with pytest.warns(RuntimeWarning, match="forked .*spawn"):
            assert backend_taken() == "cpu"
        with pytest.raises(ro.InputError, match="forked"):
            backend_taken("cuda")
        assert cupy.late_calls == (0 if first_user == "we" else 1)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0
    assert backend_taken() == "cuda"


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
