"""Helpers for the tests of tracking, and the work of their child processes."""

import itertools
import os
import signal
import tomllib
import warnings
from pathlib import Path

from mlflow import MlflowClient
from sqlalchemy import Engine, event

from reserve_opt.tracking import store
from reserve_opt.tracking.logger import StudyLogger

KEY = "a" * 32


def study_of(outcome):
    return tomllib.loads((outcome.directory / "study.toml").read_text(encoding="utf-8"))


def tracking_of(outcome, command="run", key=KEY, **options):
    return StudyLogger(command, study_of(outcome), key, outcome.directory, **options)


def log_comparison(comparison, series=None):
    studies = {(row["problem"], row["algorithm"]): study_of(comparison) for row in comparison.runs}
    series = series or [[(10, 0.5)]] * len(comparison.runs)
    return tracking_of(comparison, "compare", "c" * 32).log_comparison(studies, comparison, series)


def local_client(folder="mlruns"):
    return MlflowClient(store.uri_of(Path(folder, "mlflow.db")))


def all_runs(client, query=""):
    return client.search_runs([e.experiment_id for e in client.search_experiments()], query)


def artifact_names(client, run_id):
    return {artifact.path for artifact in client.list_artifacts(run_id)}


def history(client, run_id, key):
    return sorted((point.step, point.value) for point in client.get_metric_history(run_id, key))


def die_while_creating(result):
    alterations = itertools.count(1)

    @event.listens_for(Engine, "after_cursor_execute")
    def die(connection, cursor, statement, *_):
        if "ALTER TABLE" in statement and next(alterations) == 5:
            os.kill(os.getpid(), signal.SIGKILL)

    tracking_of(result).begin()


def first_run(result, number, barrier):
    warnings.filterwarnings("error", category=RuntimeWarning)
    tracking = tracking_of(result, key=f"{number:032x}")
    barrier.wait(120)
    tracking.begin()
    tracking.log_run(result)
