"""Runs a study file, and leaves its results on disk and in MLflow."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from reserve_opt.results.checkpoints import remove_checkpoint
from reserve_opt.results.folders import STUDY
from reserve_opt.results.records import Result
from reserve_opt.results.storage import finished_result, publish, read_result, write_json
from reserve_opt.studies.job import Job, Options, new_job, sitting
from reserve_opt.studies.rendering import solve_and_render
from reserve_opt.studies.study_file import Study, load_study, reload_study


def run_study(
    path: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """What `reserve-opt run` does. `overrides` maps keys like "model.sex_ratio" to values."""
    study = load_study(Path(path), overrides or {})
    with sitting(options) as now:
        return carry_on(new_job(now, "run", Path(path), study, out, {}), study)


def carry_on(job: Job, study: Study | None = None) -> Result:
    with job.under_way():
        if not finished_result(job.directory):
            study = study or reload_study(job.directory / STUDY)
            result, files = solve_and_render(study, job.progress, job.supervision("search"))
            publish(job.directory, result, files)
            if not result.interrupted:
                remove_checkpoint(job.checkpoint("search"))
        return report(job)


def report(job: Job) -> Result:
    """The result as it stands in the folder, logged."""
    result = read_result(job.directory)
    if job.tracking:
        job.progress("Logging", 0, None)
        if run_id := job.tracking.log_run(result):
            result = replace(result, mlflow_run_id=run_id)
            write_json(job.directory, result)
    return result
