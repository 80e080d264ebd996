"""Describes problems and algorithms that were given as Python objects, and not in a study file.

`saved_study` and `algorithm_table` write their settings as a study's tables, for the results folder
and MLflow. `fingerprint` hashes an object, so that a comparison that is called again can tell
whether it has been given the same one. Folders keep those hashes, so a hash must not depend on the
insides of our classes: they count only by the arguments of their constructors.
"""

import dis
import functools
import hashlib
import inspect
import io
import json
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

import reserve_opt
from reserve_opt.algorithms.names import name_of
from reserve_opt.files import without_password
from reserve_opt.maps.rasters import read_grid
from reserve_opt.problems.any_problem import directions_of
from reserve_opt.problems.base import DesignProblem, study_keys
from reserve_opt.problems.inputs import Table
from reserve_opt.problems.kinds import KINDS
from reserve_opt.problems.overrides import is_ours
from reserve_opt.results.folders import STUDY
from reserve_opt.studies.study_file import FORMAT, SavedStudy, read_saved_study
from reserve_opt.validation import schema_of, settings_of

RECIPE = "2-"  # Begins every fingerprint. Those of version 0.2.0 have no such mark.

_SCALARS = (bool, int, float, str)
_LONGEST_LIST = 50
_DIGEST_DEPTH = 6  # Of nested objects. It also ends cycles.
_LIBRARIES = ("builtins", "abc", "numpy", "optuna", "pydantic", "pymoo", "reserve_opt", "scipy")
# What a run or a cache leaves on an object, and what is set anew for each run.
_NO_SETTINGS = (
    *("archive", "cache", "callback", "data", "display", "evaluator", "history", "is_initialized"),
    *("memory", "output", "return_least_infeasible", "save_history", "seed", "_seed", "verbose"),
    *("termination", "elementwise_func", "elementwise_runner", "requires_kwargs", "strict"),
)


def saved_study(problem: Problem, name: str, algorithm: Table) -> SavedStudy:
    """Return a record of the settings, which is a valid study file if one can hold them all."""
    kind = KINDS.name_of(type(problem)) or type(problem).__name__
    if not isinstance(problem, DesignProblem):
        keys = {"objectives": list(directions_of(problem)), **_plain_settings(problem)}
        tables = {"problem": {**keys, "kind": kind}}
        copies: dict[str, bytes] = {}
    else:
        tables, copies = _tables_of(problem)
        tables["problem"] = {"kind": kind} | tables["problem"] | {"kind": kind}
    resolved = {"format": FORMAT, "name": name, **tables, "algorithm": algorithm}
    return SavedStudy(name=name, resolved=resolved, copies=copies)


def algorithm_table(algorithm: object) -> Table:
    """Return the name and settings of an algorithm or a sampler."""
    if isinstance(algorithm, Algorithm) and (name := name_of(algorithm)):
        return {"name": name, **_as_keys(settings_of(algorithm))}
    settings = _plain_settings(algorithm)
    settings.pop("name", None)
    return {"name": type(algorithm).__name__, **settings}


def fingerprint(thing: object) -> str:
    """Return a hash of an object's settings, and of the bytecode that its user wrote."""
    return RECIPE + _digest(thing, by_arguments=True)


def has_fingerprint(thing: object, stored: str, record: Path | Table) -> bool:
    """Whether this is the object of which a folder has stored the fingerprint.

    Version 0.2.0 hashed all attributes of our classes, and those may have changed since. So an
    object of our own class is also compared with one that is rebuilt from its `record`: a problem's
    folder, or an algorithm's table. No record holds a user's code, so there only the hash can tell.
    """
    now = fingerprint(thing)
    if stored.startswith(RECIPE):
        return stored == now
    if stored in (now.removeprefix(RECIPE), _digest(thing, by_arguments=False)):
        return True
    try:
        return is_ours(type(thing)) and fingerprint(_rebuilt(thing, record)) == now
    except (TypeError, ValueError):  # The record could not hold some argument, such as a function.
        return False


def _rebuilt(thing: Any, record: Path | Table) -> object:
    """Invert `saved_study` or `algorithm_table`. The class is that of `thing`, and not imported."""
    kind = type(thing)
    if not isinstance(record, Path):
        return kind(**{key: record[key] for key in settings_of(thing) if key in record})
    tables = read_saved_study(record / STUDY)
    if tables["problem"].pop("kind") != KINDS.name_of(kind):
        return None
    inputs = [
        table(
            **{k: read_grid(record / v) if v == f"{name}/{k}.npy" else v for k, v in keys.items()}
        )
        for name, table in kind.TABLES.items()
        if (keys := tables.get(name))
    ]
    return kind(*inputs, **dict(study_keys(kind)(**tables["problem"])))


def _digest(thing: object, by_arguments: bool) -> str:
    outline = _outline(thing, _DIGEST_DEPTH, True, by_arguments)
    return hashlib.sha256(json.dumps(outline).encode()).hexdigest()[:16]


def _tables_of(problem: DesignProblem) -> tuple[dict[str, Table], dict[str, bytes]]:
    """Return a question's tables, and its arrays as the contents of .npy files by their names."""
    keys = {key: getattr(problem, key, None) for key in study_keys(type(problem)).model_fields}
    given = {"problem": keys}
    for name, kind in problem.TABLES.items():
        if (value := getattr(problem, name, None)) is None or isinstance(value, tuple):
            # No study file can say this, so the record must not pass for one.
            given["problem"] |= {} if value == () else {name: "given in Python"}
        else:
            given[name] = {key: getattr(value, key, None) for key in schema_of(kind).model_fields}
    copies: dict[str, bytes] = {}
    for name, table in given.items():
        for key, value in table.items():
            if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biuf":
                np.save(data := io.BytesIO(), value)
                table[key] = path = f"{name}/{key}.npy"
                copies[path] = data.getvalue()
    return {name: _as_keys(table) for name, table in given.items()}, copies


