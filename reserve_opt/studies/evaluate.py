"""Scores a plan that was made elsewhere, with a study's careful simulation and no search."""

import inspect
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.files import write_text
from reserve_opt.problems import hooks, protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Confirmation, Progress, no_progress
from reserve_opt.results.folders import claim_directory
from reserve_opt.results.records import FORMAT, plain_data
from reserve_opt.studies.study_file import Study, load_study
from reserve_opt.validation import Count, validated


def evaluate_plan(
    path: str | os.PathLike[str],
    plan: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
    out: str | os.PathLike[str] | None = None,
    column: str | None = None,
    layer: str | None = None,
    band: int | None = None,
    crs: str | None = None,
) -> Confirmation:
    """Judge a plan that was made elsewhere, by the model and the rules of a study.

    Args:
        path: The study file. Its question must be one that reads plans.
        plan: The plan's file. Land to protect is given as polygons or points, or as a grid with 1
            where the plan protects. Animals to set free are given as a CSV table of places and
            numbers, or as points with those numbers.
        overrides: Keys to change, such as `{"problem.horizon": 10}`. By default there are none.
        progress: A function that is told a phase, the work done in it, and its total or None.
        out: A new or empty folder for the plan's figures and files. By default there is none.
        column: For land to protect, the column that is 1 where it is chosen. By default all count.
        layer: The plan's layer or named band. By default its file must have only one.
        band: The band of a plan that is a raster, counted from 1. By default it is the first.
        crs: The plan's projection, such as "EPSG:32633". By default it is the one that its file
            names, or else the map's.

    Returns:
        The plan as the `front` or, if it fails, as the `nearest_miss`. `succeeds` says which, and
        `keeps_limits` says apart whether it keeps the study's limits. Each one that it breaks is
        named in `broken_limits`, and in the `warnings`.

    Raises:
        InputError: If the study is not valid, the plan cannot be read, or `out` already holds
            something.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> plan = np.zeros((8, 8))
        >>> plan[0, 1] = 1
        >>> np.save("plan.npy", plan)
        >>> overrides = {"problem.horizon": 2}
        >>> found = ro.evaluate_plan("problems/reserve.toml", "plan.npy", overrides=overrides)
        >>> found.keeps_limits, found.broken_limits
        (False, ('The plan does not have 4 units.',))
    """
    study = load_study(Path(path), overrides or {})
    return assess(study, Path(plan), out, progress, column=column, layer=layer, band=band, crs=crs)


def assess(
    study: Study, plan: Path, out: str | os.PathLike[str] | None, progress: Progress, **keys: Any
) -> Confirmation:
    """Score a plan for a loaded study. The `keys` that are not None say how to read its file."""
    problem = protocols.with_seed(study.problem, study.seed)
    found = hooks.assessment_of(problem, plan, progress, **_checked_keys(problem, keys))
    if out is not None:
        from reserve_opt.studies.outputs import render_assessment  # It loads Matplotlib.

        folder = claim_directory(out, study.name, study.resolved, study.copies, {})
        progress("Plotting", 0, None)
        render_assessment(folder, study, found)
        data = plain_data({"format": FORMAT, **assessment_data(found)})
        write_text(folder / "assessment.json", json.dumps(data, allow_nan=False))
    return found


def assessment_data(found: Confirmation) -> dict[str, Any]:
    """Return the fields of `evaluate --json`."""
    names = ("front", "nearest_miss", "warnings", "notes")
    verdicts = ("keeps_limits", "succeeds", "broken_limits")
    status = "complete" if found.front else "infeasible"
    return {"status": status, **{name: getattr(found, name) for name in (*names, *verdicts)}}


def _checked_keys(problem: DesignProblem, keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that were given, and refuse any that the question does not take."""
    given = {}
    signature = inspect.signature(problem.assess_plan)
    for key, value in keys.items():
        if value is None:
            continue
        given[key] = validated(key, value, Count if key == "band" else str)
        try:
            signature.bind_partial(**{key: value})
        except TypeError:
            raise InputError(
                f"{key} = {value!r} has no use, since {type(problem).__name__}.assess_plan takes "
                f"no {key}. Leave it out."
            ) from None
    return given
