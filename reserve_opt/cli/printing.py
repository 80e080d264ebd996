"""Prints the outcome of a run, a comparison, a sweep or `evaluate`, as tables or as JSON.

Warnings go to standard error, so that standard output holds nothing but the JSON.
"""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from reserve_opt.errors import InputError
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.hooks import checked_mapping
from reserve_opt.problems.kinds import KINDS
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.records import FORMAT, Result, Row, Sweep, plain_data
from reserve_opt.results.tables import cell_text, columns_of
from reserve_opt.studies.evaluate import assessment_data
from reserve_opt.studies.study_file import saved_kind

_MOST_DESIGNS = 25
_MOST_ROWS = 60
_ANSWERS = {True: "yes", False: "no", None: "not checked apart"}


def print_outcome(outcome: Result | Comparison | Sweep, as_json: bool) -> bool:
    """Print the outcome, and return whether it holds a feasible design."""
    if isinstance(outcome, Comparison):
        _print_comparison(outcome, as_json)
        return any(row["feasible_share"] for row in outcome.summary)
    if isinstance(outcome, Sweep):
        _print_sweep(outcome, as_json)
        return any(result and result.front for result in outcome.results)
    assert outcome.directory is not None
    question = KINDS.find_or_plain(saved_kind(outcome.directory))
    if as_json:
        _print_json(outcome.to_dict())
    else:
        _print_result(outcome, question)
    _print_shortfalls(outcome, question)
    return bool(outcome.front)


def _print_comparison(comparison: Comparison, as_json: bool) -> None:
    if as_json:
        data = {key: value for key, value in vars(comparison).items() if key != "curves"}
        _print_json({"status": _status(comparison), **data})
        return
    for name in (row["problem"] for row in comparison.problems):
        if len(comparison.problems) > 1:
            print(f"{name}:")
        _print_rows(comparison.shown("summary", name))
        _print_rows(comparison.shown("tests", name))
        for row in comparison.failures(name):
            print(f"{row['algorithm']} failed with the seeds {row['seeds']}: {row['error']}")
    if comparison.friedman:
        print(f"Over all problems, where Friedman's p is {comparison.friedman['p']:.2g}:")
        _print_rows(comparison.ranks)
    print(*comparison.notes, comparison.verdict, sep="\n")
    print_location(comparison.directory, comparison.mlflow_run_id)


def _print_sweep(sweep: Sweep, as_json: bool) -> None:
    if as_json:
        fields = ("interrupted", "table", "directory", "mlflow_run_id")
        _print_json({"status": _status(sweep), **{name: getattr(sweep, name) for name in fields}})
        return
    # Show the objectives but no other measure, which would make the table too wide.
    results = [result for result in sweep.results if result and result.front]
    hidden = {"message", "margin"} | {name for each in results for name in each.front[0].measures}
    hidden -= {name for result in results for name in result.directions}
    hidden |= {f"{name}_error" for name in hidden}
    rows = sweep.table[:_MOST_ROWS]
    _print_rows([{key: value for key, value in row.items() if key not in hidden} for row in rows])
    if len(sweep.table) > _MOST_ROWS:
        print(f"These are {_MOST_ROWS} of {len(sweep.table)} rows; sweep.csv has all.")
    for point, message in {row["point"]: row["message"] for row in sweep.table}.items():
        if message:
            print(f"Point {point}: {message}")
    if sweep.interrupted:
        print("The sweep was stopped early.")
    print_location(sweep.directory, sweep.mlflow_run_id)


def _status(outcome: Comparison | Sweep) -> str:
    return "stopped-early" if outcome.interrupted else "complete"


def _print_rows(rows: Sequence[Row]) -> None:
    if keys := columns_of(rows):
        print_table([{key: cell_text(key, row.get(key)) for key in keys} for row in rows])


def _print_json(data: Row) -> None:
    print(json.dumps(plain_data({"format": FORMAT, **data}), allow_nan=False))


