"""Runs a study file, and leaves its results on disk and in MLflow."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from reserve_opt.files.plans import write_plans
from reserve_opt.files.results import claim_directory, write_json, write_tables
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.reporting.plots import write_plots
from reserve_opt.reporting.tracking import attempt, log_run
from reserve_opt.result import Result
from reserve_opt.studies.solve import solve
from reserve_opt.studies.study_file import Study, load_study


def run_study(
    path: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    tracking: bool = True,
    progress: Progress = no_progress,
) -> Result:
    """What `reserve-opt run` does. `overrides` maps keys like "model.sex_ratio" to values."""
    study = load_study(Path(path), overrides or {})
    directory = start_directory(study, out, study.name)
    result = solve_into(directory, study, progress)
    if tracking:
        progress("Logging", 0, None)
        run_id = attempt(lambda: log_run(study.resolved, result), directory)
        result = replace(result, mlflow_run_id=run_id)
        write_json(directory, result)
    return result


def start_directory(study: Study, out: str | os.PathLike[str] | None, name: str) -> Path:
    """Claim `out`, or a new folder after `name`, with all that is needed to run the study again."""
    directory = claim_directory(None if out is None else Path(out), name, study.resolved)
    for target, source in study.copies.items():
        (directory / target).parent.mkdir(exist_ok=True)
        shutil.copyfile(source, directory / target)
    return directory


def solve_into(directory: Path, study: Study, progress: Progress) -> Result:
    budget = study.max_evaluations
    result = solve(
        study.problem, study.algorithm, seed=study.seed, max_evaluations=budget, progress=progress
    )
    result = replace(result, directory=directory)
    write_json(directory, result)
    write_tables(directory, result)
    if study.problem.HAS_LANDSCAPE:
        write_plans(directory, study.problem.landscape, result)
    progress("Plotting", 0, None)
    write_plots(directory, study.name, study.problem, result)
    return result
