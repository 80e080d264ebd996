"""Where MLflow keeps its runs, and the server that shows them."""

import logging
import os
import shutil
import socket
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from reserve_opt.errors import InputError

if TYPE_CHECKING:
    from mlflow import MlflowClient

FOLDER = Path("mlruns")
HOST = "127.0.0.1"

_DATABASE = "mlflow.db"
_LOCK_SECONDS = 120
_LIGHT_SERVER = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def chosen_uri() -> str | None:
    """The user's own store, if they have set one."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def open_client() -> "MlflowClient":
    """A client of the chosen store, or of the local one, which is created if need be."""
    if uri := chosen_uri():
        return _client(uri)
    FOLDER.mkdir(exist_ok=True)
    with FileLock(FOLDER / f"{_DATABASE}.lock", timeout=_LOCK_SECONDS):
        if not (FOLDER / _DATABASE).exists():
            _create_database()
        return _client(_sqlite_uri(FOLDER))


def server_command(port: int) -> tuple[list[str], dict[str, str]]:
    """The arguments and environment that serve MLflow's UI to this machine alone."""
    if not chosen_uri() and not (FOLDER / _DATABASE).exists():
        raise InputError(
            f"There is no {FOLDER / _DATABASE} in {Path.cwd()}: start the UI in the folder where "
            "you ran your studies, or run one first."
        )
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"Port {port} cannot be used: {error}. Choose one with --port.") from None
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    command += ["--workers", "1", "--backend-store-uri", chosen_uri() or _sqlite_uri(FOLDER)]
    return command, {**_LIGHT_SERVER, **os.environ}


def _client(uri: str) -> "MlflowClient":
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")  # It spoils --json.
    from mlflow import MlflowClient

    logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
    return MlflowClient(tracking_uri=uri)


def _create_database() -> None:
    """Build it under another name: a database whose set-up was killed never opens again."""
    with tempfile.TemporaryDirectory(dir=FOLDER, prefix=".new-", ignore_cleanup_errors=True) as new:
        _client(_sqlite_uri(Path(new))).search_experiments()
        # MLflow holds its file open, which would block a rename on Windows.
        shutil.copy(Path(new, _DATABASE), Path(new, "copy"))
        Path(new, "copy").replace(FOLDER / _DATABASE)


def _sqlite_uri(folder: Path) -> str:
    return f"sqlite:///{(folder / _DATABASE).resolve().as_posix()}"
