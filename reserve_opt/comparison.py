"""Several algorithms on several seeds, measured on one scale."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from reserve_opt.arrays import Floats

Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    """Tables as lists of rows: one a run, one an algorithm, one a pair, and one a curve's point.

    `indicator` is the column of `runs` that the curves show. `reference_front` is in
    natural signs. `notes` give the method. One that was `interrupted` holds the seeds that every
    algorithm finished, and can be resumed.
    """

    name: str
    backend: str
    indicator: str
    higher_is_better: bool
    runs: tuple[Row, ...]
    summary: tuple[Row, ...]
    tests: tuple[Row, ...]
    notes: tuple[str, ...]
    curves: tuple[Row, ...] = field(repr=False)
    reference_front: Floats = field(repr=False)
    interrupted: bool = False
    directory: Path | None = None
    mlflow_run_id: str | None = None
