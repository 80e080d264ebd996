# The examples of docs/mlflow.md in version 0.1.0. Never edit them.

import optuna
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo

model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
problem = ro.ClusterSizes(model)

study = optuna.create_study(directions=roo.directions(problem))
with ro.MLflowCallback("trials") as callback:
    study.optimize(roo.objective(problem), n_trials=20, callbacks=[callback])

with ro.MLflowCallback("bisection") as callback:
    minimize(problem, ro.ThresholdSearch(), callback=callback)
print(callback.mlflow_run_id)

from pathlib import Path

Path("report").mkdir()
Path("report/notes.txt").write_text("Skewed births")
rows = [{"sex_ratio": model.sex_ratio, "front_speed": model.front_speed}]
print(ro.log_report("report", table=rows, parameters={"site": "north"}, metrics={"cases": 1}))
