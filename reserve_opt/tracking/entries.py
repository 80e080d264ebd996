"""Turns a result, a comparison or a sweep into the parameters, metrics and files of MLflow runs.

Each run is described by an `Entry`, which `experiment.py` writes. Nothing here touches a store.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from reserve_opt.arrays import Floats
from reserve_opt.plots.fronts import bare_front_figure
from reserve_opt.plots.style import save
from reserve_opt.problems.solution import front_rows
from reserve_opt.results import manifest
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.records import Result, Row, versions
from reserve_opt.tracking.faults import masked
from reserve_opt.tracking.store import DATABASE

Tables: TypeAlias = Mapping[str, Any]

Metric: TypeAlias = tuple[str, float, int]  # Key, value and step.

STOPPED = "stopped-early"

_FRONTS_APART = "The fronts on each problem are under Artifacts, in report.html."


@dataclass(frozen=True)
class Entry:
    """One MLflow run. The first of its `tables` and its `picture` go in its description.

    `draw` writes further files into the folder that it is given. `part` identifies a child run
    among its siblings. It has the form of 0.1.0's names, so that older runs are found again.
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
    part: str = ""


def parameters_of(study: Tables) -> dict[str, Any]:
    tables = {name: table for name, table in study.items() if isinstance(table, Mapping)}
    return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}


def version_tags(known: Mapping[str, str] | None = None) -> dict[str, str]:
    return {f"version.{name}": version for name, version in (known or versions()).items()}


def metric_key(name: str) -> str:
    """Replace the punctuation that MLflow refuses in the key of a metric."""
    return re.sub(r"[^\w -]", "_", name)


def of_result(name: str, study: Tables, result: Result, directory: Path | None) -> Entry:
    """Return what to log of one result. `directory` is its results folder, if it has one."""
    files = files_in(directory) if directory else {}
    shows_design = len(result.directions) == 1 and "designs.png" in files
    return Entry(
        name,
        result.status,
        parameters_of(study),
        tags={
            "backend": result.backend,
            "algorithm": study["algorithm"]["name"],
            **version_tags(result.versions),
        },
        metrics=list(_result_metrics(result)),
        seconds=result.seconds,
        files=files,
        tables={"front_table.json": front_rows(result.front)},
        picture="designs.png" if shows_design else "front.png",
        notes=[*result.warnings, *result.notes],
    )


def of_sweep(
    parent: Entry, directory: Path, points: Sequence[tuple[Tables, Tables, Result]]
) -> tuple[Entry, Iterator[Entry]]:
    """Fill in a sweep's parent run, and make a child for each point's values, study and result."""
    rows = [_point_row(values, result) for values, _, result in points]
    filled = replace(
        parent,
        seconds=sum(result.seconds for *_, result in points),
        files=files_in(directory, lambda name: name.startswith("point-")),
        tables={"sweep_table.json": rows},
        picture="sweep.png",
    )
    return filled, (_point_entry(*point) for point in points)


def _point_entry(values: Tables, study: Tables, result: Result) -> Entry:
    # The values come first, since the UI cuts a long name off.
    name = f"{', '.join(map(str, values.values()))} ({', '.join(map(short_key, values))})"
    part = ", ".join(f"{short_key(key)} = {value}" for key, value in values.items())
    return replace(of_result(name, study, result, result.directory), part=part)


def of_comparison(parent: Entry, directory: Path, comparison: Comparison) -> Entry:
    """Fill in a comparison's parent run. Once complete, it has the leading algorithm's metrics."""
    is_one = len(comparison.problems) == 1
    tables = {"ranks_table.json": comparison.ranks, "summary_table.json": comparison.summary}
    reference = {}
    if is_one:
        # The description has room for only the first few columns.
        first = ("algorithm", comparison.indicator, "lower_quartile", "upper_quartile", "failed")
        summary = comparison.shown("summary", comparison.name)
        tables = {"summary_table.json": tuple(dict.fromkeys(first) | row for row in summary)}
        front = comparison.reference_front
        reference = _front_of(f"{comparison.name}, reference", comparison.problems[0], front)
    leaders = [] if comparison.interrupted else comparison.leaders
    verb = "leads" if len(comparison.ranks) > 1 else "alone"
    lead = "a tie" if len(leaders) > 1 else f"{leaders[0]} {verb}" if leaders else ""
    return replace(
        parent,
        name=f"{lead} in the {parent.name}" if lead else parent.name,
        tags={"backend": comparison.backend, "leader": ", ".join(leaders), **parent.tags},
        metrics=list(_leader_metrics(comparison)) if leaders else (),
        seconds=sum(row["seconds"] for row in comparison.runs),
        files=files_in(directory),
        tables=tables | reference.get("tables", {}),
        picture="fronts.png" if is_one else "ranks.png",
        notes=(comparison.verdict, *([] if is_one else [_FRONTS_APART]), *comparison.notes),
        draw=reference.get("draw"),
    )


def _leader_metrics(comparison: Comparison) -> Iterator[Metric]:
    if len(comparison.problems) > 1:
        yield "mean_rank", comparison.ranks[0]["mean_rank"], 0
        return
    (row,) = (row for row in comparison.summary if row["algorithm"] == comparison.leaders[0])
    for key, value in row.items():
        if key.startswith("best_"):
            yield f"search/{metric_key(key)}", value, 0
        elif key in (comparison.indicator, "hypervolume", "igd_plus", "evaluations"):
            yield key, value, 0


