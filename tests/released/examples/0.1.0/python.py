# The examples of docs/python.md in version 0.1.0. Never edit them.

import reserve_opt as ro

model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
print(model.stable_state, model.saddle_state, model.front_speed)
print(model.viable_sex_ratios, model.best_sex_ratio, model.greatest_density)
print(model.critical_nucleus([0, 5]), model.critical_nucleus_cost)  # only if the sexes are alike
slower = model.replace(female_diffusion=0.5)

landscape = ro.Landscape(prey=[[0.07, 0.03, 0.05], [0.05, 0.07, 0.04]], predators=0.06)
generated = ro.Landscape.generate(seed=1)

profiles = model.cluster([5.7, 5.9], 0.4)  # two designs, of 600 cells each
outcome = ro.simulate_release(model, females=profiles, males=profiles)
print(outcome.status, outcome.persists, outcome.margin, outcome.restoration_time)

designs = [[[0, 0], [1, 1]], [[0, 0], [1, 0]]]  # or booleans of shape (designs, rows, columns)
outcome = ro.simulate_reserves(ro.PredatorPreyModel(), landscape, designs, cells_per_unit=6)
print(outcome.spillover, outcome.recovered_area, outcome.persists)

result = ro.solve(ro.ClusterSizes(model, equal_lengths=True))
for solution in result.front:
    print(result.status, solution.objectives, solution.design, solution.margin)
