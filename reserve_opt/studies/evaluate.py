"""Scores a plan that was made elsewhere."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reserve_opt.problems.solution import Confirmation, Progress, no_progress
from reserve_opt.results.folders import claim_directory
from reserve_opt.studies.study_file import Study, load_study


def evaluate_plan(
    path: str | os.PathLike[str],
    plan: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
    out: str | os.PathLike[str] | None = None,
) -> Confirmation:
    """Judge a plan that was made elsewhere, by the model and the rules of a study.

    Args:
        path: The study file. Its question must be one that reads plans.
        plan: The plan's file. Land to protect is given as polygons, or as a grid with 1 where the
            plan protects. Animals to set free are given as a CSV table of places and numbers.
        overrides: Keys to change, such as `{"problem.horizon": 10}`. By default there are none.
        progress: A function that is told a phase, the work done in it, and its total or None.
        out: A new or empty folder for the plan's figures and files. By default there is none.

    Returns:
        The plan as the `front` or, if it fails, as the `nearest_miss`. Each rule of the study that
        it breaks is named in the `warnings`.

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
        >>> ro.evaluate_plan("problems/reserve.toml", "plan.npy", overrides=overrides).warnings[0]
        'The plan does not have 4 units.'
    """
    return assess(load_study(Path(path), overrides or {}), Path(plan), out, progress)


def assess(
    study: Study, plan: Path, out: str | os.PathLike[str] | None, progress: Progress
) -> Confirmation:
    found = study.problem.with_seed(study.seed).checked_assessment(plan, progress)
    if out is not None:
        from reserve_opt.studies.rendering import render_assessment  # It loads Matplotlib.

        folder = claim_directory(out, study.name, study.resolved, study.copies, {})
        progress("Plotting", 0, None)
        render_assessment(folder, study, found)
    return found
