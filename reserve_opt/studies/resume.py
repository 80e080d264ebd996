"""Takes up a results folder again."""

import os
import warnings
from pathlib import Path
from typing import Unpack

from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.manifest import Manifest, check_inputs, read_manifest
from reserve_opt.results.records import Comparison, Result, Sweep, versions
from reserve_opt.studies import run, sweep
from reserve_opt.studies.compare import comparison
from reserve_opt.studies.job import Job, Options, alone_in, sitting
from reserve_opt.studies.study_file import saved_kind
from reserve_opt.tracking import store

_COMMANDS = {"run": run, "compare": comparison, "sweep": sweep}


def resume(
    directory: str | os.PathLike[str], *, from_copies: bool = False, **options: Unpack[Options]
) -> Result | Comparison | Sweep:
    """What `reserve-opt resume` does: go on to the result that an unbroken study would give.

    With `from_copies`, changes to the files that the study was started from are no obstacle.
    """
    manifest = read_manifest(Path(directory))
    check_inputs(Path(directory), manifest, originals=not from_copies)
    _warn_of_versions(Path(directory), manifest)
    options.setdefault("tracking", manifest.store is not None)
    if options["tracking"] and not store.chosen_uri():
        _warn_of_lost_store(Path(directory), manifest)
    with sitting(options) as now:
        return _COMMANDS[manifest.command].carry_on(Job(Path(directory), manifest, now))


def log_results(directory: str | os.PathLike[str]) -> str | None:
    """What `reserve-opt log` does. Returns the MLflow run's id or, after a warning, None."""
    manifest = read_manifest(Path(directory))
    check_inputs(Path(directory), manifest, originals=False)
    with alone_in(Path(directory)), sitting({}) as now:
        return _COMMANDS[manifest.command].report(Job(Path(directory), manifest, now)).mlflow_run_id


def _warn_of_lost_store(directory: Path, manifest: Manifest) -> None:
    if manifest.store and not manifest.tracking_uri and not (directory / manifest.store).is_dir():
        warnings.warn(
            f"The store in which the study began is not at {manifest.store}, seen from "
            f"{directory}. It is logged to {store.FOLDER}/ in the working directory.",
            RuntimeWarning,
            stacklevel=3,
        )


def _warn_of_versions(directory: Path, manifest: Manifest) -> None:
    now = versions() | KINDS.package_of(saved_kind(directory))
    if changes := [f"{k} {v}" for k, v in manifest.versions.items() if now.get(k) != v]:
        warnings.warn(
            f"The study began with {', '.join(changes)}. With the versions installed now, it may "
            "not end exactly as an unbroken one would.",
            RuntimeWarning,
            stacklevel=3,
        )
