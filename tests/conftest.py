import contextlib
import gc
import itertools
import os
import shutil
import signal
import sys

import pytest
from hypothesis import settings

from reserve_opt.backends import choice, gpu
from tests import sharing
from tests.backends.clock import Clock
from tests.backends.host_cupy import HostCupy
from tests.support import ROOT, needs

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# These test the simulators themselves, or that separate processes agree.
SIMULATING_AFRESH = ("backends", "releases/simulate", "reserves/simulate", "studies/cluster")
# Slow tests that carry no marker in their own files.
SLOW = {
    "manual/test_pages.py::test_python_examples_run",
    "released/test_interface.py::test_files_keep_their_fields_in_order",
    "released/test_interface.py::test_studies_keep_their_keys_and_defaults",
    "released/test_interface.py::test_the_examples_of_its_manual_run",
    "released/test_interrupted_folders.py::test_the_comparison",
    "released/test_interrupted_folders.py::test_the_sweep",
    "released/test_underscored_hooks.py::test_in_a_run_and_a_comparison",
    "released/test_underscored_hooks.py::test_in_a_sweep_that_is_stopped_and_resumed",
}
# It holds the longest test by far, which must not start late.
FIRST_MODULE = ROOT / "tests" / "reserves" / "test_problem.py"


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, so the tests that press it would wait for ever.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # The workers of xdist inherit this. They fill the cores, so idle BLAS threads would only spin.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").partition("[")[0] in SLOW:
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Start each worker on its share of the slow tests, so that the workers end together.

    `--dist worksteal` gives each one an equal stretch of the list, and rebalances from the ends.
    """
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    if workers == 1:
        return
    slow = [item for item in items if item.get_closest_marker("slow")]
    slow.sort(key=lambda item: item.path != FIRST_MODULE)
    quick = iter([item for item in items if not item.get_closest_marker("slow")])
    modules = list(dict.fromkeys(item.path for item in slow))  # Each keeps its costly fixtures.
    ordered = []
    for worker in range(workers):
        stretch = (len(items) - len(ordered)) // (workers - worker)
        own = [item for item in slow if item.path in modules[worker::workers]]
        ordered += [*own, *itertools.islice(quick, max(stretch - len(own), 0))]
    items[:] = [*ordered, *quick]


def pytest_collection_finish():
    # The imported libraries hold many objects, all of which each full collection would visit.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _compiled_kernels(request):
    if place := getattr(request.config, "workerinput", None):
        # A broken kernel is left to fail its own tests, and not every test.
        with contextlib.suppress(Exception):
            sharing.compile_share(int(place["workerid"].removeprefix("gw")), place["workercount"])


@pytest.fixture(autouse=True)
def _shared_work(request, monkeypatch):
    """Spare a test the work that an earlier one has done, unless that work is its subject."""

    def lies_in(*folders):
        return any(request.path.is_relative_to(ROOT / "tests" / name) for name in folders)

    if request.node.get_closest_marker("afresh"):
        return
    sharing.skip_rendering(monkeypatch)
    if not lies_in(*SIMULATING_AFRESH):
        sharing.share_simulations(monkeypatch)
    if not lies_in("tracking"):
        sharing.share_databases(monkeypatch)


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
    """A function that puts its argument in CuPy's place. None stands for a missing CuPy.

    "auto" then times the back ends by the `clock` of a stand-in.
    """

    def forget():
        for remembered in (
            gpu._find_cuda,
            gpu._device,
            choice._cuda_fault,
            choice._has_working_card,
            choice._timed_batches,
        ):
            remembered.cache_clear()

    def install(cupy):
        if cupy and cupy.has_device:
            needs(shutil.which("g++"), "g++, to build the kernels for the host")
            cupy.clock = Clock(monkeypatch)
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
    if request.param == "gpu" and gpu.current_card().number is None:
        pytest.skip("needs CuPy and a CUDA device")
    return "cuda" if request.param in ("host", "gpu") else request.param