def _plain_settings(thing: object) -> Table:
    """Return its attributes. An operator or another object is given by the name of its class."""
    settings = {key.lstrip("_"): value for key, value in _settings(thing, True).items()}
    return _as_keys({key: value for key, value in settings.items() if key.isidentifier()})


def _as_keys(settings: Mapping[str, Any]) -> Table:
    return {key: _as_value(value) for key, value in settings.items() if value is not None}


def _as_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | Path):
        return without_password(str(value))
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, list | tuple):
        is_plain = len(value) <= _LONGEST_LIST and all(isinstance(v, _SCALARS) for v in value)
        return list(map(_as_value, value)) if is_plain else f"{len(value)} items"
    return getattr(value, "__name__", type(value).__name__)


def _attributes(thing: object, with_private: bool) -> dict[str, Any]:
    return {
        key: value
        for key, value in getattr(thing, "__dict__", {}).items()
        if key not in _NO_SETTINGS
        and (with_private or key[0] != "_")
        and not isinstance(getattr(type(thing), key, None), functools.cached_property)
    }


def _settings(thing: object, with_private: bool) -> dict[str, Any]:
    """Return its attributes, with our constructor's arguments in place of those that we assign."""
    attributes = _attributes(thing, with_private)
    if not (ours := list(filter(is_ours, type(thing).__mro__))):
        return attributes
    parameters = inspect.signature(ours[0]).parameters.values()
    keys = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if isinstance(thing, DesignProblem):
        keys += ["directions", "signs"]  # They follow from a class attribute.
    if not all(hasattr(thing, key) for key in keys):
        return attributes
    others = (kind for kind in type(thing).__mro__ if kind not in ours)
    insides = set().union(*map(_assigned_names, ours)).difference(*map(_assigned_names, others))
    arguments = {key: getattr(thing, key) for key in keys if key not in _NO_SETTINGS}
    return {key: value for key, value in attributes.items() if key not in insides} | arguments


@functools.lru_cache(64)
def _assigned_names(kind: type) -> set[str]:
    """Return the names that a class's methods assign, as `self.name = …` or as keywords."""
    names: set[Any] = set()
    for method in filter(inspect.isfunction, vars(kind).values()):
        code = inspect.unwrap(method).__code__
        names.update(op.argval for op in dis.get_instructions(code) if op.opname == "STORE_ATTR")
        # Our frozen classes assign with `vars(self).update(name=…)`.
        names.update(*(each for each in code.co_consts if isinstance(each, tuple)))
    return names


def _outline(thing: Any, depth: int, with_private: bool, by_arguments: bool) -> Any:
    """Return plain data that is the same in every process. A question's caches are left out."""
    if thing is None or isinstance(thing, _SCALARS):
        return thing
    if isinstance(thing, np.ndarray | np.generic) and thing.dtype != object:
        return [thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
    if not depth:
        return None
    with_private &= not isinstance(thing, DesignProblem)

    def inner(part: Any) -> Any:
        return _outline(part, depth - 1, with_private, by_arguments)

    if isinstance(thing, Mapping):
        return [[inner(key), inner(value)] for key, value in thing.items()]
    if isinstance(thing, list | tuple):
        return list(map(inner, thing))
    if isinstance(thing, functools.partial):
        return inner([thing.func, thing.args, thing.keywords])
    if isinstance(thing, type | types.FunctionType):
        return None if by_arguments and _is_internal(thing) else _code_outline(thing)
    code = _code_outline(type(thing))
    if by_arguments and _is_internal(type(thing)):
        code = name_of(thing) if isinstance(thing, Algorithm) else None
    settings = (_settings if by_arguments else _attributes)(thing, with_private)
    if isinstance(thing, DesignProblem):  # Its maps may lie in private attributes.
        _, files = _tables_of(thing)
        settings["files"] = sorted(hashlib.sha256(data).hexdigest() for data in files.values())
    return [code, [[key, inner(settings[key])] for key in sorted(settings)]]


def _is_internal(thing: type | types.FunctionType) -> bool:
    """Whether a class or function is ours and is not exported, so that its name may change."""
    return _package(thing) == "reserve_opt" and thing.__name__ not in reserve_opt.__all__


def _code_outline(thing: type | types.FunctionType) -> Any:
    if isinstance(thing, type):
        own = [kind for kind in thing.__mro__ if _package(kind) not in _LIBRARIES]
        members = [value for kind in own for value in vars(kind).values()]
        functions = [each for each in members if isinstance(each, types.FunctionType)]
        return [thing.__name__, *map(_code_outline, functions)]
    if _package(thing) in _LIBRARIES:
        return thing.__name__
    held = [cell.cell_contents for cell in thing.__closure__ or () if cell != types.CellType()]
    given = [*held, *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
    return [_bytecode(thing.__code__), [each for each in given if isinstance(each, _SCALARS)]]


def _bytecode(code: types.CodeType) -> Any:
    nested = [_bytecode(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    # Tuples hold the names of keywords. A set is left out, since its order differs by process.
    constants = [repr(each) for each in code.co_consts if isinstance(each, (*_SCALARS, tuple))]
    return [code.co_code.hex(), code.co_names, constants, nested]


def _package(thing: type | types.FunctionType) -> str:
    return (thing.__module__ or "").partition(".")[0]
