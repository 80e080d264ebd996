"""`Result` and `Sweep`, the records that solving returns, and their conversion to plain data."""

import functools
import math
import platform
import sys
from dataclasses import dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import create_model

from reserve_opt.arrays import Floats
from reserve_opt.problems.solution import (
    Confirmation,
    RuleOfThumb,
    Solution,
    front_rows,
    solution_row,
)
from reserve_opt.results.tables import frame_of, notebook_html
from reserve_opt.validation import Parameters

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from reserve_opt.problems.base import DesignProblem

FORMAT = 1

Status = Literal["complete", "stopped-early", "infeasible"]

Row: TypeAlias = dict[str, Any]
Record = TypeVar("Record")


@dataclass(frozen=True)
class Result:
    """All that solving a problem found out, as `solve`, `run_study` and `read_result` give it.

    A notebook shows it as a table.

    Attributes:
        status: "complete", "stopped-early" if better designs may exist, or "infeasible".
        front: The confirmed Pareto front, as up to 100 of `Solution`.
        nearest_miss: If the front is empty, the design that came nearest. Otherwise it is None.
        directions: "minimize" or "maximize" for each objective.
        evaluations: The number of designs that the search submitted, repeats included.
        seconds: The time of the search and its confirmation.
        seed: The seed that gives this result again.
        backend: The simulator's back end, or "cpu+cuda" if both ran.
        coverage: The share of all designs that an enumeration visited, and None for other searches.
        alpha_picks: The design that `AlphaSweep` picked for each weight. Otherwise it is empty.
        notes: How the numbers were obtained.
        warnings: What to doubt about them.
        versions: The version of each package that the numbers depend on.
        convergence: Rows of the best so far, against evaluations and seconds. These are the
            search's own values, and are not confirmed.
        selection_frequency: As in `Confirmation`.
        interrupted: Whether a signal or a time limit stopped the study, so that it can be resumed.
        directory: The results folder, or None for `solve` without `out`.
        mlflow_run_id: The id of its run in MLflow, or None if it was not logged.
        gap: For an integer program, the largest share by which a design may miss the best that its
            limits allow. For other searches it is None.
        rule_of_thumb: For a search on a map, the best simple plan and the gain over it, as a
            `RuleOfThumb`. It is None for an enumeration.
        backend_choices: The back end that "auto" took for each kind and size of batch. It is empty
            if there was no GPU to choose.

    Examples:
        >>> import reserve_opt as ro
        >>> result = ro.run_study("problems/cluster-sizes.toml", tracking=False)
        >>> result.status, len(result.front), (result.directory / "front.csv").exists()
        ('complete', 1, True)
    """

    status: Status
    front: tuple[Solution, ...]
    nearest_miss: Solution | None
    directions: dict[str, Literal["minimize", "maximize"]]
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
    gap: float | None = None
    rule_of_thumb: RuleOfThumb | None = None
    backend_choices: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def confirmation(self) -> Confirmation:
        """The part of the result that came from the question."""
        return Confirmation(
            self.front,
            self.nearest_miss,
            self.notes,
            self.warnings,
            selection_frequency=self.selection_frequency,
            rule_of_thumb=self.rule_of_thumb,
        )

    @property
    def shown(self) -> tuple[Solution, ...]:
        """The front, or else the nearest miss."""
        return self.confirmation.shown

    def to_frame(self) -> "pandas.DataFrame":
        """Give the front as a pandas frame.

        Returns:
            A row for each design, with the columns of front.csv.
        """
        return frame_of(front_rows(self.front), ["design", *self.directions])

    def figures(self, problem: "DesignProblem | None" = None) -> dict[str, "Figure"]:
        """Draw the figures that a results folder holds.

        Args:
            problem: The question that was solved. It adds its own figures, and its labels for the
                axes. By default there are only those that suit any question.

        Returns:
            Matplotlib figures by name, such as "front" and "convergence".
        """
        from reserve_opt.plots.fronts import result_figures  # It loads Matplotlib.

        found = self.confirmation
        labels = problem.LABELS if problem else {}
        own = problem.figures(found) if problem and self.shown else {}
        return {**result_figures(found, self.directions, self.convergence, labels), **own}

    def _repr_html_(self) -> str:
        headline = f"{self.status}, after {self.evaluations:,} evaluations in {self.seconds:.1f} s"
        rows = front_rows(self.front)
        if self.nearest_miss:
            rows.append({"design": "nearest miss", **solution_row(self.nearest_miss)})
        if self.rule_of_thumb:
            rows.append({"design": "by hand", **solution_row(self.rule_of_thumb.solution)})
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return notebook_html(headline, rows, [*warnings, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain data, as `--json` prints it.

        Returns:
            All fields but `convergence` and `selection_frequency`. A number that is not finite is
            None.
        """
        data = {"format": FORMAT, **vars(self)}
        del data["convergence"], data["selection_frequency"]
        data["alpha_picks"] = [{"alpha": a, **vars(pick)} for a, pick in self.alpha_picks.items()]
        return plain_data(data)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Invert `to_dict`, given also the two fields that it omits. A null number becomes NaN."""
        # Earlier versions lack these.
        data = {"gap": None, "rule_of_thumb": None, "backend_choices": {}, **data}
        miss, rule = data["nearest_miss"], data["rule_of_thumb"]
        frequency = data["selection_frequency"]
        return _restored(
            cls,
            data,
            front=tuple(map(_solution, data["front"])),
            nearest_miss=miss and _solution(miss),
            alpha_picks={_number(pick["alpha"]): _solution(pick) for pick in data["alpha_picks"]},
            rule_of_thumb=rule and _rule_of_thumb(rule),
            convergence=tuple(map(_numbers, data["convergence"])),
            selection_frequency=frequency and np.array(frequency, dtype=float),
        )


def _restored(kind: type[Record], data: Row, **converted: Any) -> Record:
    """Make a record. Its other fields are checked by their annotations, since people edit JSON."""
    schema = _schema_without(kind, *converted)  # type: ignore[arg-type]
    return kind(**dict(schema(**{key: data[key] for key in schema.model_fields})), **converted)


@functools.cache
def _schema_without(kind: Any, *omitted: str) -> type[Parameters]:
    rules: Row = {each.name: (each.type, ...) for each in fields(kind) if each.name not in omitted}
    return create_model("Stored", __base__=Parameters, **rules)


def _rule_of_thumb(data: Row) -> RuleOfThumb:
    solution = _solution(data["solution"])
    return _restored(RuleOfThumb, data, solution=solution, gain=_number(data["gain"]))


def _solution(data: Row) -> Solution:
    numbers = {key: _numbers(data[key]) for key in ("objectives", "measures", "numerical_error")}
    shares = tuple(map(_number, data["contributions"]))
    return _restored(
        Solution, data, margin=_number(data["margin"]), contributions=shares, **numbers
    )


def _numbers(table: dict[str, Any]) -> dict[str, float]:
    return {key: _number(value) for key, value in table.items()}


def _number(value: Any) -> float:
    if not isinstance(value, int | float | None):
        raise ValueError(f"{value!r} is not a number")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise OverflowError("a whole number is too large")
    return math.nan if value is None else value


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of each package that a result's numbers depend on."""
    names = ("reserve-opt", "numpy", "scipy", "numba", "pymoo", "optuna", "moocore")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def plain_data(value: Any) -> Any:
    """Convert a value to what JSON can hold. A number that is not finite becomes None."""
    if type(value) is int:  # A large plan is mostly these.
        return value
    if isinstance(value, Solution | RuleOfThumb):
        return plain_data(vars(value))
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        cells = value.astype(object)
        cells[~np.isfinite(value)] = None
        return cells.tolist()
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@dataclass(frozen=True)
class Sweep:
    """One study solved at each point of a grid of its keys, as `sweep` gives it.

    Attributes:
        table: A row for each design found, with the keys of its point, as in sweep.csv.
        results: The `Result` of each point, or None where it was refused or not reached.
        directory: The results folder, which has a folder for each point.
        interrupted: Whether it was stopped early, so that it can be resumed.
        mlflow_run_id: The id of its parent run in MLflow, or None if it was not logged.
        points: The values of the swept keys at each point, in the order of `results`.
        labels: For any objective, the text of its axis in plots.

    Examples:
        >>> import reserve_opt as ro
        >>> grid = {"model.sex_ratio": [0.05, 0.5]}
        >>> swept = ro.sweep("problems/cluster-sizes.toml", grid, tracking=False)
        >>> [row["status"] for row in swept.table]
        ['refused', 'complete']
    """

    table: tuple[Row, ...]
    results: tuple[Result | None, ...] = field(repr=False)
    directory: Path
    interrupted: bool = False
    mlflow_run_id: str | None = None
    points: tuple[Row, ...] = field(default=(), repr=False)
    labels: dict[str, str] = field(default_factory=dict, repr=False)

    def to_frame(self) -> "pandas.DataFrame":
        """Give the table as a pandas frame.

        Returns:
            A row for each design found, with the columns of sweep.csv.
        """
        return frame_of(self.table)

    def figures(self) -> dict[str, "Figure"]:
        """Draw the best of each objective against the first swept key.

        Returns:
            The Matplotlib figure under the name "sweep", or nothing if no point was solved.
        """
        from reserve_opt.plots.fronts import sweep_figure  # It loads Matplotlib.

        directions = {k: v for each in self.results if each for k, v in each.directions.items()}
        if not directions or not self.points:
            return {}
        return {"sweep": sweep_figure(list(self.points[0]), directions, self.table, self.labels)}

    def _repr_html_(self) -> str:
        solved = sum(result is not None for result in self.results)
        return notebook_html(f"{solved} of {len(self.results)} points solved", self.table, [])