def of_seeds(
    studies: Mapping[tuple[str, str], Tables],
    comparison: Comparison,
    series: Sequence[Sequence[tuple[int, float]]],
) -> Iterator[Entry]:
    """Make a child run for each problem, algorithm and seed of a comparison."""
    problems = {row["problem"]: row for row in comparison.problems}
    fronts = {name: comparison.points(problem) for name, problem in problems.items()}
    for row, progress in zip(comparison.runs, series, strict=True):
        problem = problems[row["problem"]]
        algorithm = row["algorithm"]
        seed = row["seed"]
        where = f", {row['problem']}" if len(problems) > 1 else ""
        name = f"seed {seed}, {algorithm}{where}"
        metrics = _seed_metrics(problem["indicator"], row, progress, not comparison.interrupted)
        yield Entry(
            name,
            row["status"],
            {**parameters_of(studies[row["problem"], algorithm]), "algorithm.seed": seed},
            tags={
                "backend": comparison.backend,
                "study": row["problem"] if where else "",  # A lone problem is named by the parent.
                "algorithm": algorithm,
                "error": row["error"],
            },
            metrics=list(metrics),
            seconds=row["seconds"],
            notes=[row["error"] or "These values are the search's own, and are not confirmed."],
            part=f"{algorithm}, seed {seed}{where}",
            **_front_of(name, problem, fronts[row["problem"]][algorithm, seed]),
        )


def _front_of(name: str, problem: Row, front: Floats) -> dict[str, Any]:
    """Return an entry's `tables` and `draw` for a front of bare values, in natural signs."""
    if not len(front):
        return {}
    objectives = list(problem["directions"])
    rows = [dict(zip(objectives, values, strict=True)) for values in sorted(front.tolist())]

    def draw(folder: Path) -> None:
        save(bare_front_figure(rows, problem["labels"]), folder / "front.png", name)

    return {"tables": {"front_table.json": rows}, "draw": draw if len(objectives) > 1 else None}


def _point_row(values: Tables, result: Result) -> Row:
    shown = {key: masked(v) if isinstance(v, str) else v for key, v in values.items()}
    return {**shown, "status": result.status, **_bests(result), "front_size": len(result.front)}


def _seed_metrics(
    indicator: str, row: Row, series: Sequence[tuple[int, float]], complete: bool
) -> Iterator[Metric]:
    if indicator.startswith("best_"):
        yield from ((f"search/{metric_key(indicator)}", value, step) for step, value in series)
    elif complete:  # The reference front moves until the end, and MLflow cannot revise a series.
        yield from ((indicator, value, step) for step, value in series)
    if complete:
        others = {"hypervolume", "igd_plus"} - {indicator}
        yield from ((key, row[key], 0) for key in others if key in row)
    bests = [key for key in row if key.startswith("best_")]
    yield from ((f"search/{metric_key(key)}", row[key], row["evaluations"]) for key in bests)
    yield from ((key, row[key], 0) for key in ("evaluations", "seconds"))


def _result_metrics(result: Result) -> Iterator[Metric]:
    """The search's own values go under `search/`, apart from the confirmed ones."""
    for point in result.convergence:
        for key, value in point.items():
            # The hypervolume is scaled to the last front, so a resumed search revises all of it.
            if key.startswith("best_") or (key == "hypervolume" and result.status != STOPPED):
                yield f"search/{metric_key(key)}", value, int(point["evaluations"])
    # At step 0 the UI charts a value as one bar a run.
    yield from ((metric_key(key), value, 0) for key, value in _bests(result).items())
    yield "evaluations", result.evaluations, 0
    yield "seconds", result.seconds, 0
    yield "front_size", len(result.front), 0
    gain = result.rule_of_thumb.gain if result.rule_of_thumb else None
    optional = {"coverage": result.coverage, "gap": result.gap, "gain_over_rule_of_thumb": gain}
    yield from ((key, value, 0) for key, value in optional.items() if value is not None)


def _bests(result: Result) -> dict[str, float]:
    return {
        f"best_{name}": (min if way == "minimize" else max)(
            s.objectives[name] for s in result.front
        )
        for name, way in result.directions.items()
        if result.front and result.front[0].confirmed
    }


def files_in(directory: Path, skip: Callable[[str], bool] = lambda _: False) -> dict[str, Path]:
    """Find files by artifact name, without checkpoints, dot-files, stores or folders to `skip`."""
    found: dict[str, Path] = {}
    for root, folders, names in os.walk(directory):
        folders[:] = [
            name
            for name in folders
            if not (name.startswith(".") or name == manifest.FOLDER or skip(name))
            and not Path(root, name, DATABASE).exists()
        ]
        paths = [Path(root, name) for name in sorted(names) if not name.startswith(".")]
        found |= {path.relative_to(directory).as_posix(): path for path in paths}
    return found


def short_key(key: str) -> str:
    """Drop the table from a swept key, since the UI's column of names is narrow."""
    return re.sub(r"^(model|problem)\.", "", key)
