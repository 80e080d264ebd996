"""Resumes an unfinished results folder from its checkpoints, or logs a folder to MLflow.

The folder's manifest names the command that made it. The module of each command offers the same
three functions: `complete`, `log` and `is_finished`.
"""

import os
import warnings
from pathlib import Path
from typing import Unpack

from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.comparisons import Comparison
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import FORMAT, Manifest, check_inputs, read_manifest
from reserve_opt.results.records import Result, Sweep, versions
from reserve_opt.studies import run, sweep
from reserve_opt.studies.compare import comparison
from reserve_opt.studies.migration import migrated
from reserve_opt.studies.study_file import saved_kind
from reserve_opt.studies.study_folder import Options, StudyFolder, executing, locked
from reserve_opt.tracking import store

_COMMANDS = {"run": run, "compare": comparison, "sweep": sweep}


def resume(
    directory: str | os.PathLike[str], *, from_copies: bool = False, **options: Unpack[Options]
) -> Result | Comparison | Sweep:
    """Go on with a run, a comparison or a sweep that was stopped or killed.

    It ends with what an unbroken study would have given, apart from the timings, and logs to the
    same run in MLflow. A study that is already finished is only read and logged again. One that an
    earlier version began searches again, with a warning, if its model or its search was corrected.

    It never imports code that a folder names. A comparison of your own objects goes on when you
    call `compare` again with the same `out`.

    Args:
        directory: The study's results folder.
        from_copies: Whether to go on from the folder's own copies even though the original input
            files have changed. By default that is refused.
        **options: `tracking`, `time_limit`, `workers`, `scheduler`, `stop` and `progress`, which
            `run_study` explains. None of them changes a result. `tracking` is by default as it was.

    Returns:
        What the study's own function returns.

    Raises:
        InputError: If the inputs have changed, the folder is damaged, or another process is in it.
        ClusterError: If the Dask cluster is lost.

    Examples:
        >>> import reserve_opt as ro
        >>> study = "problems/cluster-sizes.toml"
        >>> ro.run_study(study, out="night", time_limit=0.001, tracking=False).interrupted
        True
        >>> ro.resume("night").status
        'complete'
    """
    directory = Path(directory)
    manifest = read_manifest(directory)
    command = _COMMANDS[manifest.command]
    check_inputs(directory, manifest, originals=not from_copies)
    _warn_of_versions(directory, manifest)
    if manifest.format < FORMAT and not command.is_finished(directory, manifest.arguments):
        with locked(directory):
            manifest = migrated(directory, manifest)
    options.setdefault("tracking", manifest.store is not None)
    if options["tracking"] and not store.chosen_uri():
        _warn_of_lost_store(directory, manifest)
    with executing(options) as execution:
        return command.complete(StudyFolder(directory, manifest, execution))


def log_results(directory: str | os.PathLike[str]) -> str | None:
    """Log a results folder to MLflow afterwards, if it ran without tracking or logging failed.

    Logging a folder again updates the same run.

    Args:
        directory: The folder of a run, a comparison or a sweep.

    Returns:
        The id of the run in MLflow. If the store fails, it warns and returns None.

    Raises:
        InputError: If the folder has no results yet, its inputs were edited, or it is in use.

    Examples:
        >>> import reserve_opt as ro
        >>> _ = ro.run_study("problems/cluster-sizes.toml", out="unlogged", tracking=False)
        >>> ro.log_results("unlogged") == ro.read_result("unlogged").mlflow_run_id
        True
    """
    directory = Path(directory)
    manifest = read_manifest(directory)
    check_inputs(directory, manifest, originals=False)
    with locked(directory), executing({}) as execution:
        folder = StudyFolder(directory, manifest, execution)
        return _COMMANDS[manifest.command].log(folder).mlflow_run_id


def _warn_of_lost_store(directory: Path, manifest: Manifest) -> None:
    if manifest.store and not manifest.tracking_uri and not (directory / manifest.store).is_dir():
        warnings.warn(
            f"The store in which the study began is not at {manifest.store}, seen from "
            f"{directory}. It is logged to {store.FOLDER}/ in the working directory.",
            RuntimeWarning,
            stacklevel=3,
        )


def _warn_of_versions(directory: Path, manifest: Manifest) -> None:
    now = versions()
    # The manifest also has the version of any other package that brought a kind of question.
    for name in manifest.copies:
        if Path(name).name == STUDY and set(manifest.versions) - set(now):
            now = now | KINDS.package_of(saved_kind(directory / Path(name).parent))
    if changes := [f"{k} {v}" for k, v in manifest.versions.items() if now.get(k) != v]:
        warnings.warn(
            f"The study began with {', '.join(changes)}. With the versions installed now, it may "
            "not end exactly as an unbroken one would.",
            RuntimeWarning,
            stacklevel=3,
        )
