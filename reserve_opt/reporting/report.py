"""Logs a folder of the user's own figures and tables as one MLflow run."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.reporting import artifacts, faults
from reserve_opt.reporting.entries import Entry, version_tags
from reserve_opt.reporting.tracker import Tracker
from reserve_opt.reporting.tracking import write_entry


def log_report(
    directory: str | os.PathLike[str],
    *,
    name: str | None = None,
    experiment: str = "reports",
    table: Sequence[Mapping[str, Any]] = (),
    parameters: Mapping[str, Any] | None = None,
    metrics: Mapping[str, float] | None = None,
) -> str | None:
    """Log the folder's files as a new run, and return its id. If the store fails, warn instead."""
    folder = Path(directory)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: name the one that holds the report's files.")
    entry = Entry(
        name or folder.resolve().name,
        "complete",
        parameters or {},
        tags={"directory": str(folder.resolve()), **version_tags()},
        metrics=[(key, float(value), 0) for key, value in (metrics or {}).items()],
        files=artifacts.files_in(folder),
        tables={"report_table.json": [dict(row) for row in table]},
    )
    try:
        with faults.contained(faults.FULL):
            tracker = Tracker(experiment)
            run = tracker.start(entry.name, {})
            write_entry(tracker, run, entry)
            return str(run.info.run_id)
    except Exception as error:  # The report is on disk, whatever is wrong with the store.
        faults.warn_not_logged(error, f"Its files stay in {folder}.")
        return None
