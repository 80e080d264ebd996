"""What MLflow is told of a result, a comparison or a sweep. Nothing here touches a store."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from reserve_opt.arrays import Floats
from reserve_opt.comparison import Comparison, Row
from reserve_opt.files.results import front_rows
from reserve_opt.reporting.artifacts import files_in
from reserve_opt.reporting.faults import masked
from reserve_opt.reporting.plots import write_bare_front
from reserve_opt.reporting.tracker import Metric
from reserve_opt.result import Result, versions

Tables: TypeAlias = Mapping[str, Any]

STOPPED = "stopped-early"


@dataclass(frozen=True)
class Entry:
    """One MLflow run. The first of its `tables` and its `picture` go in its description.

    `draw` writes further files into the folder that it is given.
    """

    name: str
    status: str
    parameters: Mapping[str, Any]
    tags: Mapping[str, str] = field(default_factory=dict)
    metrics: Sequence[Metric] = ()
    seconds: float = 0
    files: Mapping[str, Path] = field(default_factory=dict)
    tables: Mapping[str, Sequence[Row]] = field(default_factory=dict)
    picture: str = "front.png"
    notes: Sequence[str] = ()
    draw: Callable[[Path], None] | None = None


def parameters_of(study: Tables) -> dict[str, Any]:
    tables = {name: table for name, table in study.items() if isinstance(table, Mapping)}
    return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}


def version_tags(known: Mapping[str, str] | None = None) -> dict[str, str]:
    return {f"version.{name}": version for name, version in (known or versions()).items()}


def of_result(name: str, study: Tables, result: Result, directory: Path | None) -> Entry:
    return Entry(
        name,
        result.status,
        parameters_of(study),
        tags={"backend": result.backend, **version_tags(result.versions)},
        metrics=list(_result_metrics(result)),
        seconds=result.seconds,
        files=files_in(directory) if directory else {},
        tables={"front_table.json": front_rows(result)},
        picture="front.png" if len(result.directions) > 1 else "designs.png",
        notes=[*result.warnings, *result.notes],
    )


def of_seed(
    study: Tables,
    comparison: Comparison,
    row: Row,
    series: Sequence[tuple[int, float]],
    front: Floats | None,
    complete: bool,
) -> Entry:
    """One algorithm on one seed of a comparison."""
    name = f"{row['algorithm']}, seed {row['seed']}"
    return Entry(
        name,
        row["status"],
        {**parameters_of(study), "algorithm.seed": row["seed"]},
        tags={"backend": comparison.backend, "algorithm": row["algorithm"], "error": row["error"]},
        metrics=list(_seed_metrics(comparison.indicator, row, series, complete)),
        seconds=row["seconds"],
        notes=[row["error"] or "These values are the search's own, and are not confirmed."],
        **front_of(name, study, front),
    )


def front_of(name: str, study: Tables, front: Floats | None) -> dict[str, Any]:
    """The `tables` and `draw` of an entry whose front is bare values, in their natural signs."""
    if front is None or not len(front):
        return {}
    objectives = list(study["problem"]["objectives"])
    rows = [dict(zip(objectives, values, strict=True)) for values in sorted(front.tolist())]
    return {
        "tables": {"front_table.json": rows},
        "draw": lambda folder: write_bare_front(folder, name, rows),
    }


def point_row(values: Tables, result: Result) -> Row:
    shown = {key: masked(v) if isinstance(v, str) else v for key, v in values.items()}
    return {**shown, "status": result.status, **_bests(result), "front_size": len(result.front)}


def _seed_metrics(
    indicator: str, row: Row, series: Sequence[tuple[int, float]], complete: bool
) -> Iterator[Metric]:
    if indicator.startswith("best_"):
        yield from ((f"search/{indicator}", value, step) for step, value in series)
    elif complete:  # The reference front moves until the end, and MLflow cannot revise a series.
        yield from ((indicator, value, step) for step, value in series)
    if complete:
        yield "igd_plus", row["igd_plus"], 0
    bests = [key for key in row if key.startswith("best_")]
    yield from ((f"search/{key}", row[key], row["evaluations"]) for key in bests)
    yield from ((key, row[key], 0) for key in ("evaluations", "seconds"))


def _result_metrics(result: Result) -> Iterator[Metric]:
    """The search's own values go under `search/`, apart from the confirmed ones."""
    for point in result.convergence:
        for key, value in point.items():
            # The hypervolume is scaled to the last front, so a resumed search revises all of it.
            if key.startswith("best_") or (key == "hypervolume" and result.status != STOPPED):
                yield f"search/{key}", value, int(point["evaluations"])
    # At step 0 the UI charts a value as one bar a run.
    yield from ((key, value, 0) for key, value in _bests(result).items())
    yield "evaluations", result.evaluations, 0
    yield "seconds", result.seconds, 0
    yield "front_size", len(result.front), 0
    if result.coverage is not None:
        yield "coverage", result.coverage, 0


def _bests(result: Result) -> dict[str, float]:
    return {
        f"best_{name}": (min if way == "minimize" else max)(
            s.objectives[name] for s in result.front
        )
        for name, way in result.directions.items()
        if result.front and result.front[0].confirmed
    }
