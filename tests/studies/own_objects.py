"""Problems, algorithms and a sampler, as a user would write them."""

import contextlib
import copy

import numpy as np
from optuna.samplers import BaseSampler, TPESampler
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import reserve_opt as ro


class Paddock(ro.DesignProblem):
    """The largest area for the least fence."""

    SPACE = ro.Box([1, 1], [50, 50], start=[10, 20], names=["width", "length"])
    OBJECTIVES = {"area": "maximize", "fence": "minimize"}  # noqa: RUF012
    CONSTRAINTS = ("wire",)
    REMEMBERS_SCORES = False

    def score(self, X):
        fence = 2 * X.sum(axis=1)
        return {"area": X.prod(axis=1), "fence": fence}, {"wire": fence - 100}


class Bowl(Problem):
    def __init__(self, centre=0.3):
        super().__init__(n_var=2, xl=0, xu=1)
        self.centre = centre

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = 1 + ((X - self.centre) ** 2).sum(axis=1)


class Mutator(Algorithm):
    """Mutates the best designs so far."""

    def __init__(self, size=10, step=0.1):
        super().__init__()
        self.size = size
        self.step = step

    def _initialize_infill(self):
        return Population.new(X=self.random_designs(self.size))

    def _infill(self):
        low, high = self.problem.bounds()
        parents = self.random_state.choice(self.opt.get("X"), self.size)
        steps = self.step * (high - low) * self.random_state.normal(size=parents.shape)
        return Population.new(X=np.clip(parents + steps, low, high))

    def _advance(self, infills=None, **kwargs):
        self.pop = Population.merge(self.opt, infills)

    def random_designs(self, count):
        low, high = self.problem.bounds()
        return low + (high - low) * self.random_state.random((count, self.problem.n_var))


class Greedy(Mutator):
    """Evaluates by itself in one of many ways, and ignores any exception."""

    WAYS = ("evaluate", "one by one", "copy", "do", "_evaluate", "evaluator", "score")

    def __init__(self, way):
        super().__init__()
        self.way = way

    def _infill(self):
        for _ in range(30):
            with contextlib.suppress(Exception):
                self._peek(self.problem, self.random_designs(7))
        return super()._infill()

    def _peek(self, problem, X):
        {
            "evaluate": lambda: problem.evaluate(X),
            "one by one": lambda: [problem.evaluate(x) for x in X],
            "copy": lambda: copy.deepcopy(problem).evaluate(X),
            "do": lambda: problem.do(X, ["F", "G"]),
            "_evaluate": lambda: problem._evaluate(X, {}),
            "evaluator": lambda: self.evaluator.eval(problem, Population.new(X=X)),
            "score": lambda: problem.score(X),
        }[self.way]()


class DartSampler(BaseSampler):
    def __init__(self):
        self.random = np.random.default_rng(0)

    def infer_relative_search_space(self, study, trial):
        return {}

    def sample_relative(self, study, trial, search_space):
        return {}

    def sample_independent(self, study, trial, name, distribution):
        return type(distribution.low)(self.random.uniform(distribution.low, distribution.high))


def compare_everything(**options):
    """Every kind of algorithm on every kind of problem. The study is reserve.toml."""
    return ro.compare(
        {"mine": Paddock(), "bnh": get_problem("bnh"), "island": "reserve.toml"},
        {
            "mine": Mutator(),
            "darts": DartSampler(),
            "tpe": lambda seed: TPESampler(seed=seed),
            "ours": "annealing",
        },
        seeds=2,
        max_evaluations=14,
        tracking=False,
        **options,
    )
