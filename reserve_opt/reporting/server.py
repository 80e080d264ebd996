"""The command that serves MLflow's UI to this machine alone."""

import os
import socket
import sqlite3
import sys
from pathlib import Path

from reserve_opt.errors import InputError
from reserve_opt.reporting import database, store
from reserve_opt.reporting.faults import FULL, contained
from reserve_opt.reporting.relocation import relocate

HOST = "127.0.0.1"

_LIGHT_SERVER = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "PYTHONWARNINGS": "ignore",
}


def server_command(port: int) -> tuple[list[str], dict[str, str]]:
    """Its arguments and its environment."""
    # Not an argument, which would show a password to everyone who lists the processes.
    uri = {"MLFLOW_BACKEND_STORE_URI": store.chosen_uri() or _local_uri()}
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"Port {port} cannot be used: {error}. Choose one with --port.") from None
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    # MLflow's start-up hook only tidies up after its assistant, for which it calls on Docker.
    command += ["--workers", "1", "--uvicorn-opts", "--log-level warning --lifespan off"]
    return command, {**_LIGHT_SERVER, **os.environ, **uri}


def _local_uri() -> str:
    if not (path := store.FOLDER / store.DATABASE).exists():
        raise InputError(
            f"There is no {path} in {Path.cwd()}: start the UI in the folder where "
            "you ran your studies, or run one first."
        )
    try:
        with contained(FULL):
            relocate(path, FULL.answer)
            database.upgrade(path, FULL.creation)
    except (sqlite3.Error, OSError) as error:
        raise InputError(
            f"{path} cannot be opened: {error}. It must be an MLflow database that is not locked "
            "and, once after a move or an upgrade, writable: close what holds it, or use a copy."
        ) from None
    return database.uri_of(path)
