"""Which MLflow store is used, and a client of it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from reserve_opt.reporting import database
from reserve_opt.reporting.faults import FULL, Patience, contained
from reserve_opt.reporting.relocation import relocate

if TYPE_CHECKING:
    from mlflow import MlflowClient

FOLDER = Path("mlruns")
DATABASE = "mlflow.db"

_SQL_DIALECTS = ("sqlite", "postgresql", "mysql", "mssql")


def chosen_uri() -> str | None:
    """The user's own store, if they have set one."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def open_client(folder: Path = FOLDER, patience: Patience = FULL) -> "MlflowClient":
    """A client of the chosen store, or of the one in `folder`, which is created if need be."""
    with contained(patience):
        from mlflow import MlflowClient

        if uri := chosen_uri():
            _prepare_chosen(uri, patience)
        else:
            database.ensure(folder / DATABASE, patience.creation)
            database.probe(uri := database.uri_of(folder / DATABASE), patience.answer)
            database.upgrade(folder / DATABASE, patience.creation)
            relocate(folder / DATABASE, patience.answer)
        return MlflowClient(tracking_uri=uri)


def _prepare_chosen(uri: str, patience: Patience) -> None:
    if uri.startswith(_SQL_DIALECTS):
        from sqlalchemy import make_url

        url = make_url(uri)
        if uri.startswith("sqlite") and url.database not in (None, ":memory:") and not url.query:
            database.ensure(Path(str(url.database)), patience.creation)
        database.probe(uri, patience.answer)
