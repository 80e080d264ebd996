"""How an experiment opens in MLflow's UI, which by default shows a page for language models."""

import json
from collections.abc import Mapping
from typing import Any

from reserve_opt.problems import KINDS

_VIEW = "results"
_VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"


def experiment_tags(name: str) -> dict[str, str]:
    tags = {"mlflow.experimentKind": "custom_model_development"}
    if name in KINDS:
        tags[_VIEW_TAG] = _saved_view(name)
    return tags


def runs_page(experiment: Mapping[str, Any]) -> str:
    """The path of its table of runs. `experiment` is as the server's API gives it."""
    path = f"/#/experiments/{experiment['experiment_id']}/runs?workflowType=machine_learning"
    has_view = any(tag["key"] == _VIEW_TAG for tag in experiment.get("tags", ()))
    return f"{path}&viewStateShareKey={_VIEW}" if has_view else path


def _saved_view(kind: str) -> str:
    """Results for columns, in place of data sets and models. Those that no run has are hidden."""
    metrics = [f"best_{objective}" for objective in KINDS[kind].OBJECTIVES]
    metrics += ["evaluations", "hypervolume", "igd_plus"]
    columns = ["tags.`status`", *(f"metrics.`{key}`" for key in metrics)]
    state = {"selectedColumns": columns, "runsHiddenMode": "FIRST_20_RUNS"}
    return json.dumps({"name": "Results", "createdAt": 0, "state": json.dumps(state)})
