"""The algorithms that a user brings to a comparison: names, import paths, objects and functions."""

import functools
import pkgutil
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pymoo.core.algorithm import Algorithm

from reserve_opt.errors import InputError
from reserve_opt.files import without_password
from reserve_opt.problems.inputs import Table
from reserve_opt.studies.compare.problems import copy_of, labelled, unique_names
from reserve_opt.studies.objects import algorithm_table, fingerprint
from reserve_opt.studies.study_file import named_algorithm, parse_override

_SHARED_KEYS = {"name", "seed", "max_evaluations", "simple_starts"}


@dataclass(frozen=True)
class ComparedAlgorithm:
    """One of our algorithms, by `name` and `keys`, or the user's `own` object or function.

    `fingerprint` is a digest of the user's object. `repeat` counts the earlier mentions of the
    same text. A repeat gets other seeds, so that a user can check the tests for false alarms.
    """

    label: str
    name: str | None = None
    keys: Table = field(default_factory=dict)
    own: Any = None
    fingerprint: str | None = None
    repeat: int = 0


def algorithms_of(given: object) -> list[ComparedAlgorithm]:
    """Read the argument `algorithms` of `compare`, and give each a unique label."""
    is_one = isinstance(given, Algorithm) or _is_sampler(given) or callable(given)
    pairs = labelled("algorithms", [given] if is_one else given)
    algorithms = [_algorithm_of(*pair) for pair in pairs]
    labels = unique_names([each.label for each in algorithms])
    texts = [spec if label is None and isinstance(spec, str) else None for label, spec in pairs]
    return [
        replace(each, label=labels[place], repeat=texts[:place].count(text) if text else 0)
        for place, (each, text) in enumerate(zip(algorithms, texts, strict=True))
    ]


def algorithm_for(own: Any, seed: int) -> Algorithm:
    """Give a user's algorithm or sampler, or what their function makes, as a pymoo algorithm."""
    is_object = isinstance(own, Algorithm) or _is_sampler(own)
    made = own if is_object else own(seed)
    if _is_sampler(made):
        from reserve_opt.optuna.search import SamplerSearch, reseeded  # It loads Optuna.

        return SamplerSearch(reseeded(made, seed) if is_object else made)
    if not isinstance(made, Algorithm):
        raise InputError(
            f"The function gave {made!r}. It must return a pymoo algorithm or an Optuna sampler."
        )
    return made


def own_table(own: Any) -> Table:
    """Return the name and settings of a user's object. A function has only its name."""
    if isinstance(own, Algorithm) or _is_sampler(own):
        return algorithm_table(own)
    return {"name": _name_of(own)}


def _algorithm_of(label: str | None, given: Any) -> ComparedAlgorithm:
    if isinstance(given, str):
        name, *assignments = re.split(r":(?=\w+=)", given)
        keys = dict(map(parse_override, assignments))
        label = label or without_password(given)
        if shared := _SHARED_KEYS & set(keys):
            raise InputError(f"{name} cannot have its own {shared.pop()}: all share the study's.")
        if "." not in name and ":" not in name:
            named_algorithm(name, keys)
            return ComparedAlgorithm(label, name, keys)
        given = _with_keys(label, _imported(name), keys)
    elif isinstance(given, type):
        given = _with_keys(label or given.__name__, given, {})
    label = label or _name_of(given)
    if isinstance(given, Algorithm):
        given = copy_of(label, given)
    elif _is_sampler(given):
        from reserve_opt.optuna.search import copy_of_sampler  # It loads Optuna.

        given = copy_of(label, given, copy_of_sampler)
    elif not callable(given):
        raise InputError(
            f"{label} is {given!r}. Give the name of an algorithm, a pymoo algorithm, an Optuna "
            "sampler, or a function that makes one from a seed."
        )
    return ComparedAlgorithm(label, own=given, fingerprint=fingerprint(given))


def _imported(path: str) -> Any:
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # Last, so that no file there can pass for a library.
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # Importing runs the user's code, which can raise anything.
        raise InputError(
            f"{path} cannot be imported ({error!r}). Write it as package.module.Name, and install "
            "the package or keep its file in the working directory."
        ) from None


def _with_keys(label: str, target: Callable[..., Any], keys: Table) -> Any:
    """A class is made into an object now. A function gets its keys after the seed."""
    if not isinstance(target, type):
        return functools.partial(target, **keys) if keys and callable(target) else target
    try:
        return target(**keys)
    except Exception as error:
        raise InputError(f"{label} cannot be made ({error!r}). Check its keys.") from None


def _name_of(own: Any) -> str:
    name = getattr(getattr(own, "func", own), "__name__", type(own).__name__)
    return "function" if name == "<lambda>" else name


def _is_sampler(thing: object) -> bool:
    samplers = sys.modules.get("optuna.samplers")  # Whoever has a sampler has imported this.
    return samplers is not None and isinstance(thing, samplers.BaseSampler)
