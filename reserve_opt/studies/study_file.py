"""Reads a study file into a problem and an algorithm, and checks all of it before any search.

A user's file may leave keys out, and the caller may override some. The *resolved* study has every
key written out. A results folder keeps that one, and the functions named "saved" read it back.
"""

import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import set_up
from reserve_opt.algorithms.names import (
    algorithm_class,
    default_algorithm,
    default_settings,
    fitting_algorithms,
)
from reserve_opt.errors import InputError
from reserve_opt.files import read_text, require_format
from reserve_opt.problems.base import DesignProblem, check_initialized, study_keys
from reserve_opt.problems.inputs import Inputs, Table, read_tables, within, written
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.folders import STUDY, read_choices
from reserve_opt.toml_text import (
    MAX_STUDY_BYTES,
    check_nesting,
    parse_toml,
    read_toml,
    typos_behind,
)
from reserve_opt.validation import (
    Count,
    Parameters,
    Seed,
    keywords_of,
    settings_of,
    suggest,
    validated,
)

FORMAT = 1


class _Document(Parameters):
    """The keys that any study has. The rest are its question's tables."""

    format: Count = FORMAT
    name: str | None = None
    problem: Table
    algorithm: Table = Field(default_factory=dict)


class _Saved(Parameters):
    """The keys that any resolved study has."""

    name: str
    problem: Table
    algorithm: Table


class _Budget(Parameters):
    seed: Seed = 1
    max_evaluations: Count | None = None


@dataclass(frozen=True, kw_only=True)
class SavedStudy:
    """What a results folder keeps of a study.

    `resolved` is the study file with every default written out. It needs `copies` beside it, which
    are files or their contents. `readings` are digests of what was read from those files. A study
    that was made of Python objects has no `source` file. One that has run with a GPU has its
    `backend_choices`.
    """

    name: str
    resolved: Table
    copies: Mapping[str, Path | bytes] = field(default_factory=dict)
    readings: Mapping[str, str] = field(default_factory=dict)
    source: Path | None = None
    backend_choices: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Study(SavedStudy):
    """A study with the objects that solve it."""

    problem: DesignProblem
    algorithm: Algorithm
    seed: int
    max_evaluations: int | None


def load_study(path: Path, overrides: Mapping[str, Any]) -> Study:
    """Read a study file. `overrides` maps dotted keys, such as "model.sex_ratio", to values."""
    tables = read_toml(path, MAX_STUDY_BYTES)
    try:
        return _study_of(tables, path, overrides)
    except InputError as error:
        slips = typos_behind(str(error), read_text(path))
        raise InputError(" ".join([str(error), *slips])) from None


def _study_of(tables: Table, path: Path, overrides: Mapping[str, Any]) -> Study:
    for key, value in overrides.items():
        _override(tables, key, value)
    check_nesting(tables, f"{path}, with the keys that were set,")
    require_format(path, tables.get("format"), FORMAT)
    with within(f"{path}:"):
        common = {key: tables.pop(key) for key in _Document.model_fields if key in tables}
        document = _Document(**common)
        problem, inputs = _problem(dict(document.problem), tables, path.parent)
    with within(f"{path}: [algorithm]"):
        algorithm, budget, settings = _algorithm(dict(document.algorithm), problem)
    name = document.name or path.stem
    resolved = {"format": FORMAT, "name": name, **inputs.resolved, "algorithm": settings}
    return Study(
        name=name,
        problem=problem,
        algorithm=algorithm,
        seed=budget.seed,
        max_evaluations=budget.max_evaluations,
        resolved=resolved,
        copies=inputs.copies,
        readings=inputs.readings,
        source=path,
        backend_choices=read_choices(path),
    )


def reload_study(path: Path) -> Study:
    """Load the resolved study of a results folder."""
    tables = read_saved_study(path)
    return _study_of(tables, path, {"algorithm": without_masked_keys(tables["algorithm"])})


def without_masked_keys(saved: Table) -> Table:
    """Drop, with a warning, each key whose password was masked when the study was saved."""
    table = dict(saved)
    for key in [key for key, value in table.items() if "***" in str(value)]:
        message = f"The study goes on without {key} = {table.pop(key)}: no password is ever kept."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return table


