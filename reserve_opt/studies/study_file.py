"""Reads a study file, and checks all of it before any search."""

import contextlib
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymoo.core.algorithm import Algorithm

from reserve_opt.errors import InputError
from reserve_opt.files.text import read_toml, require_format, without_password
from reserve_opt.problems import KINDS
from reserve_opt.problems.base import DesignProblem
from reserve_opt.studies.algorithms import algorithm_class, default_algorithm, fitting_algorithms
from reserve_opt.studies.landscape_table import LandscapeTable, read_landscape
from reserve_opt.studies.search import set_up
from reserve_opt.validation import (
    Count,
    Parameters,
    Seed,
    choose,
    keywords_of,
    settings_of,
    suggest,
)

FORMAT = 1

Table = dict[str, Any]


class _Document(Parameters):
    format: Count = FORMAT
    name: str | None = None
    problem: Table
    model: Table = {}  # noqa: RUF012
    landscape: Table | None = None
    ensemble: tuple[Table, ...] = ()
    algorithm: Table = {}  # noqa: RUF012


class _Member(Parameters):
    model: Table = {}  # noqa: RUF012
    landscape: Table = {}  # noqa: RUF012


class _Budget(Parameters):
    seed: Seed = 1
    max_evaluations: Count | None = None


@dataclass(frozen=True)
class Study:
    """`resolved` is the study file with every default written out. It needs `copies` beside it."""

    name: str
    problem: DesignProblem
    algorithm: Algorithm
    seed: int
    max_evaluations: int | None
    resolved: Table
    copies: Mapping[str, Path]


def load_study(path: Path, overrides: Mapping[str, Any]) -> Study:
    """`overrides` maps dotted keys, such as "model.sex_ratio", to values."""
    tables = read_toml(path)
    copies: dict[str, Path] = {}
    for key, value in overrides.items():
        _override(tables, key, value)
    require_format(path, tables.get("format"), FORMAT)
    with _within(f"{path}:"):
        document = _Document(**tables)
        problem, resolved = _problem(document, path.parent, copies)
    with _within(f"{path}: [algorithm]"):
        algorithm, budget, resolved["algorithm"] = _algorithm(dict(document.algorithm), problem)
    name = document.name or path.stem
    resolved = {"format": FORMAT, "name": name, **resolved}
    return Study(name, problem, algorithm, budget.seed, budget.max_evaluations, resolved, copies)


def reload_study(path: Path, algorithm: Table | None = None) -> Study:
    """The resolved study of a results folder, with another resolved algorithm if one is given."""
    table = dict(algorithm or read_toml(path)["algorithm"])
    for key in [key for key, value in table.items() if "***" in str(value)]:
        message = f"The study goes on without {key} = {table.pop(key)}: no password is ever kept."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return load_study(path, {"algorithm": table})


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split `table.key=value`. The value is TOML, or else plain text."""
    key, equals, text = assignment.partition("=")
    if not equals:
        raise InputError(f"{assignment} has no value: write it as key=value.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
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


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where in the study each line of an error belongs."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{place} {line}" for line in str(error).split("\n"))) from None


def _problem(
    document: _Document, folder: Path, copies: dict[str, Path]
) -> tuple[DesignProblem, Table]:
    settings = dict(document.problem)
    with _within("[problem]"):
        if "kind" not in settings:
            raise InputError(f"kind is missing. {suggest('', KINDS)}")
        kind = choose("kind", settings.pop("kind"), KINDS)
        keywords_of(KINDS[kind].__init__)(**settings)
    with _within("[model]"):
        inputs: list[Any] = [KINDS[kind].MODEL(**document.model)]
    resolved: Table = {"model": dict(inputs[0])}
    if KINDS[kind].HAS_LANDSCAPE:
        with _within("[landscape]"):
            read = read_landscape(document.landscape or {}, folder, "landscape")
        copies |= read.copies
        members = [
            _member(document, n, inputs[0], read, folder, copies)
            for n in range(len(document.ensemble))
        ]
        inputs += [read.landscape, [scenario for scenario, _ in members]]
        resolved["landscape"] = read.resolved
        if members:
            resolved["ensemble"] = [table for _, table in members]
    elif document.landscape is not None or document.ensemble:
        table = "[[ensemble]]" if document.ensemble else "[landscape]"
        raise InputError(f'{table} has no use where kind = "{kind}": remove it.')
    problem = KINDS[kind](*inputs, **settings)
    return problem, {"problem": {"kind": kind, **_written(settings_of(problem))}, **resolved}


def _member(
    document: _Document,
    index: int,
    model: Parameters,
    base: LandscapeTable,
    folder: Path,
    copies: dict[str, Path],
) -> tuple[tuple[Any, Any], Table]:
    """A member of the ensemble is the study's model and landscape, with its own keys changed."""
    with _within(f"[[ensemble]] {index + 1}:"):
        member = _Member(**document.ensemble[index])
        resolved: Table = {"model": member.model}
        if member.landscape:
            table = {**(document.landscape or {}), **member.landscape}
            base = read_landscape(table, folder, f"landscape-{index + 1}")
            resolved["landscape"] = base.resolved
            copies |= base.copies
        return (model.replace(**member.model), base.landscape), resolved


def _algorithm(settings: Table, problem: DesignProblem) -> tuple[Algorithm, _Budget, Table]:
    budget = _Budget(**{key: settings.pop(key) for key in _Budget.model_fields if key in settings})
    name = settings.pop("name") if "name" in settings else None
    name = default_algorithm(problem, budget.max_evaluations) if name is None else name
    kind = algorithm_class(name)
    keys = ["name", *_Budget.model_fields, *keywords_of(kind.__init__).model_fields]
    for key in (key for key in settings if key not in keys):
        raise InputError(f"{key} is not a key of {name}. {suggest(key, keys)}")
    algorithm = kind(**settings)
    try:
        set_up(algorithm, problem, budget.seed, budget.max_evaluations)
    except InputError as error:
        fitting = fitting_algorithms(problem)
        remedy = "" if name in fitting else f" These fit: {', '.join(fitting)}."
        raise InputError(f"{error}{remedy}") from None
    return algorithm, budget, _written({"name": name, **dict(budget), **settings_of(algorithm)})


def _written(settings: Mapping[str, Any]) -> Table:
    """TOML has no null: leaving a key out says the same. A URL's password is never kept."""
    return {
        key: without_password(value) if isinstance(value, str) else value
        for key, value in settings.items()
        if value is not None
    }
