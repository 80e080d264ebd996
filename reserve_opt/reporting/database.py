"""A store's database: created or upgraded whole or not at all, and tried before it is used."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from filelock import FileLock, Timeout

from reserve_opt.errors import InputError

_UNFINISHED = ".new-mlflow-"


def uri_of(database: Path) -> str:
    from sqlalchemy import URL

    # From 2.1 on, SQLAlchemy escapes a path's ? and %.
    return URL.create("sqlite", database=database.resolve().as_posix()).render_as_string()


def ensure(database: Path, seconds: float) -> None:
    """Create it unless it exists, waiting that long for another process that is doing so."""
    lock = FileLock(f"{database}.lock")
    if not database.exists():
        database.parent.mkdir(parents=True, exist_ok=True)
        with lock.acquire(timeout=seconds):
            _remove_leftovers(database)
            if not database.exists():
                _create(database)
    elif _leftovers(database):
        with contextlib.suppress(Timeout, OSError), lock.acquire(timeout=0):
            _remove_leftovers(database)


def probe(uri: str, seconds: float) -> None:
    """Fail soon: MLflow waits 20 s for each lock, and tries to connect for minutes."""
    from sqlalchemy import NullPool, create_engine

    is_sqlite = uri.startswith("sqlite")
    options = {"timeout": seconds} if is_sqlite else {}
    with create_engine(uri, poolclass=NullPool, connect_args=options).connect() as connection:
        if is_sqlite:
            connection.exec_driver_sql("BEGIN EXCLUSIVE")


def upgrade(database: Path, seconds: float) -> None:
    """MLflow refuses the database of an earlier MLflow until it has been migrated."""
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


def _leftovers(database: Path) -> list[Path]:
    return list(database.parent.glob(f"{_UNFINISHED}*"))


def _remove_leftovers(database: Path) -> None:
    """Only under the lock, which shows that their maker is dead."""
    for folder in _leftovers(database):
        shutil.rmtree(folder, ignore_errors=True)
