"""Scores a plan that was made elsewhere."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reserve_opt.problems.solution import Confirmation, Progress, no_progress
from reserve_opt.studies.study_file import load_study


def evaluate_plan(
    path: str | os.PathLike[str],
    plan: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
) -> Confirmation:
    """What `reserve-opt evaluate` does. `plan` is a grid file with 1 where it protects."""
    problem = load_study(Path(path), overrides or {}).problem
    return problem.assess_plan(Path(plan), progress)
