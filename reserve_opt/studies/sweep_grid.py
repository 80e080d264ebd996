"""The grid of a sweep: the values that each key takes."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.studies.study_file import parse_override

MAX_POINTS = 10_000


def checked_grid(grid: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    if any(isinstance(values, str) or not hasattr(values, "__len__") for values in grid.values()):
        raise InputError(f"grid = {dict(grid)} must give a list of values for each key.")
    count = math.prod(map(len, grid.values())) if grid else 0
    if not 0 < count <= MAX_POINTS:
        raise InputError(f"A sweep needs from 1 to {MAX_POINTS:,} points, and this has {count:,}.")
    axes = [[v.item() if isinstance(v, np.generic) else v for v in axis] for axis in grid.values()]
    return dict(zip(grid, axes, strict=True))


def parse_axis(assignment: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`, or `key=first:last:count` for evenly spaced numbers."""
    key, _, text = assignment.partition("=")
    if not text:
        raise InputError(f"--over {assignment} has no values: write it like problem.size=2,3,4.")
    if text.count(":") == 2:
        return key.strip(), _evenly_spaced(text)
    try:
        return key.strip(), tomllib.loads(f"values = [{text}]")["values"]
    except tomllib.TOMLDecodeError:
        return key.strip(), [parse_override(f"{key}={value}")[1] for value in text.split(",")]


def _evenly_spaced(text: str) -> list[Any]:
    first, last, count = text.split(":")
    try:
        values = np.linspace(float(first), float(last), min(int(count), MAX_POINTS + 1))
    except ValueError:
        raise InputError(f"{text} must be first:last:count, such as 0.3:0.7:5.") from None
    rounded = [float(f"{value:.12g}") for value in values]
    return [int(value) for value in rounded] if all(v.is_integer() for v in rounded) else rounded
