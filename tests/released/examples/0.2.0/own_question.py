# The examples of docs/own-question.md in version 0.2.0. Never edit them.

import reserve_opt as ro


class Paddock(ro.DesignProblem):
    SPACE = ro.Box([1, 1], [50, 50], names=["width", "length"])
    OBJECTIVES = {"area": "maximize"}
    CONSTRAINTS = ["fence"]

    def score(self, X):
        return {"area": X.prod(axis=1)}, {"fence": 2 * X.sum(axis=1) - 100}


best = ro.solve(Paddock(), max_evaluations=3000).front[0]
print(best.objectives, best.design)

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import reserve_opt as ro


@dataclass
class Survey:
    file: Path  # A CSV file with a header, and the x, y and price of each pond.
    dispersal: float = 1.0


class Ponds(ro.DesignProblem):
    OBJECTIVES = {"capacity": "maximize", "price": "minimize"}
    CONSTRAINTS = ["budget"]
    TABLES = {"survey": Survey}
    LABELS = {"capacity": "metapopulation capacity"}
    TEMPLATE = """# Which ponds should be restored?
[problem]
kind = "ponds"
# count = 3

[survey]
file = "ponds.csv"
"""

    def __init__(self, survey, *, objectives=("capacity",), count: int = 3, budget: float = 10.0):
        table = np.loadtxt(survey.file, delimiter=",", skiprows=1)
        self.survey = survey
        self.budget = budget
        self.places = table[:, :2]
        self.prices = table[:, 2]
        distances = np.linalg.norm(self.places[:, None] - self.places, axis=2)
        self.links = np.exp(-distances / survey.dispersal) - np.eye(len(table))
        super().__init__(ro.Subsets(self.places, count, names=["x", "y"]), objectives)

    def score(self, X):
        # A pond's mean sum of links is quick, and is a little below the capacity.
        return self._with_price(X, self._links_among(X).sum(axis=2).mean(axis=1))

    def score_carefully(self, X):
        return self._with_price(X, np.linalg.eigvalsh(self._links_among(X))[:, -1])

    def describe(self, x):
        return {"ponds": x + 1}

    def figures(self, found):
        figure = Figure()
        ax = figure.subplots()
        chosen = np.array(found.shown[0].design["ponds"]) - 1
        ax.plot(*self.places.T, "o", color="lightgrey")
        ax.plot(*self.places[chosen].T, "o", label="restored")
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        ax.legend()
        return {"designs": figure}

    def _links_among(self, X):
        return self.links[X[:, :, None], X[:, None, :]]

    def _with_price(self, X, capacity):
        price = self.prices[X].sum(axis=1)
        return {"capacity": capacity, "price": price}, {"budget": price - self.budget}
