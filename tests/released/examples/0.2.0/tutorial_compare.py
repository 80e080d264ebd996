# The examples of docs/tutorial-compare.md in version 0.2.0. Never edit them.

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population


class Mutator(Algorithm):
    def __init__(self, size=20, step=0.1):
        super().__init__()
        self.size = size
        self.step = step

    def _initialize_infill(self):  # The first designs.
        low, high = self.problem.bounds()
        return Population.new(X=self.random_state.uniform(low, high, (self.size, len(low))))

    def _infill(self):  # The next designs. pymoo keeps the best of self.pop in self.opt.
        low, high = self.problem.bounds()
        parents = self.random_state.choice(self.opt.get("X"), self.size)
        steps = self.step * (high - low) * self.random_state.normal(size=parents.shape)
        return Population.new(X=np.clip(parents + steps, low, high))

    def _advance(self, infills=None, **kwargs):  # They have been evaluated.
        self.pop = Population.merge(self.opt, infills)

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem

import reserve_opt as ro

algorithms = {"mine": Mutator(), "NSGA-II": NSGA2(pop_size=20), "annealing": "annealing"}
zdt1 = get_problem("zdt1", n_var=15)
comparison = ro.compare(zdt1, algorithms, seeds=8, max_evaluations=1000, out="first")
print(comparison.verdict)

print(comparison.to_frame("summary")[["algorithm", "igd_plus", "seconds"]])

ro.compare(zdt1, {"mine": Mutator(step=0.3)}, seeds=8, max_evaluations=1000, out="longer")
ro.plot_fronts(["first", "longer"]).savefig("both.png")
