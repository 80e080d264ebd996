# The examples of README.md in version 0.2.0. Never edit them.

import reserve_opt as ro
from pymoo.optimize import minimize

model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
problem = ro.ClusterSizes(model)  # or ro.Reintroduction, ro.ReleaseShape, ro.ReserveDesign

result = minimize(problem, ro.SimulatedAnnealing(), seed=1)  # or any pymoo algorithm that fits
print(problem.decode(result.X))

best = ro.solve(problem).front[0]  # searches, then confirms with the reference simulator
print(best.objectives, best.design)
