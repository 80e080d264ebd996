"""Runs a study file. `complete` has the steps in order: load, search, confirm, write and log."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from reserve_opt.errors import InputError
from reserve_opt.results.checkpoints import remove_checkpoint
from reserve_opt.results.records import Result
from reserve_opt.results.storage import finished_result, publish, read_result, write_json
from reserve_opt.studies.outputs import render_result
from reserve_opt.studies.search_and_confirm import confirm, run_search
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
    with executing(options) as execution:
        return complete(create_folder(execution, "run", study, out, {}), study)


def complete(folder: StudyFolder, study: Study | None = None) -> Result:
    """Take the folder's study through every step that it still lacks, and return its result.

    A new study and a resumed one both come here. A resumed one is loaded from the folder, and its
    search goes on from the checkpoint. One that is told to stop still writes and logs its best.
    """
    progress = folder.progress
    with folder.in_use():
        if not finished_result(folder.directory):
            study = study or _load(folder)
            control = folder.search_control("search")
            if not study.source:  # Python objects cannot be loaded again, so it cannot be resumed.
                control = replace(control, checkpoint=None)
            searched = run_search(study, control, progress)
            result = confirm(searched, progress)
            result, files = render_result(study, result, progress)
            publish(folder.directory, result, files)
            if not result.interrupted:
                remove_checkpoint(folder.checkpoint("search"))
        return log(folder)


def _load(folder: StudyFolder) -> Study:
    if folder.arguments.get("from_objects"):
        raise InputError(
            f"{folder.directory} was made by solve from Python objects, which no folder can "
            "bring back. Call solve again with a new folder as out."
        )
    return folder.load_study()


def log(folder: StudyFolder) -> Result:
    """Return the result that the folder holds, and log it to MLflow if tracking is on."""
    result = read_result(folder.directory)
    if folder.tracking:
        folder.progress("Logging", 0, None)
        if run_id := folder.tracking.log_run(result):
            result = replace(result, mlflow_run_id=run_id)
            write_json(folder.directory, result)
    return result


def is_finished(directory: Path, arguments: Mapping[str, Any]) -> bool:
    return finished_result(directory) is not None
