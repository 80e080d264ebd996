# The examples of docs/molnar-2013.md in version 0.1.0. Never edit them.

import reserve_opt as ro
from reserve_opt.analysis import releases

model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
print(model.stable_state, model.saddle_state, model.viable_sex_ratios, model.best_sex_ratio)

plane = releases.PhasePlane(model)
lowest, aperiodic, _ = plane.separatrices
print(plane.least_period, plane.period(lowest / 2), plane.profile(aperiodic, [0, 5, 10]))

for mortality in (0.02, 0.03):
    print(releases.critical_length(model.replace(male_mortality=mortality)))
print(releases.strategy_costs(model, strategies=["critical_nucleus", "equal_clusters"]))
