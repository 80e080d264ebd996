"""An installed copy notices an upgrade, and needs no cache."""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import reserve_opt as ro
from reserve_opt.backends import compiling
from reserve_opt.backends.compiling import sources_of
from reserve_opt.tracking import store
from tests.support import ROOT, SKEWED, release_clusters

PACKAGE = ROOT / "reserve_opt"
KERNEL = """
from reserve_opt.backends.compiling import compiled
from reserve_opt.toy_part import part

@compiled()
def kernel():
    return part()
"""
PART = """
from reserve_opt.backends.compiling import compiled

@compiled(inline="always")
def part():
    return {}
"""
COUNT_COMPILATIONS = """
import gc
from numba.core.dispatcher import Dispatcher
import reserve_opt as ro

model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
ro.simulate_release(model, *[model.cluster([20], 0.4)] * 2, backend="reference")
stats = [each.stats for each in gc.get_objects() if type(each) in Dispatcher.__subclasses__()]
print([sum(len(each.cache_hits) for each in stats), sum(len(each.cache_misses) for each in stats)])
"""
# Numba seeks a folder for its cache as a kernel is defined, so all kernels are imported.
RUN_A_STUDY = """
import importlib, json, sys
import reserve_opt as ro
from reserve_opt.toy_kernel import kernel

for module in sys.argv[1:]:
    importlib.import_module(module)

class Seesaw(ro.DesignProblem):
    SPACE = ro.Box([0], [1], names=["x"])
    OBJECTIVES = {"left": "minimize", "right": "minimize"}

    def score(self, X):
        return {"left": X[:, 0], "right": kernel() - X[:, 0]}

result = ro.solve(Seesaw(), max_evaluations=200, tracking=True, out="out")
print(json.dumps([bool(result.front), bool(result.mlflow_run_id), ro.__file__]))
"""


def add_toy_kernel(package):
    (package / "toy_kernel.py").write_text(KERNEL)
    (package / "toy_part.py").write_text(PART.format(1))


def python(*arguments, **options):
    command = [sys.executable, "-c", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def run_toy_kernel(tmp_path, monkeypatch):
    """Imports a toy kernel as a new process would. Gives its value, and whether it was compiled."""
    add_toy_kernel(tmp_path)
    monkeypatch.setattr(ro, "__path__", [*ro.__path__, str(tmp_path)])
    monkeypatch.setattr(compiling, "_PACKAGE", tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for cached in (sources_of, compiling._imports, compiling._digest):
            cached.cache_clear()
        for name in ("toy_kernel", "toy_part"):
            sys.modules.pop(f"reserve_opt.{name}", None)
            vars(ro).pop(name, None)

    def run():
        forget()
        kernel = importlib.import_module("reserve_opt.toy_kernel").kernel
        return kernel(), bool(kernel.stats.cache_misses)

    yield run
    forget()


def test_a_change_to_an_inlined_function_arrives_and_a_damaged_cache_does_no_harm(
    run_toy_kernel, tmp_path
):
    assert run_toy_kernel() == (1, True)
    assert run_toy_kernel() == (1, False)
    before = set(tmp_path.rglob("*.nbi"))

    (tmp_path / "toy_part.py").write_text(PART.format(2))
    assert run_toy_kernel() == (2, True)
    assert before
    assert not before & set(tmp_path.rglob("*.nbi"))

    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"damaged")
    assert run_toy_kernel() == (2, True)


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    release_clusters(SKEWED, [20], backend="reference")
    loaded, compiled = python(COUNT_COMPILATIONS, cwd=ROOT)
    assert loaded > 0
    assert compiled == 0


@pytest.mark.slow
def test_a_study_runs_where_no_cache_can_be_written(folder):
    copy = folder / "site" / "reserve_opt"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    add_toy_kernel(copy)
    # Permissions do not stop root, but a file in a folder's place stops anyone.
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (folder / "home").touch()
    # The empty store lies in the working folder, and a copy of one spares its slow migrations.
    store.ensure(folder / store.FOLDER / store.DATABASE, seconds=60)
    kernels = [
        ".".join(path.relative_to(copy.parent).with_suffix("").parts)
        for path in copy.rglob("*.py")
        if "@compiled" in path.read_text(encoding="utf-8")
    ]
    kept = {k: v for k, v in os.environ.items() if not re.match("NUMBA_CACHE|XDG_|MPLCONFIG", k)}
    environment = kept | {"PYTHONPATH": str(copy.parent), "HOME": str(folder / "home")}
    assert python(RUN_A_STUDY, *kernels, env=environment) == [True, True, str(copy / "__init__.py")]
    assert (folder / "out" / "front.png").exists()
    assert not any(folder.rglob("*.nbi"))


def test_a_kernel_is_keyed_by_all_that_it_imports_and_no_more():
    sources = sources_of(PACKAGE / "reserves" / "simulate" / "cpu.py")
    names = {path.relative_to(PACKAGE).as_posix() for path in sources}
    assert {"backends/lanes.py", "reserves/simulate/scheme.py", "reserves/model.py"} <= names
    assert not any(name.startswith(("releases", "cli")) for name in names)


def test_no_kernel_goes_round_that_cache():
    texts = {path.name: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert [name for name, text in texts.items() if re.search(r"njit|cache=True", text)] == [
        "compiling.py"
    ]
