"""Results as CSV files, in full precision."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reserve_opt.files import write_text
from reserve_opt.problems.solution import Solution, front_rows, profiles_of, solution_row
from reserve_opt.results.records import Result

TABLES = ("front.csv", "convergence.csv", "profiles.csv", "alpha_sweep.csv")


def write_tables(directory: Path, result: Result) -> None:
    numbered = enumerate(result.front, start=1)
    write_csv(directory / "front.csv", front_rows(result.front), ["design", *result.directions])
    write_csv(directory / "convergence.csv", result.convergence, ["evaluations"])
    if profiles := [row for pair in numbered for row in _profile_rows(*pair)]:
        write_csv(directory / "profiles.csv", profiles)
    if picks := [{"alpha": a, **solution_row(pick)} for a, pick in result.alpha_picks.items()]:
        write_csv(directory / "alpha_sweep.csv", picks)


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


def _profile_rows(number: int, solution: Solution) -> list[dict[str, Any]]:
    profiles = profiles_of(solution)
    return [
        {"design": number, "cell": cell, **dict(zip(profiles, densities, strict=True))}
        for cell, densities in enumerate(itertools.zip_longest(*profiles.values()))
    ]
