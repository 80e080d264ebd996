"""Opens the MLflow store, and first creates it, upgrades it or mends its paths if need be.

A database is created or upgraded whole or not at all, and is tried before it is used.
"""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from filelock import FileLock, Timeout

from reserve_opt.errors import InputError
from reserve_opt.tracking.faults import LONG_TIMEOUTS, Timeouts, mlflow_settings

if TYPE_CHECKING:
    from mlflow import MlflowClient

FOLDER = Path("mlruns")
DATABASE = "mlflow.db"

_SQL_DIALECTS = ("sqlite", "postgresql", "mysql", "mssql")
_UNFINISHED = ".new-mlflow-"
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


class Host(NamedTuple):
    """A run of the user's own, under which ours nest."""

    uri: str
    experiment_id: str
    run_id: str


def enclosing_run() -> Host | None:
    """Return the run that the user's `mlflow.start_run` has begun in this thread, if any."""
    mlflow = sys.modules.get("mlflow")  # Whoever has begun a run has imported it.
    if run := getattr(mlflow, "active_run", lambda: None)():
        return Host(mlflow.get_tracking_uri(), run.info.experiment_id, run.info.run_id)  # type: ignore[union-attr]
    return None


def chosen_uri() -> str | None:
    """The user's own store, if they have set one."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def open_client(
    folder: Path = FOLDER, timeouts: Timeouts = LONG_TIMEOUTS, host: Host | None = None
) -> "MlflowClient":
    """Open the host's store, or else that of MLFLOW_TRACKING_URI, or else the one in `folder`."""
    with mlflow_settings(timeouts):
        from mlflow import MlflowClient

        if uri := host.uri if host else chosen_uri():
            _prepare_chosen(uri, timeouts)
        else:
            ensure(folder / DATABASE, timeouts.creation)
            probe(uri := uri_of(folder / DATABASE), timeouts.answer)
            upgrade(folder / DATABASE, timeouts.creation)
            relocate(folder / DATABASE, timeouts.answer)
        return MlflowClient(tracking_uri=uri)


def _prepare_chosen(uri: str, timeouts: Timeouts) -> None:
    if uri.startswith(_SQL_DIALECTS):
        from sqlalchemy import make_url

        url = make_url(uri)
        if uri.startswith("sqlite") and url.database not in (None, ":memory:") and not url.query:
            ensure(Path(str(url.database)), timeouts.creation)
        probe(uri, timeouts.answer)


def uri_of(database: Path) -> str:
    from sqlalchemy import URL

    # From 2.1 on, SQLAlchemy escapes a path's ? and %.
    return URL.create("sqlite", database=database.resolve().as_posix()).render_as_string()


def ensure(database: Path, seconds: float) -> None:
    """Create the database if it is missing. Wait `seconds` for a process that is doing so."""
    lock = FileLock(f"{database}.lock")
    if not database.exists():
        database.parent.mkdir(parents=True, exist_ok=True)
        with lock.acquire(timeout=seconds):
            if not database.exists():
                _create(database)
    # Killed processes leave scratch folders. While the lock is held, none of those is in use.
    if leftovers := list(database.parent.glob(f"{_UNFINISHED}*")):
        with contextlib.suppress(Timeout, OSError), lock.acquire(timeout=0):
            for folder in leftovers:
                shutil.rmtree(folder, ignore_errors=True)


def probe(uri: str, seconds: float) -> None:
    """Raise soon if the database is locked or down. MLflow itself would try for minutes."""
    from sqlalchemy import NullPool, create_engine

    is_sqlite = uri.startswith("sqlite")
    options = {"timeout": seconds} if is_sqlite else {}
    with create_engine(uri, poolclass=NullPool, connect_args=options).connect() as connection:
        if is_sqlite:
            connection.exec_driver_sql("BEGIN EXCLUSIVE")


def upgrade(database: Path, seconds: float) -> None:
    """Migrate a database of an earlier MLflow, which this MLflow would otherwise refuse."""
    if _is_current(database):
        return
    with FileLock(f"{database}.lock").acquire(timeout=seconds):
        if not _is_current(database):
            backup = _migrate(database, seconds)
            message = f"{database} was upgraded for this MLflow. The old one is kept as {backup}."
            warnings.warn(message, stacklevel=2)


def _is_current(database: Path) -> bool:
    from mlflow import MlflowClient, MlflowException

    try:
        MlflowClient(uri_of(database))
    except MlflowException as error:
        if "out-of-date database schema" not in str(error):
            raise
        return False
    return True


def _migrate(database: Path, seconds: float) -> Path:
    """Work on a copy, since a migration that is killed cannot be finished. Returns the backup."""
    backup = database.with_name(time.strftime(f"{database.stem}.until-%Y%m%d-%H%M%S.db"))
    with _scratch(database) as new, contextlib.closing(sqlite3.connect(database, seconds)) as live:
        # The lock lasts until the connection closes, so no other write can be lost meanwhile.
        live.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        old = Path(new, backup.name)
        copy = Path(new, database.name)
        with contextlib.closing(sqlite3.connect(old)) as kept:
            live.backup(kept)
        shutil.copy(old, copy)
        command = [sys.executable, "-m", "mlflow", "db", "upgrade", uri_of(copy)]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise InputError(
                f"{database} cannot be upgraded ({done.stderr.strip().splitlines()[-1]}). "
                "If a later MLflow wrote it, install that."
            )
        old.replace(backup)
        with contextlib.closing(sqlite3.connect(copy)) as upgraded:
            upgraded.backup(live)
    return backup


def _create(database: Path) -> None:
    """Build it under another name: a database whose set-up was killed never opens again."""
    from mlflow import MlflowClient

    with _scratch(database) as new:
        built = Path(new, database.name)
        MlflowClient(uri_of(built)).search_experiments()
        # MLflow may hold its file open, which would block a rename on Windows.
        Path(shutil.copy(built, f"{built}.copy")).replace(database)


def _scratch(database: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(
        dir=database.parent, prefix=_UNFINISHED, ignore_cleanup_errors=True
    )


def relocate(database: Path, seconds: float) -> None:
    """Point a moved or copied store at its own artifacts. One that has not moved is not written to.

    MLflow keeps their paths absolute and has no call to change them, so this edits its two columns.
    """
    from mlflow.tracking._tracking_service import utils

    with contextlib.closing(sqlite3.connect(database, timeout=seconds)) as connection, connection:
        if moves := list(_moves(connection, database.parent.resolve())):
            connection.executemany(_MOVE_EXPERIMENT, moves)
            connection.executemany(_MOVE_RUNS, moves)
    # MLflow caches the paths of artifacts by run id, which a copied store shares.
    getattr(utils, "_artifact_repos_cache", {}).clear()


def _moves(connection: sqlite3.Connection, folder: Path) -> Iterator[dict[str, str]]:
    """Yield the experiments to move: ours, and others whose runs' files came along."""
    for number, old, ours in connection.execute(_EXPERIMENTS, [BESIDE_DATABASE]).fetchall():
        here = folder / unquote(old.rstrip("/").rpartition("/")[2])
        if here.as_uri() != old and old.startswith(("file:", "/")):
            runs = connection.execute(_RUNS, [number]).fetchall()
            if ours or any((here / run).is_dir() for (run,) in runs):
                yield {"id": number, "old": old, "new": here.as_uri()}
