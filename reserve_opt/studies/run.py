"""Runs a study file, and leaves its results on disk and in MLflow."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from reserve_opt.errors import InputError
from reserve_opt.results.checkpoints import remove_checkpoint
from reserve_opt.results.records import Result
from reserve_opt.results.storage import finished_result, publish, read_result, write_json
from reserve_opt.studies.outputs import solve_and_render
from reserve_opt.studies.study_file import Study, load_study
from reserve_opt.studies.study_folder import Options, StudyFolder, create_folder, executing


def run_study(
    path: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Solve a study file, save its tables and figures in a folder, and log them to MLflow.

    The folder has a checkpoint from the start, so `resume` can finish a study that was stopped.

    Args:
        path: The study file.
        overrides: Keys to change, such as `{"algorithm.seed": 2}`. By default there are none.
        out: A new or empty folder for the results. By default a new one is made in `results/`.
        **options: How to carry the study out, as below. None of them changes a result.

    Keyword Args:
        tracking: Whether to log to MLflow, which is the default.
        time_limit: The seconds after which to stop with the best so far. By default there is none.
        workers: The number of Dask workers to start on this machine. By default there are none. A
            script that starts some needs `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        stop: A `threading.Event` that stops the study when it is set. Without one, Ctrl-C and
            SIGTERM stop it, and take their usual effect once the files are written.
        progress: A function that is told a phase, the work done in it, and its total or None.

    Returns:
        The confirmed front, with its `directory` and its `mlflow_run_id`.

    Raises:
        InputError: If the study or an option is not valid, or `out` already holds something.
        ClusterError: If the Dask cluster is lost.

    Examples:
        >>> import reserve_opt as ro
        >>> path = "problems/cluster-sizes.toml"
        >>> result = ro.run_study(path, overrides={"model.sex_ratio": 0.5}, tracking=False)
        >>> round(result.front[0].objectives["cost"], 2)
        3.03
    """
    study = load_study(Path(path), overrides or {})
    with executing(options) as now:
        return complete(create_folder(now, "run", study, out, {}), study)


def complete(job: StudyFolder, study: Study | None = None) -> Result:
    with job.in_use():
        if not finished_result(job.directory):
            if not study and job.arguments.get("from_objects"):
                raise InputError(
                    f"{job.directory} was made by solve from Python objects, which no folder can "
                    "bring back. Call solve again with a new folder as out."
                )
            study = study or job.load_study()
            supervision = job.search_control("search")
            if not study.source:
                supervision = replace(supervision, checkpoint=None)
            result, files = solve_and_render(study, job.progress, supervision)
            publish(job.directory, result, files)
            if not result.interrupted:
                remove_checkpoint(job.checkpoint("search"))
        return report(job)


def is_finished(directory: Path, arguments: Mapping[str, Any]) -> bool:
    return finished_result(directory) is not None


def report(job: StudyFolder) -> Result:
    """The result as it stands in the folder, logged."""
    result = read_result(job.directory)
    if job.tracking:
        job.progress("Logging", 0, None)
        if run_id := job.tracking.log_run(result):
            result = replace(result, mlflow_run_id=run_id)
            write_json(job.directory, result)
    return result
