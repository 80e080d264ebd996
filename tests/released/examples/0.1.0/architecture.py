# The examples of docs/architecture.md in version 0.1.0. Never edit them.

import numpy as np

import reserve_opt as ro
from reserve_opt.pareto import Batch
from reserve_opt.problems import KINDS
from reserve_opt.problems.base import DesignProblem
from reserve_opt.spaces import Box
from reserve_opt.validation import Positive, checked


class LeastDensity(DesignProblem):
    """How sparse may a cluster of a given length be?"""

    MODEL = ro.TwoSexModel
    OBJECTIVES = {"density": "minimize"}

    @checked
    def __init__(self, model, *, objectives: tuple[str, ...] = ("density",), length: Positive = 10):
        self.model, self.length = model, length
        space = Box(np.zeros(1), np.full(1, 0.5), names=("each_sex",))
        super().__init__(space, objectives, constraints=["persists"])

    def _score(self, X):
        profiles = self.model.cluster(self.length, X[:, 0])
        margin = ro.simulate_release(self.model, profiles, profiles).margin
        G = 1e-4 - margin[:, None]  # Feasible at 0 or less, and an undecided run is not.
        return Batch(X, self._minimized({"density": 2 * X[:, 0]}), G)

    def _describe(self, x):
        return {"each_sex": float(x[0])}

KINDS["least-density"] = LeastDensity

model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
print(ro.solve(LeastDensity(model), max_evaluations=2000).front)
