"""Checks arguments and the keys of study files with pydantic, and words the errors for users.

A rule is an annotation, such as `Positive`. `Parameters` applies the rules to a class's fields, and
`checked` to a function's keywords. Both raise `InputError`, with the value and a remedy.
"""

import difflib
import functools
import inspect
import itertools
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Annotated, Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
)

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError


def _refuse_booleans(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("it must be a number")
    return value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_booleans)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_refuse_booleans)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_refuse_booleans)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_refuse_booleans)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_booleans)]
Seed = Annotated[int, Field(ge=0, lt=2**32), BeforeValidator(_refuse_booleans)]

Function = TypeVar("Function", bound=Callable[..., Any])


class Tentative(int):
    """An integer default that `isinstance` can tell from the same number given by the user."""


class Parameters(BaseModel):
    """Validated, immutable and printable keyword arguments."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            keys = type(self).model_fields
            raise InputError("\n".join(_explain(fault, keys) for fault in error.errors())) from None

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed. It is checked as a new one would be.

        Args:
            **changes: The new values, by name.

        Returns:
            The copy. The original stays as it is.
        """
        return type(self)(**{**dict(self), **changes})

    def __str__(self) -> str:
        return repr(self)


def checked(function: Function) -> Function:
    """Validate a function's keyword-only arguments against their annotations."""
    schema = keywords_of(function)
    others = set(inspect.signature(function).parameters) - set(schema.model_fields)

    @functools.wraps(function)
    def validating(*args: Any, **keywords: Any) -> Any:
        rest = {key: keywords.pop(key) for key in others & set(keywords)}
        return function(*args, **rest, **dict(schema(**keywords)))

    return cast(Function, validating)


@functools.cache
def keywords_of(function: Callable[..., Any]) -> type[Parameters]:
    """Return the schema of a function's keyword-only arguments, which are also a study's keys."""
    return _schema(each for each in _arguments(function) if each.kind is each.KEYWORD_ONLY)


@functools.cache
def schema_of(function: Callable[..., Any], skip: int = 0) -> type[Parameters]:
    """Return the schema of the named arguments of a function or class, after the first `skip`."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return _schema(each for each in _arguments(function)[skip:] if each.kind in named)


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # An annotation names something that only a type checker imports.
        signature = inspect.signature(function)
    return list(signature.parameters.values())


def _schema(arguments: Iterable[inspect.Parameter]) -> type[Parameters]:
    fields: dict[str, Any] = {}
    for argument in arguments:
        rule = argument.annotation
        if rule is argument.empty or isinstance(rule, str):
            rule = Any
        is_required = argument.default is argument.empty
        fields[argument.name] = (rule, ... if is_required else argument.default)
    return create_model("Keywords", __base__=Parameters, **fields)


def settings_of(instance: Any) -> Mapping[str, Any]:
    """Return the keyword arguments of an object that keeps each under its own name."""
    keys = keywords_of(type(instance).__init__).model_fields
    return MappingProxyType({key: getattr(instance, key) for key in keys})


def choose(key: str, value: Any, choices: Collection[str]) -> str:
    """Return the value if it is one of the choices, and else suggest the nearest in an error."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{key} = {value!r} is not known. {suggest(str(value), choices)}")


def validated(key: str, value: Any, rule: Any) -> Any:
    """Return the value, checked against an annotation such as `Positive`."""
    fields: dict[str, Any] = {key: (rule, ...)}
    return getattr(create_model("Value", __base__=Parameters, **fields)(**{key: value}), key)


def require_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {reprlib.repr(value)}.")


def suggest(word: str, choices: Collection[str]) -> str:
    """Return the remedy for a misspelt word."""
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    guess = f"Did you mean {close[0]}? " if close else ""
    return f"{guess}Choose from: {', '.join(choices)}." if choices else "Remove it."


def listing(items: Collection[Any], show: Callable[[Any], str] = str, most: int = 12) -> str:
    """Return the first few items for a message, with the number of the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return (", ".join(map(show, itertools.islice(items, most))) or "nothing") + rest


def as_floats(name: str, values: ArrayLike) -> Floats:
    """Return the values as a contiguous float64 array, with NaN for masked ones."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be an array of numbers with rows of equal length, "
            f"not {reprlib.repr(values)}."
        ) from None


def finite_floats(name: str, values: ArrayLike) -> Floats:
    """Return the values as a float64 array, and refuse any that is not finite."""
    numbers = as_floats(name, values)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} = {reprlib.repr(values)} is not allowed: give finite numbers.")
    return numbers


def _explain(fault: Mapping[str, Any], keys: Collection[str]) -> str:
    rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if not fault["loc"]:
        return str(rule)
    key = str(fault["loc"][0])
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a known key. {suggest(key, keys)}"
    if fault["type"] == "missing":
        return f"{key} is missing: it has no default, so give it a value."
    if fault["type"] == "tuple_type":
        rule = "it must be a list, in square brackets"
    value = reprlib.repr(fault["input"])
    return f"{key} = {value} is not allowed: {rule[0].lower()}{rule[1:].rstrip('.')}."
