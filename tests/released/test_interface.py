"""A program that was written against a release keeps working. More may be added, and none taken."""

import json
import runpy
from pathlib import Path
from unittest import mock

import pytest

from reserve_opt.problems import KINDS
from tests.released import survey

HERE = Path(__file__).parent
RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8")) for path in sorted(HERE.glob("*.json"))
}
EXAMPLES = sorted(HERE.glob("examples/*/*.py"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


def each_entry(section):
    pairs = [(version, key) for version, record in RELEASES.items() for key in record[section]]
    return pytest.mark.parametrize(("version", "key"), pairs)


@each_entry("names")
def test_a_name_takes_the_arguments_that_it_took(version, key):
    released = RELEASES[version]["names"][key]
    today = survey.arguments_of(survey.resolve(key))

    positional = [name for name, kind, _ in released if kind in POSITIONAL]
    assert [name for name, kind, _ in today if kind in POSITIONAL][: len(positional)] == positional

    defaults = {name: default for name, _, default in today}
    for name, _, default in released:
        assert name in defaults
        assert default in ("required", defaults[name]), f"the default of {name} has changed"

    def required(arguments):
        return {
            n for n, kind, default in arguments if default == "required" and kind not in VARIADIC
        }

    assert required(today) <= required(released)


@each_entry("commands")
def test_a_command_keeps_its_arguments_and_flags(version, key):
    released = RELEASES[version]["commands"][key]
    today = survey.command_of(key)
    assert len(today["arguments"]) >= len(released["arguments"])
    assert set(today["flags"]) >= set(released["flags"])


def assert_holds(today, released, where):
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in today, f"{where} has lost {key}"
            assert_holds(today[key], value, f"{where}.{key}")
    else:
        assert today == released, where


def test_studies_keep_their_keys_and_defaults(folder):
    today = survey.study_keys()
    for version, record in RELEASES.items():
        assert_holds(today, record["studies"], f"the studies of {version}")


def test_files_keep_their_fields_in_order(folder):
    today = survey.file_fields()
    for record in RELEASES.values():
        for name, fields in record["files"].items():
            assert name in today
            assert [field for field in today[name] if field in fields] == fields, name


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_examples_of_its_manual_run(example, folder, capsys):
    with mock.patch.dict(KINDS):
        runpy.run_path(str(example))
    assert capsys.readouterr().out
