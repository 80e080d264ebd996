"""Progress and results in the terminal."""

import contextlib
import json
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from reserve_opt.errors import AccuracyWarning
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.result import FORMAT, Result, plain_data

_MOST_ROWS = 25
_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def working() -> Iterator[Progress]:
    """Show progress, and warnings as plain lines."""
    with warnings.catch_warnings(), _progress_display() as progress:
        warnings.simplefilter("ignore", AccuracyWarning)  # These are printed from the result.
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
        yield progress


@contextlib.contextmanager
def _progress_display() -> Iterator[Progress]:
    """Bars on a terminal, and a line now and then in a log. Both go to standard error."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _ProgressLines()
        return
    columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.MofNCompleteColumn()
    with bars.Progress(
        *columns, bars.TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task("Starting (the first run compiles the simulator)", total=None)
        yield lambda phase, done, total: display.update(
            task, description=phase, completed=done, total=total
        )


class _ProgressLines:
    def __init__(self) -> None:
        self._phase = ""
        self._printed = 0.0

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        if phase != self._phase or time.monotonic() > self._printed + _SECONDS_BETWEEN_LINES:
            self._phase = phase
            self._printed = time.monotonic()
            print(f"{phase}: {done:,} of {total:,}" if total else phase, file=sys.stderr)


def print_result(result: Result) -> None:
    if result.front:
        step = -(-len(result.front) // _MOST_ROWS)
        places = sorted({*range(0, len(result.front), step), len(result.front) - 1})
        _print_solutions("design", {str(place + 1): result.front[place] for place in places})
        if step > 1:
            print(f"These are {len(places)} of {len(result.front)} designs; front.csv has all.")
    if result.alpha_picks:
        _print_solutions(
            "alpha", {f"{alpha:g}": pick for alpha, pick in result.alpha_picks.items()}
        )
    coverage = "" if result.coverage is None else f" ({100 * result.coverage:.4g}% of the designs)"
    print(
        f"Status: {result.status}, after {result.evaluations:,} evaluations{coverage} "
        f"in {result.seconds:.1f} s on the {result.backend} back end."
    )
    print(*result.notes, sep="\n")
    print_location(result.directory, result.mlflow_run_id)


def print_assessment(found: Confirmation, as_json: bool) -> None:
    (solution,) = found.front or (found.nearest_miss,)
    assert solution is not None
    if as_json:
        data = {"format": FORMAT, "status": "complete" if found.front else "infeasible"}
        data |= {key: asdict(found)[key] for key in ("front", "nearest_miss", "warnings")}
        print(json.dumps(plain_data(data)))
    else:
        values = solution.objectives | solution.measures
        for name, value in values.items():
            print(f"{name}: {_number(value, solution.numerical_error.get(name))}")
        print(f"status: {solution.status}\nunits: {_design_text(solution.design['units'])}")
    _print_warnings(found.warnings)


def _print_warnings(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def print_location(directory: Path | None, mlflow_run_id: str | None) -> None:
    print(f"Results: {directory}")
    if mlflow_run_id:
        print(f"MLflow run {mlflow_run_id}. Browse it with: reserve-opt ui")


def print_verdict(result: Result) -> None:
    """What a user must not miss, even with `--json`."""
    _print_warnings(result.warnings)
    if not result.front and (miss := result.nearest_miss):
        values = ", ".join(f"{key} = {text}" for key, text in _cells(miss).items())
        reason = "fails another constraint" if miss.margin > 0 else f"is {miss.status}"
        print(
            f"No feasible design was found in {result.evaluations:,} evaluations. The nearest miss "
            f"{reason}, with a persistence margin of {miss.margin:.3g}: {values}.",
            *result.notes[-1:],
            file=sys.stderr,
        )


def _print_solutions(heading: str, solutions: Mapping[str, Solution]) -> None:
    print_table([{heading: key, **_cells(solution)} for key, solution in solutions.items()])


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for name in rows[0]:
        table.add_column(name, justify="right")
    for row in rows:
        table.add_row(*map(Text, row.values()))
    # Wider than any terminal, since a table that is squeezed to fit loses digits.
    Console(width=10_000).print(table)


def _cells(solution: Solution) -> dict[str, str]:
    """The objectives, what was simulated, and the design unless it is a long profile."""
    errors = solution.numerical_error
    cells = {name: _number(value, errors.get(name)) for name, value in solution.objectives.items()}
    for name in ("spillover", "cost", "females", "males"):
        if name in solution.measures and (name in errors or not errors or name == "cost"):
            cells[name] = _number(solution.measures[name], errors.get(name))
    design = {key: _design_text(value) for key, value in solution.design.items()}
    return cells | {key: text for key, text in design.items() if text}


def _number(value: float, error: float | None = None) -> str:
    return f"{value:.6g}" if error is None else f"{value:#.4g} +/- {error:.2g}"


def _design_text(value: Any) -> str:
    if not isinstance(value, list):
        return _number(value)
    return " ".join(str(unit) for unit in value if isinstance(unit, list))
