"""Makes a run's artifacts match its results folder."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from reserve_opt.comparison import Row
from reserve_opt.files import manifest
from reserve_opt.reporting.store import DATABASE

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_UPLOADED = "mlflow.reserve-opt.files"  # The UI hides tags that begin with "mlflow.".


def files_in(directory: Path, skip: Callable[[str], bool] = lambda _: False) -> dict[str, Path]:
    """By artifact name. Checkpoints, dot-files, a store and the folders to `skip` are left out."""
    found: dict[str, Path] = {}
    for root, folders, names in os.walk(directory):
        folders[:] = [
            name
            for name in folders
            if not (name.startswith(".") or name == manifest.FOLDER or skip(name))
            and not Path(root, name, DATABASE).exists()
        ]
        paths = [Path(root, name) for name in sorted(names) if not name.startswith(".")]
        found |= {path.relative_to(directory).as_posix(): path for path in paths}
    return found


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """As the UI shows tables. MLflow's `log_table` would append to an earlier one."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    data = [[_readable(row.get(column)) for column in columns] for row in rows]
    path.write_text(json.dumps({"columns": columns, "data": data}), encoding="utf-8")


def upload(client: "MlflowClient", run: "Run", files: Mapping[str, Path]) -> None:
    """Replace what was uploaded before. Whatever the user has added to the run stays."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    repository = get_artifact_repository(run.info.artifact_uri, tracking_uri=client.tracking_uri)
    for name in set(run.data.tags.get(_UPLOADED, "").splitlines()) - set(files):
        _delete(repository, name)
    if files or _UPLOADED in run.data.tags:
        client.set_tag(run.info.run_id, _UPLOADED, "\n".join(n for n in files if "/" not in n))
    for name, path in files.items():
        repository.log_artifact(str(path), name.rpartition("/")[0] or None)


def _delete(repository: Any, name: str) -> None:
    if name != PurePosixPath(name).name or name.startswith("."):
        return  # The tag was edited: only a plain file name is ours.
    if folder := getattr(repository, "artifact_dir", None):
        Path(folder, name).unlink(missing_ok=True)  # MLflow would decode a % in the path twice.
    elif name in [artifact.path for artifact in repository.list_artifacts()]:
        repository.delete_artifacts(name)


def _readable(value: Any) -> Any:
    """Six digits: the CSV files are the record."""
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
