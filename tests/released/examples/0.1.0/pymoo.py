# The examples of docs/pymoo.md in version 0.1.0. Never edit them.

from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize

import reserve_opt as ro

model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
clusters = ro.ClusterSizes(model)
searched = minimize(clusters, DE(), ("n_eval", 2000), seed=1)
print(clusters.decode(searched.X))

landscape = ro.Landscape.generate(seed=3, rows=3, columns=3)
problem = ro.ReserveDesign(ro.PredatorPreyModel(), landscape, size=2, cells_per_unit=6)
searched = minimize(problem, ro.Exhaustive())
print(problem.confirm(searched.X).front)

result = ro.solve(problem, ro.Exhaustive(), seed=1)
for solution in result.front:
    print(solution.design, solution.objectives, solution.numerical_error)

def jiggle(X, space, random, heat):  # heat falls from 1 to final_heat
    return X + random.normal(scale=heat**0.5, size=X.shape)


print(minimize(clusters, ro.SimulatedAnnealing(move=jiggle), ("n_eval", 2000), seed=1).F)
