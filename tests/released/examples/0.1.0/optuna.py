# The examples of docs/optuna.md in version 0.1.0. Never edit them.

import optuna

import reserve_opt as ro
import reserve_opt.optuna as roo

model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
problem = ro.ClusterSizes(model)
objective = roo.objective(problem)

study = optuna.create_study(
    directions=roo.directions(problem), sampler=roo.AnnealingSampler(seed=1)
)
study.optimize(objective, n_trials=500)  # or roo.ExhaustiveSampler, or any of Optuna's

print(problem.confirm(objective.variables(study.best_params)).front)
