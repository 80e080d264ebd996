"""Writes a `Result` to its folder, as front.json and CSV tables, and reads it back.

front.json is written last, so a folder that has it also has the result's other files.
"""

import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.files import read_json, read_text, write_bytes, write_text
from reserve_opt.problems.solution import Solution, front_rows, profiles_of, solution_row
from reserve_opt.results.folders import STUDY, write_choices
from reserve_opt.results.records import FORMAT, Result, plain_data
from reserve_opt.results.tables import write_csv

RESULT = "front.json"
TABLES = ("front.csv", "convergence.csv", "profiles.csv", "alpha_sweep.csv")
MAX_GRID_IN_TEXT = 1_000_000  # A map of more units is written only as a GeoTIFF and a picture.

_LONGEST_TO_INDENT = 1_000_000
# An interrupted result may have files that the next one lacks, so it leaves a list of them.
_LIST = ".interrupted-files.json"
# Version 0.1.0 left no list, and could write these.
_UNLISTED = ("plans/plan-*", "units.csv", "front.png", "convergence.png", "sensitivity.png")


def write_tables(directory: Path, result: Result) -> None:
    numbered = enumerate(result.front, start=1)
    write_csv(directory / "front.csv", front_rows(result.front), ["design", *result.directions])
    write_csv(directory / "convergence.csv", result.convergence, ["evaluations"])
    if profiles := [row for pair in numbered for row in _profile_rows(*pair)]:
        write_csv(directory / "profiles.csv", profiles)
    if picks := [{"alpha": a, **solution_row(pick)} for a, pick in result.alpha_picks.items()]:
        write_csv(directory / "alpha_sweep.csv", picks)


def _profile_rows(number: int, solution: Solution) -> list[dict[str, Any]]:
    profiles = profiles_of(solution)
    return [
        {"design": number, "cell": cell, **dict(zip(profiles, densities, strict=True))}
        for cell, densities in enumerate(itertools.zip_longest(*profiles.values()))
    ]


def publish(directory: Path, result: Result, files: Mapping[str, bytes]) -> None:
    """Write a result and its `files`, in place of any that an interrupted run left."""
    for path in _earlier_files(directory):
        path.unlink()
    write_text(directory / _LIST, json.dumps(list(files)))
    for name, data in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        write_bytes(directory / name, data)
    write_choices(directory / STUDY, result.backend_choices)
    write_json(directory, replace(result, directory=directory))
    if not result.interrupted:
        (directory / _LIST).unlink()


def _earlier_files(directory: Path) -> list[Path]:
    try:
        names = set(json.loads(read_text(directory / _LIST)))
    except (ValueError, TypeError, RecursionError):
        return [path for pattern in _UNLISTED for path in directory.glob(pattern)]
    # The folder may come from a stranger, so only what is found inside it is ever deleted.
    inside = (Path(root, name) for root, _, files in os.walk(directory) for name in files)
    return [path for path in inside if path.relative_to(directory).as_posix() in names]


def write_json(directory: Path, result: Result) -> None:
    frequency = result.selection_frequency
    if frequency is not None and frequency.size > MAX_GRID_IN_TEXT:
        frequency = None
    bulk = {"convergence": result.convergence, "selection_frequency": frequency}
    data = result.to_dict() | plain_data(bulk)
    text = json.dumps(data, allow_nan=False)
    if len(text) < _LONGEST_TO_INDENT:  # Indenting is slow, and nobody reads a longer file.
        text = json.dumps(data, indent=1)
    write_text(directory / RESULT, text + "\n")


def read_result(directory: str | os.PathLike[str]) -> Result:
    """Read back the result that a run, or one point of a sweep, left in its folder.

    Args:
        directory: The folder that holds front.json. It may come from any earlier version.

    Returns:
        The result, with NaN for any number that was not finite.

    Raises:
        InputError: If there is no result, it is damaged, or a later version wrote it.

    Examples:
        >>> import reserve_opt as ro
        >>> result = ro.run_study("problems/cluster-sizes.toml", out="first", tracking=False)
        >>> ro.read_result("first").front == result.front
        True
    """
    path = Path(directory, RESULT)
    if not path.exists():
        raise InputError(
            f"There is no {path}. Name the folder of a run or of a sweep's point, and if that was "
            "killed, finish it with reserve-opt resume."
        )
    data = read_json(path, FORMAT)
    try:
        return replace(Result.from_dict(data), directory=path.parent)
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore a copy.") from None


def finished_result(directory: Path) -> Result | None:
    result = read_result(directory) if (directory / RESULT).exists() else None
    return None if result is None or result.interrupted else result
