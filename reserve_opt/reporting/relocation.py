"""Points a moved or copied store at its own artifacts.

MLflow keeps their paths absolute and has no call to change them, so this edits its two columns.
"""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

BESIDE_DATABASE = "mlflow.reserve-opt.artifacts_beside_database"  # An experiment's tag.

_EXPERIMENTS = """
    SELECT experiment_id, artifact_location,
           experiment_id IN (SELECT experiment_id FROM experiment_tags WHERE key = ?)
    FROM experiments WHERE artifact_location IS NOT NULL"""
_RUNS = "SELECT run_uuid FROM runs WHERE experiment_id = ?"
_MOVE_EXPERIMENT = "UPDATE experiments SET artifact_location = :new WHERE experiment_id = :id"
_MOVE_RUNS = """
    UPDATE runs SET artifact_uri = :new || substr(artifact_uri, length(:old) + 1)
    WHERE experiment_id = :id AND substr(artifact_uri, 1, length(:old) + 1) = :old || '/'"""


def relocate(database: Path, seconds: float) -> None:
    """Writes nothing if the store is where it was."""
    with contextlib.closing(sqlite3.connect(database, timeout=seconds)) as connection, connection:
        moves = list(_moves(connection, database.parent.resolve()))
        if moves:
            connection.executemany(_MOVE_EXPERIMENT, moves)
            connection.executemany(_MOVE_RUNS, moves)
    _forget_locations()


def _moves(connection: sqlite3.Connection, folder: Path) -> Iterator[dict[str, str]]:
    """An experiment without our tag moves only if the files of a run have come along."""
    for number, old, ours in connection.execute(_EXPERIMENTS, [BESIDE_DATABASE]).fetchall():
        here = folder / unquote(old.rstrip("/").rpartition("/")[2])
        if here.as_uri() != old and old.startswith(("file:", "/")):
            runs = connection.execute(_RUNS, [number]).fetchall()
            if ours or any((here / run).is_dir() for (run,) in runs):
                yield {"id": number, "old": old, "new": here.as_uri()}


def _forget_locations() -> None:
    """MLflow's clients remember a run's artifacts by its id, which a copy shares."""
    from mlflow.tracking._tracking_service import utils

    getattr(utils, "_artifact_repos_cache", {}).clear()
