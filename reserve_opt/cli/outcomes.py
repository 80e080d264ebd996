"""Runs, comparisons and sweeps in the terminal."""

import dataclasses
import json
from collections.abc import Sequence

from reserve_opt.cli.display import print_location, print_result, print_table, print_verdict
from reserve_opt.comparison import Comparison, Row
from reserve_opt.reporting.cells import cell_text
from reserve_opt.result import FORMAT, Result, plain_data
from reserve_opt.studies.sweep import Sweep

_MOST_ROWS = 60


def print_outcome(outcome: Result | Comparison | Sweep, as_json: bool) -> bool:
    """Returns whether it holds a feasible design."""
    if isinstance(outcome, Comparison):
        _print_comparison(outcome, as_json)
        return any(row["feasible_share"] for row in outcome.summary)
    if isinstance(outcome, Sweep):
        _print_sweep(outcome, as_json)
        return any(result and result.front for result in outcome.results)
    if as_json:
        _print_json(outcome.to_dict())
    else:
        print_result(outcome)
    print_verdict(outcome)
    return bool(outcome.front)


def _print_comparison(comparison: Comparison, as_json: bool) -> None:
    if as_json:
        data = dataclasses.asdict(comparison)
        del data["curves"]
        _print_json({"status": _status(comparison), **data})
        return
    _print_rows(comparison.summary)
    _print_rows(comparison.tests)
    _print_rows(
        [
            {k: run[k] for k in ("algorithm", "seed", "error")}
            for run in comparison.runs
            if run["error"]
        ]
    )
    print(*comparison.notes, sep="\n")
    print_location(comparison.directory, comparison.mlflow_run_id)


def _print_sweep(sweep: Sweep, as_json: bool) -> None:
    if as_json:
        _print_json(
            {
                "status": _status(sweep),
                "interrupted": sweep.interrupted,
                "table": sweep.table,
                "directory": sweep.directory,
                "mlflow_run_id": sweep.mlflow_run_id,
            }
        )
        return
    results = [result for result in sweep.results if result and result.front]
    hidden = {
        "message",
        "margin",
        *(name for result in results for name in result.front[0].measures),
    }
    hidden -= {name for result in results for name in result.directions}
    hidden |= {f"{name}_error" for name in hidden}
    _print_rows(
        [{k: v for k, v in row.items() if k not in hidden} for row in sweep.table[:_MOST_ROWS]]
    )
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
    if keys := list(dict.fromkeys(key for row in rows for key in row)):
        print_table([{key: cell_text(key, row.get(key)) for key in keys} for row in rows])


def _print_json(data: Row) -> None:
    print(json.dumps(plain_data({"format": FORMAT, **data}), allow_nan=False))
