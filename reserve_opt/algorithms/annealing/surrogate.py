"""A quadratic fitted to the points near a chain, which screens many moves for the price of none."""

import functools
from collections.abc import Callable

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.pareto import Batch

MOST_COORDINATES = 12

_POINTS_PER_TERM = 1.5
_CANDIDATES = 48
_ROUNDS = 2
_LANDING_STEPS = 2
_RIDGE = 1e-4
_LEAST_THICKNESS = 1e-3  # Of the cloud of points, over its length.


def screened_move(
    here: Floats, known: Batch, energy: Callable[[Floats], Floats], random: np.random.Generator
) -> Floats:
    """The move that the fit likes best, among some that stay within the cloud of its points.

    Half of the candidates are first put on the nearest constraint, since a chain that lies against
    one would otherwise need many tries to slide along it.
    """
    fit = _Fit(here, known)
    safety = fit.constraint_error * random.random()
    best = np.zeros(len(here))
    size = 0.7 * 0.25 ** random.random()
    for _ in range(_ROUNDS):
        steps = best + size * random.normal(size=(_CANDIDATES, len(here)))
        if len(safety):
            steps[::2] = fit.landed(steps[::2], safety)
        steps = fit.within_bounds(steps)
        F, G = fit.predict(steps)
        best = steps[np.lexsort((energy(F), np.maximum(G + safety / 2, 0).sum(axis=1)))[0]]
        size /= 2
    return fit.point(best)


class _Fit:
    """Steps are measured from `here`, in units in which the cloud of points is round."""

    def __init__(self, here: Floats, known: Batch) -> None:
        self._here = here
        self._objectives = known.F.shape[1]
        terms = (len(here) + 1) * (len(here) + 2) // 2
        offsets = known.X - here
        distances = (offsets**2).sum(axis=1)
        near = np.argsort(distances, kind="stable")[: int(_POINTS_PER_TERM * terms) + 2]
        spreads, axes = np.linalg.eigh(offsets[near].T @ offsets[near] / len(near))
        spreads = np.sqrt(np.maximum(spreads, 0))
        self._axes = axes * np.maximum(spreads, _LEAST_THICKNESS * spreads[-1] + 1e-14)
        self._inverse = np.linalg.inv(self._axes)

        weights = np.linspace(1, 0.1, len(near))[:, None] ** 2
        basis = weights * _terms(offsets[near] @ self._inverse.T)
        values = np.hstack([known.F[near], known.G[near]])
        self._base = values[0]
        targets = weights * (values - self._base)
        # While points are few, the curvature is kept small.
        ridge = np.full(terms, _RIDGE if len(near) >= terms else 1.0)
        ridge[: len(here) + 1] = _RIDGE**2
        self._coefficients = np.linalg.solve(basis.T @ basis + np.diag(ridge), basis.T @ targets)
        misfit = basis @ self._coefficients - targets
        self.constraint_error = 2 * misfit[:, self._objectives :].std(axis=0) / weights.mean()

    def point(self, steps: Floats) -> Floats:
        return np.clip(self._here + steps @ self._axes.T, 0, 1)

    def within_bounds(self, steps: Floats) -> Floats:
        return (self.point(steps) - self._here) @ self._inverse.T

    def predict(self, steps: Floats) -> tuple[Floats, Floats]:
        values = self._base + _terms(steps) @ self._coefficients
        return values[:, : self._objectives], values[:, self._objectives :]

    def landed(self, steps: Floats, safety: Floats) -> Floats:
        """Moved along the normal of the nearest constraint, until it holds by that safety."""
        normals = self._coefficients[1 : len(self._here) + 1, self._objectives :].T
        lengths = np.linalg.norm(normals, axis=1) + 1e-150
        rows = np.arange(len(steps))
        for _ in range(_LANDING_STEPS):
            distances = (self.predict(steps)[1] + safety) / lengths
            nearest = distances.argmax(axis=1)
            shifts = distances[rows, nearest].clip(-1, 1) / lengths[nearest]
            steps = steps - shifts[:, None] * normals[nearest]
        return steps


def _terms(steps: Floats) -> Floats:
    first, second = _pairs(steps.shape[1])
    return np.hstack([np.ones((len(steps), 1)), steps, steps[:, first] * steps[:, second]])


@functools.cache
def _pairs(count: int) -> tuple[Ints, ...]:
    return np.triu_indices(count)
