"""Every export is in the reference, explains each argument, and has an example that runs."""

import doctest
import enum
import importlib
import inspect
import json
import re
import runpy
import shutil

import pytest

from tests.released.survey import MODULES, resolve
from tests.support import ROOT

PAGES = runpy.run_path(str(ROOT / "docs" / "site" / "reference.py"))["REFERENCE"]
# As "module:name", with the names of the public members.
EXPORTS = {
    ":".join(f"reserve_opt.{name}".rsplit(".", 1)): members
    for page in PAGES.values()
    for name, members in page.items()
}
MEMBERS = [f"{path}.{member}" for path, members in EXPORTS.items() for member in members]


def section(docstring, title):
    found = re.search(rf"(?m)^{title}:\n((?:    .*\n|\n)+)", f"{docstring}\n")
    return found[1] if found else ""


def explained(docstring, *titles):
    """The names that have an entry of some words under any of these titles."""
    text = "".join(section(docstring, title) for title in titles)
    return set(re.findall(r"(?m)^    \**(\w+): \S+ \S", text))


def arguments_of(thing):
    if inspect.isclass(thing) and issubclass(thing, BaseException | enum.Enum):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"} if callable(thing) else set()


def unexplained(thing):
    return arguments_of(thing) - explained(inspect.getdoc(thing), "Args", "Attributes")


def test_the_reference_holds_every_export_and_every_released_method():
    exported = {f"{m}:{name}" for m in MODULES for name in importlib.import_module(m).__all__}
    assert set(EXPORTS) == exported
    released = json.loads((ROOT / "tests" / "released" / "0.1.0.json").read_text(encoding="utf-8"))
    documented = {path.rpartition(".")[2] for path in MEMBERS}
    methods = [path for path, arguments in released["names"].items() if arguments[1:]]
    ours = [path for path in methods if path.rpartition(".")[0] in EXPORTS]
    ours = [path for path in ours if inspect.isroutine(resolve(path))]
    assert [path for path in ours if path.rpartition(".")[2] not in documented] == []


@pytest.mark.parametrize("path", [*EXPORTS, *MEMBERS])
def test_every_argument_is_explained(path):
    thing = resolve(path)
    docstring = inspect.getdoc(thing)
    assert docstring
    assert unexplained(thing) == set()
    assert explained(docstring, "Args") <= arguments_of(thing)
    is_function = callable(thing) and inspect.isroutine(thing)
    if is_function and inspect.signature(thing).return_annotation is not None:
        assert section(docstring, "Returns")


def test_an_argument_that_is_left_out_is_noticed():
    def sample(first, second):
        """Do something.

        Args:
            first: Comes before the other.
        """

    assert unexplained(sample) == {"second"}


@pytest.mark.parametrize("name", ["run_study", "compare", "sweep", "resume"])
def test_every_option_of_a_study_is_named(name):
    from reserve_opt.studies.study_folder import Options

    docstring = inspect.getdoc(resolve(f"reserve_opt:{name}"))
    assert [key for key in Options.__annotations__ if key not in docstring] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
@pytest.mark.parametrize("path", EXPORTS)
def test_the_example_runs_and_prints_what_it_shows(path, folder):
    shutil.copytree(ROOT / "problems", "problems")
    example = doctest.DocTestParser().get_doctest(resolve(path).__doc__, {}, path, None, None)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(example, out=report.append)
    assert attempted > 1
    assert not failed, "".join(report)
