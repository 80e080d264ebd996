import itertools
import os
import shutil
import signal
import sys

import pytest
from hypothesis import settings

from reserve_opt.backends import choice
from reserve_opt.backends.gpu import current_device, has_gpu
from tests.backends.host_cupy import HostCupy
from tests.support import needs

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, so the tests that press it would wait for ever.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # The workers of xdist inherit this. They fill the cores, so idle BLAS threads would only spin.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Start each worker on its share of the slow tests, so that the workers end together.

    `--dist worksteal` gives each one an equal stretch of the list, and rebalances from the ends.
    """
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    if workers == 1:
        return
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = iter([item for item in items if not item.get_closest_marker("slow")])
    modules = list(dict.fromkeys(item.path for item in slow))  # Each keeps its costly fixtures.
    ordered = []
    for worker in range(workers):
        stretch = (len(items) - len(ordered)) // (workers - worker)
        own = [item for item in slow if item.path in modules[worker::workers]]
        ordered += [*own, *itertools.islice(quick, max(stretch - len(own), 0))]
    items[:] = [*ordered, *quick]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory, with an awkward name and no tracking server set."""
    path = tmp_path / "Étude 1"
    path.mkdir()
    monkeypatch.chdir(path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    return path


@pytest.fixture
def use_cupy(monkeypatch):
    """A function that puts its argument in CuPy's place. None stands for a missing CuPy."""

    def forget():
        for remembered in (current_device, choice._cuda_fault, choice._automatic_backend):
            remembered.cache_clear()

    def install(cupy):
        if cupy and cupy.has_device:
            needs(shutil.which("g++"), "g++, to build the kernels for the host")
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        forget()
        return cupy

    yield install
    forget()


@pytest.fixture(params=["cpu", "reference", "host", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request, use_cupy):
    """Every back end by name. "cuda" comes twice: built for the host, and on a real device."""
    if request.param == "host":
        use_cupy(HostCupy())
    if request.param == "gpu" and not has_gpu():
        pytest.skip("needs CuPy and a CUDA device")
    return "cuda" if request.param in ("host", "gpu") else request.param
