"""Gathers the Pareto fronts of runs, sweeps and comparisons, to plot them on one set of axes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import is_file
from reserve_opt.plots.overlays import overlay_figure
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import read_manifest
from reserve_opt.results.records import Result, Sweep
from reserve_opt.results.storage import RESULT, read_result
from reserve_opt.studies.compare.folder import require_outcome
from reserve_opt.studies.compare.problems import labelled, unique_names
from reserve_opt.studies.study_file import saved_kind
from reserve_opt.studies.sweep import read_sweep
from reserve_opt.validation import choose

Source: TypeAlias = str | os.PathLike[str] | Result | Comparison | Sweep


class _Series(NamedTuple):
    """One entry of the legend. `fronts` has each seed's, with a column for each objective."""

    name: str
    fronts: Sequence[Floats]
    directions: Mapping[str, str]
    labels: Mapping[str, str]
    is_confirmed: bool


def plot_fronts(
    results: Sequence[Source] | Mapping[str, Source], *, problem: str | None = None
) -> Figure:
    """Draw the fronts of any results on one set of axes.

    A run gives one front, and a sweep one for each point. A comparison gives one for each
    algorithm, with a band over its seeds. Three objectives or more get a panel for each pair.

    Args:
        results: A list, or a dictionary by your own labels. Each is a results folder, a `Result`, a
            `Comparison` or a `Sweep`. All must have the same objectives, in any order.
        problem: Which problem to take from a comparison of several. By default it must have one.

    Returns:
        The Matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If a folder holds no results, or the objectives differ.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> problem = ro.ClusterSizes(model, objectives=["females", "males"])
        >>> short, long = (ro.solve(problem, max_evaluations=count) for count in (300, 900))
        >>> ro.plot_fronts({"short": short, "long": long}).savefig("fronts.png")
    """
    is_one = isinstance(results, str | os.PathLike | Result | Comparison | Sweep)
    sources = labelled("results", [results] if is_one else results)
    series: list[_Series] = []
    for number, (label, source) in enumerate(sources, start=1):
        series += _series_in(source, label or _name_of(source, number), problem, len(sources) == 1)
    if not series:
        raise InputError("These results hold no front yet. Finish them with reserve-opt resume.")
    first = series[0]
    is_mixed = len({each.is_confirmed for each in series}) > 1
    names = [each.name + ", unconfirmed" * (is_mixed and not each.is_confirmed) for each in series]
    fronts = [_aligned_fronts(first, each) for each in series]
    groups = dict(zip(unique_names(names), fronts, strict=True))
    figure = overlay_figure(groups, first.directions, first.labels)
    if not any(each.is_confirmed for each in series):
        figure.suptitle(f"unconfirmed {figure.get_suptitle()}")
    return figure


def _name_of(source: Source, number: int) -> str:
    folder = source if isinstance(source, str | os.PathLike) else getattr(source, "directory", None)
    return Path(folder).resolve().name if folder else f"result {number}"


def _series_in(source: Source, name: str, problem: str | None, is_alone: bool) -> Iterator[_Series]:
    found = _read(Path(source)) if isinstance(source, str | os.PathLike) else source
    prefix = "" if is_alone else f"{name}: "
    if isinstance(found, Result):
        yield _series_of(found, name)
    elif isinstance(found, Sweep):
        for values, result in zip(found.points, found.results, strict=True):
            if result:
                point = ", ".join(f"{key} = {value}" for key, value in values.items())
                yield _series_of(result, prefix + point)
    elif isinstance(found, Comparison):
        problems = {row["problem"]: row for row in found.problems}
        about = found.problems[0]
        if len(problems) > 1:
            if problem is None:
                raise InputError(
                    f"{name} compares on several problems. Name one as the problem: "
                    f"{', '.join(problems)}."
                )
            about = problems[choose("problem", problem, problems)]
        for algorithm, fronts in found.fronts_by_algorithm(about).items():
            yield _Series(prefix + algorithm, fronts, about["directions"], about["labels"], False)
    else:
        raise InputError(
            f"{name} is {source!r}. Give a results folder, a Result, a Comparison or a Sweep."
        )


def _read(directory: Path) -> Result | Comparison | Sweep:
    if not is_file(directory / RESULT):
        manifest = read_manifest(directory)
        if manifest.command == "compare":
            return require_outcome(directory).comparison
        if manifest.command == "sweep":
            return read_sweep(directory, manifest.arguments)
    return read_result(directory)


def _series_of(result: Result, name: str) -> _Series:
    values = [
        [each.objectives.get(key, np.nan) for key in result.directions] for each in result.front
    ]
    labels: Mapping[str, str] = {}
    if result.directory and is_file(result.directory / STUDY):
        labels = KINDS.find_or_plain(saved_kind(result.directory)).LABELS
    front = np.reshape(values, (-1, len(result.directions)))
    is_confirmed = all(each.confirmed for each in result.front)
    finite = front[np.isfinite(front).all(axis=1)]
    return _Series(name, [finite], result.directions, labels, is_confirmed)


def _aligned_fronts(first: _Series, other: _Series) -> list[Floats]:
    """Return the fronts of `other`, with the objectives in the order of the first series."""
    if dict(other.directions) != dict(first.directions):
        raise InputError(
            f"Fronts on one set of axes need the same objectives, but {first.name} has "
            f"{dict(first.directions)} and {other.name} has {dict(other.directions)}. "
            "Plot them apart."
        )
    order = [list(other.directions).index(name) for name in first.directions]
    return [front[:, order] for front in other.fronts]
