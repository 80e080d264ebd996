# The examples of docs/hu-2025.md in version 0.1.0. Never edit them.

import reserve_opt as ro
from reserve_opt.analysis import reserves

model, landscape = ro.PredatorPreyModel(), ro.Landscape.generate(seed=1)
course = reserves.time_course(model, landscape, [[]], cells_per_unit=2)  # no reserve
print(course.prey[0, [0, -1]], reserves.growth_potential(model, landscape)[0])

averaged = reserves.AveragedModel()
for name, state in averaged.equilibria(alpha=0.5).items():
    print(name, state.prey, state.predators, state.stable)
print(averaged.stabilizing_alpha, reserves.scale_separation(model))
