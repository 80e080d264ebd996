"""A store outlives the MLflow that wrote it."""

import contextlib
import sqlite3
from pathlib import Path

import pytest
from alembic import command
from mlflow.store.db import utils

from reserve_opt import InputError
from reserve_opt.tracking import store, ui
from tests.tracking.stores import all_runs, local_client, tracking_of

STORE = Path("mlruns/mlflow.db")


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def revision(path):
    return query(path, "SELECT version_num FROM alembic_version")


@pytest.mark.slow
def test_the_store_of_an_earlier_mlflow_is_migrated_and_kept(project, clusters):
    current = revision(STORE)
    query(STORE, "UPDATE experiments SET name = 'mine'")
    command.downgrade(utils._get_alembic_config(store.uri_of(STORE)), "-1")
    earlier = revision(STORE)

    with pytest.warns(UserWarning, match="The old one is kept as mlruns.mlflow.until-"):
        run_id = tracking_of(clusters).log_run(clusters)

    assert [run.info.run_id for run in all_runs(local_client())] == [run_id]
    assert local_client().get_experiment("0").name == "mine"
    (backup,) = STORE.parent.glob("mlflow.until-*.db")
    assert revision(backup) == earlier != current == revision(STORE)


@pytest.mark.slow
def test_the_store_of_a_later_mlflow_is_refused_and_left_alone(project):
    query(STORE, "UPDATE alembic_version SET version_num = 'future'")
    before = STORE.read_bytes()
    with pytest.raises(InputError, match=r"'future'.* If a later MLflow wrote it, install that"):
        ui.server_command(5000)
    assert STORE.read_bytes() == before
    assert {path.name for path in STORE.parent.iterdir()} <= {STORE.name, "mlflow.db.lock"}
