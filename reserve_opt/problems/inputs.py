"""Turns the tables of a study file into the arguments of a question, and writes its template.

Each table is checked against the signature of a class. A study is also *resolved*: written out
again with every default, beside copies of the files that it names, so that it can be repeated.
"""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, cast

from pydantic_core import PydanticSerializationError, to_jsonable_python

from reserve_opt.errors import InputError
from reserve_opt.files import require_file, without_password
from reserve_opt.maps.side_files import files_as
from reserve_opt.problems.base import DesignProblem, study_keys
from reserve_opt.validation import Parameters, Tentative, schema_of

Table: TypeAlias = dict[str, Any]


@dataclass
class Inputs:
    """What the tables of a study file were turned into.

    `arguments` are the first arguments of the question's `__init__`. `resolved` is the tables with
    every default written out. `copies` maps a name in the results folder to each file that must be
    saved there, so that `resolved` gives the same arguments again. `readings` are hashes of the
    values read from those files, against which a resumed study is checked. `was_misread` says that
    version 0.1.0 took other values from the same files.
    """

    arguments: list[Any] = field(default_factory=list)
    resolved: Table = field(default_factory=dict)
    copies: dict[str, Path] = field(default_factory=dict)
    readings: dict[str, str] = field(default_factory=dict)
    was_misread: bool = False

    def keep(self, path: Path, stem: str) -> str:
        """Have a file saved with the results, with its side files. Returns the copy's name."""
        self.copies |= files_as(path, stem)
        return stem + path.suffix

    def read_table(self, name: str, kind: type, table: Any, folder: Path) -> None:
        """Add the argument that a class makes of a table, whose keys are that class's arguments."""
        with within(f"[{name}]"):
            values = self.read_keys(name, schema_of(kind), table, folder)
            try:
                self.arguments.append(kind(**values))
            except (ValueError, OSError) as error:  # The user's own class checks and reads too.
                raise InputError(str(error)) from None

    def read_keys(self, name: str, schema: type[Parameters], table: Any, folder: Path) -> Table:
        """Check a table, and return its values. A `Path` among them is relative to `folder`."""
        if not isinstance(table, dict):
            raise InputError(f"{name} = {table!r} is not allowed: write it as a table of keys.")
        values = {}
        self.resolved[name] = {}
        for key, value in schema(**table):
            value, saved = self._with_files(value, f"{name}/{key}", folder)
            if key in table or value is not saved:
                values[key] = value
            if not isinstance(saved, Tentative):
                self.resolved[name] |= written({key: saved})
        return values

    def _with_files(self, value: Any, copy: str, folder: Path) -> tuple[Any, Any]:
        """Return a value twice: as the question gets it, and as the saved study holds it."""
        if isinstance(value, list | tuple) and any(isinstance(item, Path) for item in value):
            pairs = [self._with_files(v, f"{copy}-{n}", folder) for n, v in enumerate(value, 1)]
            return type(value)(found for found, _ in pairs), [saved for _, saved in pairs]
        if not isinstance(value, Path):
            return value, value
        path = folder / value
        require_file(path)
        return path, self.keep(path, copy)


def read_tables(question: type[DesignProblem], tables: Table, folder: Path) -> Inputs:
    """Make the first arguments of `__init__` from the tables of a study file in `folder`.

    A question whose tables depend on each other does so itself, in a class method of this name.
    """
    if own := getattr(question, "read_tables", None):
        return cast(Inputs, own(tables, folder))
    inputs = Inputs()
    for name, kind in question.TABLES.items():
        inputs.read_table(name, kind, tables.get(name, {}), folder)
    return inputs


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the study each line of an error belongs."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{place} {line}" for line in str(error).split("\n"))) from None


def written(settings: Mapping[str, Any]) -> Table:
    """Return the settings as a study file holds them.

    TOML has no null and no objects, and leaving such a default out says the same. The password
    of a URL is never kept.
    """
    table = {}
    for key, value in settings.items():
        if isinstance(value, str):
            table[key] = without_password(value)
        elif value is not None:
            with contextlib.suppress(PydanticSerializationError):
                table[key] = to_jsonable_python(value, exclude_none=True)
    return table


def study_template(question: type[DesignProblem], kind: str) -> str:
    """The study file that `reserve-opt init` writes: the `TEMPLATE`, or else a list of all keys."""
    if question.TEMPLATE is not None:  # A subclass inherits it, so the kind in it is replaced.
        line = _assignment("kind", kind)
        return re.sub(r'(?m)^kind = "[^"]*"', lambda _: line, question.TEMPLATE, count=1)
    schemas = {name: schema_of(table) for name, table in question.TABLES.items()}
    lines = [
        "# Solve this study with: reserve-opt run THIS_FILE",
        "# A key behind a # shows its default.",
    ]
    for name, schema in {"problem": study_keys(question), **schemas}.items():
        lines += ["", f"[{name}]"]
        if name == "problem":
            lines.append(_assignment("kind", kind))
        for key, about in schema.model_fields.items():
            if about.is_required():
                lines.append(f"# Give {key} a value here: it has no default.")
            elif default := written({key: about.default}):
                lines.append(f"# {_assignment(key, default[key])}")
    return "\n".join([*lines, "", "[algorithm]", "# seed = 1", ""])


def _assignment(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{key} = {{{', '.join(_assignment(*item) for item in value.items())}}}"
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"
