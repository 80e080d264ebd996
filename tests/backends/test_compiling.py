"""An installed copy notices an upgrade, and needs no cache."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from reserve_opt.backends.compiling import sources_of
from tests.support import ROOT

PACKAGE = ROOT / "reserve_opt"
SCRIPT = """
import json
import reserve_opt as ro
from reserve_opt.backends.verdicts import statuses
from reserve_opt.releases.simulate import reference

model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04, habitat_cells=60)
profile = model.cluster([20], 0.4)
status = statuses(reference.run(model, profile, profile, 1e4)[:, 0])[0]
kernels = [each for each in vars(reference).values() if hasattr(each, "stats")]
print(json.dumps([status, sum(len(each.stats.cache_misses) for each in kernels), ro.__file__]))
"""


@pytest.fixture
def copy(folder):
    shutil.copytree(PACKAGE, "site/reserve_opt", ignore=shutil.ignore_patterns("__pycache__"))
    return folder / "site" / "reserve_opt"


def python(copy, *arguments, **variables):
    kept = {k: v for k, v in os.environ.items() if not re.match("NUMBA_CACHE|XDG_|MPLCONFIG", k)}
    environment = kept | {"PYTHONPATH": str(copy.parent)} | variables
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_change_to_an_inlined_function_arrives_and_nothing_else_compiles_twice(copy):
    status, compilations, origin = python(copy, "-c", SCRIPT)
    assert (status, origin) == ("persists", str(copy / "__init__.py"))
    assert compilations > 0
    assert python(copy, "-c", SCRIPT)[:2] == ["persists", 0]
    before = set(copy.rglob("reference.*.nbi"))

    verdict = copy / "releases" / "simulate" / "verdict.py"
    verdict.write_text(
        verdict.read_text().replace("PERSISTS, UNDECIDED\n", "UNDECIDED\nPERSISTS = EXTINCT\n")
    )
    assert python(copy, "-c", SCRIPT)[0] == "extinct"
    assert before
    assert not before & set(copy.rglob("*.nbi"))

    for index in copy.rglob("*.nbi"):
        index.write_bytes(b"damaged")
    assert python(copy, "-c", SCRIPT)[0] == "extinct"


@pytest.mark.slow
def test_a_study_runs_where_no_cache_can_be_written(copy, folder):
    # Permissions do not stop root, but a file in a folder's place stops anyone.
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (folder / "home").touch()
    study = ROOT / "problems" / "cluster-sizes.toml"
    result = python(copy, "-m", "reserve_opt", "run", study, "--json", HOME=str(folder / "home"))
    assert (result["status"], bool(result["mlflow_run_id"])) == ("complete", True)
    assert (folder / result["directory"] / "front.png").exists()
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
