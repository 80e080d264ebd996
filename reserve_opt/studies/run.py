"""Runs a study file, and leaves its results on disk and in MLflow."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from reserve_opt.files.results import claim_directory, write_json, write_tables
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.reporting.plots import write_plots
from reserve_opt.reporting.tracking import log_run
from reserve_opt.result import Result
from reserve_opt.studies.landscape_table import copy_layers
from reserve_opt.studies.solve import solve
from reserve_opt.studies.study_file import Study, load_study


def run_study(
    path: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] = MappingProxyType({}),
    out: str | os.PathLike[str] | None = None,
    tracking: bool = True,
    progress: Progress = no_progress,
) -> Result:
    """What `reserve-opt run` does. `overrides` maps keys like "model.sex_ratio" to values."""
    study = load_study(Path(path), overrides)
    directory = claim_directory(None if out is None else Path(out), study.name, study.resolved)
    if "landscape" in study.resolved:
        copy_layers(study.problem.landscape, study.resolved["landscape"], directory)
    result = solve(
        study.problem,
        study.algorithm,
        seed=study.seed,
        max_evaluations=study.max_evaluations,
        progress=progress,
    )
    result = replace(result, directory=directory)
    write_json(directory, result)
    write_tables(directory, result)
    progress("Saving", 0, None)
    write_plots(directory, study.name, study.problem, result)
    if tracking:
        result = _tracked(study, result, directory)
        write_json(directory, result)
    progress("Saving", 1, 1)
    return result


def _tracked(study: Study, result: Result, directory: Path) -> Result:
    try:
        return replace(result, mlflow_run_id=log_run(study.resolved, result, directory))
    except Exception as error:  # Whatever is wrong with the store, the results must survive it.
        cause = (str(error) or repr(error)).splitlines()[0]
        message = f"The run was not logged to MLflow: {cause}. Its results are in {directory}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return replace(result, warnings=(*result.warnings, message))
