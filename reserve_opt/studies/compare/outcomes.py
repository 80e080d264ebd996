"""A comparison as its folder keeps it, from this version or an earlier one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, State
from reserve_opt.errors import InputError
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.checkpoints import read_checkpoint, restoring, try_checkpoint
from reserve_opt.results.comparisons import Comparison, front_columns
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import FOLDER
from reserve_opt.studies.compare.statistics import rank_rows, ranks_of
from reserve_opt.studies.study_file import read_saved_study


class Outcome(NamedTuple):
    """`series` has, for each of the comparison's runs, its indicator against its evaluations."""

    comparison: Comparison
    series: Sequence[Sequence[tuple[int, float]]]


def try_to_write(directory: Path, outcome: Outcome) -> bool:
    # The fronts are a list, since a user's label must not be taken for a key of the file's own.
    comparison = outcome.comparison
    fields = vars(comparison) | {"reference_fronts": list(comparison.reference_fronts.values())}
    return try_checkpoint(_path(directory), {"comparison": fields, "series": outcome.series})


def read(directory: Path) -> Outcome | None:
    with restoring(_path(directory)):
        if not (state := read_checkpoint(_path(directory))):
            return None
        saved = state["comparison"]
        fields: State = {
            key: tuple(value) if isinstance(value, list) else value for key, value in saved.items()
        }
        if "problems" not in saved:
            return Outcome(
                _completed(Comparison(**fields), directory, state["fronts"]), state["series"]
            )
        names = [row["problem"] for row in saved["problems"]]
        fields["reference_fronts"] = dict(zip(names, saved["reference_fronts"], strict=True))
        return Outcome(Comparison(**fields), state["series"])


def is_final(directory: Path) -> bool:
    outcome = read(directory)
    return bool(outcome and not outcome.comparison.interrupted)


def require(directory: Path) -> Outcome:
    if not (outcome := read(directory)):
        raise InputError(f"{directory} has no results yet: finish it with reserve-opt resume.")
    return outcome


def _path(directory: Path) -> Path:
    return directory / FOLDER / "comparison.zip"


def _completed(comparison: Comparison, directory: Path, fronts: Sequence[Floats]) -> Comparison:
    """Version 0.1.0 compared on one study, and kept each run's front apart."""
    table = read_saved_study(directory / STUDY)["problem"]
    question = KINDS.find_or_plain(table["kind"])
    objectives = table["objectives"]
    named: State = {"problem": comparison.name}
    about = {
        "directions": {name: question.OBJECTIVES.get(name, "minimize") for name in objectives},
        "labels": dict(question.LABELS),
        "indicator": comparison.indicator,
        "higher_is_better": comparison.higher_is_better,
    }
    points = tuple(
        named
        | {"algorithm": run["algorithm"], "seed": run["seed"]}
        | dict(zip(front_columns(objectives), values, strict=True))
        for run, front in zip(comparison.runs, fronts, strict=True)
        for values in front.tolist()
    )
    finishers = [row for row in comparison.summary if row["failed"] < row["runs"]]
    distances = [row["igd_plus"] for row in finishers]  # Its tests rested on these.
    algorithms = [row["algorithm"] for row in finishers]
    return replace(
        comparison,
        ranks=rank_rows(algorithms, np.array([ranks_of(np.array(distances))])),
        problems=(named | about,),
        fronts=points,
        reference_fronts={comparison.name: comparison.reference_front},
        runs=tuple(row | named for row in comparison.runs),
        summary=tuple(row | named for row in comparison.summary),
        tests=tuple(row | named for row in comparison.tests),
        curves=tuple(row | named for row in comparison.curves),
    )