def read_saved_study(path: Path) -> Table:
    """Return the tables of a resolved study. Only the keys that every study has are checked."""
    tables = read_toml(path)
    with within(f"{path} is damaged:"):
        _Saved(**{key: tables[key] for key in _Saved.model_fields if key in tables})
        validated("kind", tables["problem"].get("kind"), str)
    return tables


def saved_inputs(path: Path) -> Inputs:
    """Read the question's input tables of a resolved study, from the copies beside it."""
    tables = read_saved_study(path)
    question = KINDS.find(tables["problem"]["kind"])
    own = {name: table for name, table in tables.items() if name in question.TABLES}
    return read_tables(question, own, path.parent)


def saved_kind(directory: Path) -> str:
    """Return the kind of the study in a results folder."""
    return str(read_saved_study(directory / STUDY)["problem"]["kind"])


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split `table.key=value`. The value is TOML, or else plain text."""
    key, equals, text = assignment.partition("=")
    if not equals:
        raise InputError(f"{assignment} has no value: write it as key=value.")
    try:
        return key.strip(), parse_toml(f"value = {text}", key.strip())["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]"):  # A shell has taken the quotes.
            return key.strip(), [word.strip() for word in text[1:-1].split(",")]
        return key.strip(), text.strip()


def _override(tables: Table, dotted_key: str, value: Any) -> None:
    *parents, key = dotted_key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"{dotted_key} cannot be set: {parent} is a value, not a table.")
    tables[key] = value


def _problem(settings: Table, tables: Table, folder: Path) -> tuple[DesignProblem, Inputs]:
    """Build the question from `settings`, which is the table [problem], and the other tables."""
    keys = Inputs()
    with within("[problem]"):
        if "kind" not in settings:
            raise InputError(f"kind is missing. {suggest('', KINDS)}")
        kind = settings.pop("kind")
        question = KINDS.find(kind)
        values = keys.read_keys("problem", study_keys(question), settings, folder)
    for name in tables:
        if name not in question.TABLES:
            known = [*_Document.model_fields, *question.TABLES]
            raise InputError(f'{name} has no use where kind = "{kind}". {suggest(name, known)}')
    inputs = read_tables(question, tables, folder)
    try:
        problem = question(*inputs.arguments, **values)
        check_initialized(problem)
    except ValueError as error:  # Another package's question may raise this, as Python would.
        raise InputError(str(error)) from None

    # The question may have chosen a value for a key that was left out. That one is saved.
    given = keys.resolved["problem"]
    every = {
        key: given.get(key, vars(problem).get(key)) for key in study_keys(question).model_fields
    }
    inputs.resolved = {"problem": {"kind": kind, **written(every)}, **inputs.resolved}
    inputs.copies |= keys.copies
    return problem, inputs


def named_algorithm(name: str, settings: Mapping[str, Any]) -> Algorithm:
    kind = algorithm_class(name)
    keys = ["name", *_Budget.model_fields, *keywords_of(kind.__init__).model_fields]
    for key in (key for key in settings if key not in keys):
        raise InputError(f"{key} is not a key of {name}. {suggest(key, keys)}")
    return kind(**settings)


def _algorithm(settings: Table, problem: DesignProblem) -> tuple[Algorithm, _Budget, Table]:
    """Build the algorithm of the table [algorithm], and return that table resolved too."""
    budget = _Budget(**{key: settings.pop(key) for key in _Budget.model_fields if key in settings})
    name = settings.pop("name") if "name" in settings else None
    if name is None:
        name = default_algorithm(problem, budget.max_evaluations)
        settings = default_settings(name, problem) | settings
    algorithm = named_algorithm(name, settings)
    try:
        set_up(algorithm, problem, budget.seed, budget.max_evaluations)
    except InputError as error:
        fitting = fitting_algorithms(problem)
        remedy = "" if name in fitting else f" These fit: {', '.join(fitting)}."
        raise InputError(f"{error}{remedy}") from None
    return algorithm, budget, written({"name": name, **dict(budget), **settings_of(algorithm)})