def _print_result(result: Result, question: type[DesignProblem]) -> None:
    if result.front:
        step = -(-len(result.front) // _MOST_DESIGNS)
        places = sorted({*range(0, len(result.front), step), len(result.front) - 1})
        rows = {str(place + 1): result.front[place] for place in places}
        if result.rule_of_thumb:
            rows["by hand"] = result.rule_of_thumb.solution
        _print_solutions(question, "design", rows)
        if step > 1:
            print(f"These are {len(places)} of {len(result.front)} designs; front.csv has all.")
    if result.alpha_picks:
        picks = {f"{alpha:g}": pick for alpha, pick in result.alpha_picks.items()}
        _print_solutions(question, "alpha", picks)
    coverage = "" if result.coverage is None else f" ({100 * result.coverage:.4g}% of the designs)"
    print(
        f"Status: {result.status}, after {result.evaluations:,} evaluations{coverage} "
        f"in {result.seconds:.1f} s on the {result.backend} back end."
    )
    for note in result.notes:
        print(note)
    print_location(result.directory, result.mlflow_run_id)


def print_assessment(question: type[DesignProblem], found: Confirmation, as_json: bool) -> None:
    (solution,) = found.shown
    if as_json:
        _print_json(assessment_data(found))
    else:
        values = solution.objectives | solution.measures
        lines = {k: _number(v, solution.numerical_error.get(k)) for k, v in values.items()}
        lines |= {"status": solution.status} | _cells(question, solution)
        for name, text in lines.items():
            print(f"{name}: {text}")
        print(f"keeps the limits: {_ANSWERS[found.keeps_limits]}")
        print(f"succeeds: {_ANSWERS[found.succeeds]}")
        for note in found.notes:
            print(f"note: {note}")
    _print_warnings(found.warnings)


def _print_warnings(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def print_location(directory: Path | None, mlflow_run_id: str | None) -> None:
    print(f"Results: {directory}")
    if mlflow_run_id:
        print(f"MLflow run {mlflow_run_id}. Browse it with: reserve-opt ui")


def _print_shortfalls(result: Result, question: type[DesignProblem]) -> None:
    """Print the warnings and, if nothing is feasible, the nearest miss, even with `--json`."""
    _print_warnings(result.warnings)
    if not result.front and (miss := result.nearest_miss):
        values = ", ".join(f"{key} = {text}" for key, text in _cells(question, miss).items())
        reason = "fails another constraint" if miss.margin > 0 else f"is {miss.status}"
        print(
            f"No feasible design was found in {result.evaluations:,} evaluations. The nearest miss "
            f"{reason}, with a margin of {miss.margin:.3g}: {values}.",
            *result.notes[-1:],
            file=sys.stderr,
        )


def _print_solutions(
    question: type[DesignProblem], heading: str, solutions: Mapping[str, Solution]
) -> None:
    print_table([{heading: key, **_cells(question, each)} for key, each in solutions.items()])


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    names = columns_of(rows)
    for name in names:
        table.add_column(Text(name), justify="right")
    for row in rows:
        table.add_row(*(Text(row.get(name, "")) for name in names))
    # Wider than any terminal, since a table that is squeezed to fit loses digits.
    Console(width=10_000).print(table)


def _number(value: float, error: float | None = None) -> str:
    if error is None and float(value).is_integer() and abs(value) < 1e15:
        return f"{value:.0f}"  # It may be a seed, which needs every digit.
    return f"{value:.6g}" if error is None else f"{value:#.4g} +/- {error:.2g}"


def _cells(question: type[DesignProblem], solution: Solution) -> dict[str, str]:
    """Return a design's row as the question's `table_row` gives it, with numbers formatted."""
    hook = f"{question.__name__}.table_row"
    try:
        row = checked_mapping(hook, question.table_row(solution))
    except (LookupError, TypeError) as error:
        raise InputError(
            f"{hook} cannot show a design ({error!r}). If front.json was edited, restore a copy."
        ) from None
    errors = solution.numerical_error
    return {
        str(name): _number(value, errors.get(name)) if isinstance(value, float) else str(value)
        for name, value in row.items()
    }
