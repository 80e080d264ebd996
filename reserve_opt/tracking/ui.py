"""MLflow's UI: the command that serves it to this machine alone, and how an experiment opens."""

import json
import os
import socket
import sqlite3
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.tracking import store
from reserve_opt.tracking.entries import metric_key
from reserve_opt.tracking.faults import LONG_TIMEOUTS, mlflow_settings

HOST = "127.0.0.1"

_LIGHT_SERVER = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "PYTHONWARNINGS": "ignore",
}

_VIEW = "results"
_VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"
_VIEW_HEAD = {"name": "Results", "createdAt": 0}


def server_command(port: int) -> tuple[list[str], dict[str, str]]:
    """Return the arguments and the environment that start MLflow's server on this port."""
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
        with mlflow_settings(LONG_TIMEOUTS):
            store.relocate(path, LONG_TIMEOUTS.answer)
            store.upgrade(path, LONG_TIMEOUTS.creation)
    except (sqlite3.Error, OSError) as error:
        raise InputError(
            f"{path} cannot be opened: {error}. It must be an MLflow database that is not locked "
            "and, once after a move or an upgrade, writable: close what holds it, or use a copy."
        ) from None
    return store.uri_of(path)


def experiment_tags(objectives: Sequence[str] | None) -> dict[str, str]:
    tags = {"mlflow.experimentKind": "custom_model_development"}
    return tags if objectives is None else tags | {_VIEW_TAG: _saved_view(objectives)}


def outdated_tags(tags: Mapping[str, str], objectives: Sequence[str] | None) -> dict[str, str]:
    """Return the tag that renews a view saved by an earlier version, unless a user edited it."""
    saved = tags.get(_VIEW_TAG, "")
    is_ours = saved.startswith(json.dumps(_VIEW_HEAD)[:-1]) and "updatedAt" not in saved
    if objectives is None or not is_ours or saved == (view := _saved_view(objectives)):
        return {}
    return {_VIEW_TAG: view}


def runs_page(experiment: Mapping[str, Any]) -> str:
    """Return the path of an experiment's table of runs, from its record in the server's API."""
    path = f"/#/experiments/{experiment['experiment_id']}/runs?workflowType=machine_learning"
    has_view = any(tag["key"] == _VIEW_TAG for tag in experiment.get("tags", ()))
    return f"{path}&viewStateShareKey={_VIEW}" if has_view else path


def _saved_view(objectives: Sequence[str]) -> str:
    """Describe a table of runs with results for columns. The UI hides those that no run has."""
    bests = [f"best_{metric_key(objective)}" for objective in objectives]
    metrics = [*bests, *(f"search/{key}" for key in bests), "evaluations", "mean_rank"]
    metrics += ["hypervolume", "igd_plus", "igd", "epsilon"]
    tags = ("study", "algorithm", "leader", "status")
    columns = [*(f"tags.`{key}`" for key in tags), *(f"metrics.`{key}`" for key in metrics)]
    state = {"selectedColumns": columns, "runsHiddenMode": "FIRST_20_RUNS"}
    return json.dumps({**_VIEW_HEAD, "state": json.dumps(state)})
