"""The plain files that a run leaves. Numbers are written in full precision."""

import csv
import io
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import tomli_w

from reserve_opt.errors import InputError
from reserve_opt.files.text import write_text
from reserve_opt.problems.solution import Solution
from reserve_opt.result import Result

RESULTS = Path("results")


def claim_directory(out: Path | None, name: str, study: Mapping[str, Any]) -> Path:
    """Start a run's folder with its study. No two runs can claim the same one."""
    try:
        directory = out or _new_directory(name)
        directory.mkdir(parents=True, exist_ok=True)
        if any(directory.iterdir()):
            raise FileExistsError
        with (directory / "study.toml").open("xb") as file:
            tomli_w.dump(study, file)
    except FileExistsError:
        raise InputError(
            f"{out or RESULTS} already holds something, and results are never overwritten: "
            "choose a new or empty folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Results cannot be written to {out or RESULTS}: {error.strerror}. "
            "Choose another folder with --out."
        ) from None
    return directory


def write_json(directory: Path, result: Result) -> None:
    text = json.dumps(result.to_dict(), indent=1, allow_nan=False)
    write_text(directory / "front.json", text + "\n")


def write_tables(directory: Path, result: Result) -> None:
    numbered = list(enumerate(result.front, start=1))
    front = [{"design": number, **solution_row(solution)} for number, solution in numbered]
    write_csv(directory / "front.csv", front, ["design", *result.directions])
    write_csv(directory / "convergence.csv", result.convergence, ["evaluations"])
    if profiles := [row for pair in numbered for row in _profile_rows(*pair)]:
        write_csv(directory / "profiles.csv", profiles)
    if picks := [{"alpha": a, **solution_row(pick)} for a, pick in result.alpha_picks.items()]:
        write_csv(directory / "alpha_sweep.csv", picks)


def solution_row(solution: Solution) -> dict[str, Any]:
    """A solution as one row of a table. Profiles are too long for that, and are left out."""
    design = {k: v for k, v in solution.design.items() if k not in _profiles(solution)}
    return {
        **solution.objectives,
        **{k: json.dumps(v) if isinstance(v, list) else v for k, v in design.items()},
        **solution.measures,
        **{f"{name}_error": error for name, error in solution.numerical_error.items()},
        "margin": solution.margin,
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


def _new_directory(name: str) -> Path:
    slug = re.sub(r"\W+", "-", name).strip("-")[:50] or "study"
    RESULTS.mkdir(exist_ok=True)
    stem, copy = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}", 1
    while True:
        directory = RESULTS / (stem if copy == 1 else f"{stem}-{copy}")
        try:
            directory.mkdir()
        except FileExistsError:
            copy += 1
        else:
            return directory
