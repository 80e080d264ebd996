"""The plain files that a run leaves. Numbers are written in full precision."""

import csv
import io
import itertools
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.files.text import read_json, write_bytes, write_text
from reserve_opt.problems.solution import Solution
from reserve_opt.result import FORMAT, Result, plain_data

RESULT = "front.json"

# The files that an interrupted result may have, and the next lack.
_RENDERED = ("plans/plan-*", "units.csv", "front.png", "convergence.png", "sensitivity.png")


def publish(directory: Path, result: Result, files: Mapping[str, bytes]) -> None:
    """Replace the files of an interrupted result. The JSON comes last, as the sign of the end."""
    for path in [path for pattern in _RENDERED for path in directory.glob(pattern)]:
        path.unlink()
    for name, data in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        write_bytes(directory / name, data)
    write_json(directory, replace(result, directory=directory))


def write_json(directory: Path, result: Result) -> None:
    bulk = {"convergence": result.convergence, "selection_frequency": result.selection_frequency}
    text = json.dumps(result.to_dict() | plain_data(bulk), indent=1, allow_nan=False)
    write_text(directory / RESULT, text + "\n")


def read_result(directory: str | os.PathLike[str]) -> Result:
    """The result that a run, or a point of a sweep, left in its folder."""
    path = Path(directory, RESULT)
    if not path.exists():
        raise InputError(
            f"There is no {path}. Name the folder of a run or of a sweep's point, and if that was "
            "killed, finish it with reserve-opt resume."
        )
    data = read_json(path, FORMAT)
    try:
        return replace(Result.from_dict(data), directory=path.parent)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore a copy.") from None


def finished_result(directory: Path) -> Result | None:
    result = read_result(directory) if (directory / RESULT).exists() else None
    return None if result is None or result.interrupted else result


def write_tables(directory: Path, result: Result) -> None:
    numbered = enumerate(result.front, start=1)
    write_csv(directory / "front.csv", front_rows(result), ["design", *result.directions])
    write_csv(directory / "convergence.csv", result.convergence, ["evaluations"])
    if profiles := [row for pair in numbered for row in _profile_rows(*pair)]:
        write_csv(directory / "profiles.csv", profiles)
    if picks := [{"alpha": a, **solution_row(pick)} for a, pick in result.alpha_picks.items()]:
        write_csv(directory / "alpha_sweep.csv", picks)


def front_rows(result: Result) -> list[dict[str, Any]]:
    return [{"design": n, **solution_row(each)} for n, each in enumerate(result.front, start=1)]


def solution_row(solution: Solution) -> dict[str, Any]:
    """A solution as one row of a table. Profiles are too long for that, and are left out."""
    design = {k: v for k, v in solution.design.items() if k not in _profiles(solution)}
    return {
        **solution.objectives,
        **{k: json.dumps(v) if isinstance(v, list) else v for k, v in design.items()},
        **solution.measures,
        **{f"{name}_error": error for name, error in solution.numerical_error.items()},
        "margin": solution.margin,
        **({} if solution.confirmed else {"confirmed": False}),
    }


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> None:
    text = io.StringIO()
    columns = list(dict.fromkeys(itertools.chain(first, *rows)))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _profiles(solution: Solution) -> dict[str, list[float]]:
    lists = {k: v for k, v in solution.design.items() if isinstance(v, list)}
    return {key: value for key, value in lists.items() if value and isinstance(value[0], float)}


def _profile_rows(number: int, solution: Solution) -> list[dict[str, Any]]:
    profiles = _profiles(solution)
    return [
        {"design": number, "cell": cell, **dict(zip(profiles, densities, strict=True))}
        for cell, densities in enumerate(zip(*profiles.values(), strict=True))
    ]
