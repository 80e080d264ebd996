"""A program that was written against a release keeps working. More may be added, and none taken."""

import json
import runpy
from pathlib import Path
from unittest import mock

import pytest

from reserve_opt.problems import KINDS
from tests.released import survey

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0.1.0.json").read_text(encoding="utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_name_takes_the_arguments_that_it_took(path):
    released = RELEASED["names"][path]
    today = survey.arguments_of(survey.resolve(path))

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


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(command):
    released = RELEASED["commands"][command]
    today = survey.command_of(command)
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
    assert_holds(survey.study_keys(), RELEASED["studies"], "studies")


def test_files_keep_their_fields_in_order(folder):
    today = survey.file_fields()
    for name, fields in RELEASED["files"].items():
        assert name in today
        assert [field for field in today[name] if field in fields] == fields, name


@pytest.mark.parametrize("example", sorted(HERE.glob("examples/*.py")), ids=lambda path: path.stem)
def test_the_examples_of_its_manual_run(example, folder, capsys):
    with mock.patch.dict(KINDS):
        runpy.run_path(str(example))
    assert capsys.readouterr().out
