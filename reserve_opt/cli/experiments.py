"""Comparisons and sweeps in the terminal."""

import dataclasses
import json
from collections.abc import Sequence

from reserve_opt.cli.display import print_location, print_table
from reserve_opt.comparison import Comparison, Row
from reserve_opt.reporting.comparison_report import cell_text
from reserve_opt.result import FORMAT, plain_data
from reserve_opt.studies.sweep import Sweep

_MOST_ROWS = 60


def print_comparison(comparison: Comparison, as_json: bool) -> None:
    if as_json:
        data = dataclasses.asdict(comparison)
        del data["curves"]
        _print_json({**data, "reference_front": comparison.reference_front.tolist()})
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


def print_sweep(sweep: Sweep, as_json: bool) -> None:
    if as_json:
        _print_json(
            {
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
    print_location(sweep.directory, sweep.mlflow_run_id)


def _print_rows(rows: Sequence[Row]) -> None:
    if keys := list(dict.fromkeys(key for row in rows for key in row)):
        print_table([{key: cell_text(key, row.get(key)) for key in keys} for row in rows])


def _print_json(data: Row) -> None:
    print(json.dumps(plain_data({"format": FORMAT, **data}), allow_nan=False))
