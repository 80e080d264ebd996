"""Small instances of every built-in question, and mixins that override their hooks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import reserve_opt as ro
from tests.support import HABITAT, SKEWED, SPECIES

FEE = 100
RING = SKEWED.replace(habitat_length=40, habitat_cells=160)
LAND = ro.Landscape([[0.5, 0.62, 0.71], [0.83, 0.57, 0.95]], np.full((2, 3), 0.1))
_RESERVE = {"size": 2, "horizon": 1, "cells_per_unit": 4}
_PLANS = {"target": 25, "horizon": 6}
_WHOLE = {"min_chance": 0.5, "replicates": 100, "search_replicates": 25}


class Question(NamedTuple):
    """`x` is a feasible design."""

    kind: type
    arguments: tuple
    settings: dict
    x: np.ndarray

    def make(self, *mixins, **settings):
        kind = type("Mine", (*mixins, self.kind), {}) if mixins else self.kind
        return kind(*self.arguments, **{"objectives": ["cost"], **self.settings, **settings})


QUESTIONS = {
    "clusters": Question(ro.ClusterSizes, (RING,), {}, np.array([9.0, 8.0])),
    "shape": Question(ro.ReleaseShape, (RING,), {}, RING.cluster([9, 8], [0.3, 0.5]).ravel()),
    "reserve": Question(
        ro.ReserveDesign, (ro.PredatorPreyModel(), LAND), _RESERVE, np.array([1, 4])
    ),
    "expected": Question(ro.Reintroduction, (SPECIES, HABITAT), _PLANS, np.array([5.0, 5, 40, 20])),
    "whole": Question(
        ro.Reintroduction, (SPECIES, HABITAT), _PLANS | _WHOLE, np.array([5.0, 5, 40, 20])
    ),
}


def with_fee(scores):
    values, constraints = scores
    return {**values, "cost": values["cost"] + FEE}, constraints


class Fee:
    def score(self, X):
        return with_fee(super().score(X))


class CarefulFee:
    def score_carefully(self, X):
        return with_fee(super().score_carefully(X))


class BothFees:
    def score(self, X):
        return with_fee(super().score(X))

    def score_carefully(self, X):
        return with_fee(super().score_carefully(X))


class Label:
    """It drops every key of the parent's."""

    def describe(self, x):
        return {"label": f"sum {x.sum():.4f}"}


def scoring(change: Callable, **attributes) -> type:
    """A mixin whose `score` is `change(X, values, constraints)` of the parent's."""

    class Changed:
        def score(self, X):
            return change(X, *super().score(X))

    for name, value in attributes.items():
        setattr(Changed, name, value)
    return Changed


def numbers(solution):
    return solution.objectives | solution.measures
