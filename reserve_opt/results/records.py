"""Everything that solving a problem found out."""

import functools
import math
import platform
from dataclasses import asdict, dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.validation import Parameters

FORMAT = 1

Status = Literal["complete", "stopped-early", "infeasible"]

Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """The confirmed `front`, or the `nearest_miss` if it is empty, and how it was found.

    `convergence` holds the search's own values, which for a reserve are those of the screening
    grid. `coverage` is the share of all designs that an enumeration visited. A search that was
    `interrupted`, by a signal or a time limit, can be resumed.
    """

    status: Status
    front: tuple[Solution, ...]
    nearest_miss: Solution | None
    directions: dict[str, str]
    evaluations: int
    seconds: float
    seed: int
    backend: str
    coverage: float | None
    alpha_picks: dict[float, Solution]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    versions: dict[str, str] = field(repr=False)
    convergence: tuple[dict[str, float], ...] = field(repr=False)
    selection_frequency: Floats | None = field(default=None, repr=False, compare=False)
    interrupted: bool = False
    directory: Path | None = None
    mlflow_run_id: str | None = None

    @property
    def confirmation(self) -> Confirmation:
        """The part of the result that came from the question."""
        return Confirmation(
            self.front,
            self.nearest_miss,
            self.notes,
            self.warnings,
            selection_frequency=self.selection_frequency,
        )

    @property
    def shown(self) -> tuple[Solution, ...]:
        """The front, or else the nearest miss."""
        return self.confirmation.shown

    def to_dict(self) -> dict[str, Any]:
        """Data for strict JSON, with null for a number that is not finite."""
        data = {"format": FORMAT, **asdict(self)}
        del data["convergence"], data["selection_frequency"]
        data["alpha_picks"] = [{"alpha": a, **pick} for a, pick in data["alpha_picks"].items()]
        return plain_data(data)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """From `to_dict`, with the two fields that it leaves out. A null number becomes NaN."""
        values = {each.name: data[each.name] for each in fields(cls)}
        miss = data["nearest_miss"]
        frequency = data["selection_frequency"]
        values |= {
            **_checked(_Summary, data),
            "front": tuple(map(_solution, data["front"])),
            "nearest_miss": miss and _solution(miss),
            "alpha_picks": {
                _number(pick["alpha"]): _solution(pick) for pick in data["alpha_picks"]
            },
            "convergence": tuple(map(_numbers, data["convergence"])),
            "selection_frequency": frequency and np.array(frequency, dtype=float),
        }
        return cls(**values)


class _Summary(Parameters):
    """The plain values of a stored result, checked since people open and edit JSON."""

    status: Status
    evaluations: int
    seconds: float
    seed: int
    coverage: float | None
    interrupted: bool
    backend: str
    directions: dict[str, Literal["minimize", "maximize"]]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Verdict(Parameters):
    design: dict[str, Any]
    status: str
    confirmed: bool


def _checked(schema: type[Parameters], data: dict[str, Any]) -> dict[str, Any]:
    return dict(schema(**{key: data[key] for key in schema.model_fields}))


def _solution(data: dict[str, Any]) -> Solution:
    return Solution(
        **_checked(_Verdict, data),
        objectives=_numbers(data["objectives"]),
        measures=_numbers(data["measures"]),
        numerical_error=_numbers(data["numerical_error"]),
        margin=_number(data["margin"]),
        contributions=tuple(map(_number, data["contributions"])),
    )


def _numbers(table: dict[str, Any]) -> dict[str, float]:
    return {key: _number(value) for key, value in table.items()}


def _number(value: Any) -> float:
    if not isinstance(value, int | float | None):
        raise ValueError(f"{value!r} is not a number")
    return math.nan if value is None else value


@functools.cache
def versions() -> dict[str, str]:
    """Of everything that a number depends on."""
    names = ("reserve-opt", "numpy", "scipy", "numba", "pymoo", "optuna", "moocore")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def plain_data(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return plain_data(value.tolist())
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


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


@dataclass(frozen=True)
class Sweep:
    """`table` has a row for each design found. `results` has None where a point was refused or,
    in a sweep that was `interrupted`, not reached.
    """

    table: tuple[Row, ...]
    results: tuple[Result | None, ...] = field(repr=False)
    directory: Path
    interrupted: bool = False
    mlflow_run_id: str | None = None
