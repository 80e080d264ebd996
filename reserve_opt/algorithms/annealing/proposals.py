"""Annealing's adaptive proposals, which learn from the designs that were evaluated so far.

Each move is of one of four kinds. Probability matching favours those that lately improved a chain.

- A Gaussian step, whose size is log-uniform, and may be the smaller the cooler the search is.
- The difference between two good designs, as in differential evolution (Storn and Price, 1997).
- A crossover, which copies some coordinates from a good design.
- A surrogate move: the best of many steps, as a quadratic fit to the designs nearby predicts them.

Designs are held as the coordinates of the space's `Chart`, each from 0 to 1.
"""

import functools
from collections.abc import Callable

import numpy as np

from reserve_opt.algorithms.annealing.chains import Chains
from reserve_opt.arrays import Bools, Floats, Ints, State
from reserve_opt.pareto import Archive, Batch

_STEP, _DIFFERENCE, _CROSSOVER, _SURROGATE = range(4)
_REMEMBERED = 600  # Recent designs: over four times as many as the largest fit takes.
_ARCHIVED = 100  # Points of the front, which is as many as a result reports.
_ELITE = 12  # The donors are this many best designs, and one more for each coordinate.
_FORGETTING = 0.99  # A kind's rate of success is thus that of about its last 100 moves.
_LEAST_SHARE = 0.07  # Every kind is still tried, since it may pay later in the search.

_MOST_FITS = 1500  # In a whole search, since a fit takes longer than a quick simulation.
_MOST_FITTED_COORDINATES = 12  # The terms of a quadratic grow with their square: here 91.
_POINTS_PER_TERM = 1.5  # Enough to leave a residual, and few enough to keep the fit local.
_CANDIDATES, _ROUNDS = 48, 2  # A rough search of the fit will do, since the fit is itself rough.
_PROJECTION_STEPS = 2  # The second corrects the first for the constraint's curvature.
_RIDGE = 1e-4  # Keeps the equations solvable, and hardly biases the fit.
_LEAST_THICKNESS = 1e-3  # The points' least width over their length. Flat data cannot be whitened.

_pairs = functools.cache(np.triu_indices)


class AdaptiveProposals:
    """Proposes a move for each chain, and keeps the history from which the moves are drawn."""

    _known: Batch  # The latest designs that have finite scores.

    def __init__(self) -> None:
        self.archive = Archive(capacity=_ARCHIVED)
        self._tries = np.ones(4)
        self._successes = np.array([0.2, 0.2, 0.1, 0.5])  # A prior for each kind of move.
        self._fits = 0  # The number of surrogate moves so far.
        self._kinds: Ints = np.empty(0, np.int64)

    def remember(self, batch: Batch) -> None:
        """Add evaluated designs to the history. Their `X` holds coordinates."""
        usable = batch[np.flatnonzero(np.isfinite(np.hstack([batch.F, batch.G])).all(axis=1))]
        self._known = (usable if self.archive.is_new else self._known + usable)[-_REMEMBERED:]
        self.archive.add(batch)

    def credit(self, chains: Ints, has_improved: Bools) -> None:
        """Update each kind's rate of success with the outcome of these chains' last moves."""
        tries = np.bincount(self._kinds[chains], minlength=4)
        successes = np.bincount(self._kinds[chains], has_improved, 4)
        self._tries = self._tries * _FORGETTING**tries + tries
        self._successes = self._successes * _FORGETTING**tries + successes

    def moves(
        self, chains: Chains, free: int, heat: float, progress: float, random: np.random.Generator
    ) -> Floats:
        """Return a proposal for each chain, in which only the first `free` coordinates change."""
        here = chains.X[:, :free]
        self._kinds = kinds = random.choice(4, len(chains), p=self._probabilities(free, progress))
        donors = self._donors(chains)[:, :free]
        first, second = donors[random.integers(len(donors), size=(2, len(chains)))]
        sizes = 0.3 * (3e-3 * np.sqrt(heat)) ** random.random((len(chains), 1))
        steps = sizes * random.normal(size=here.shape)
        differences = random.uniform(0.2, 1, (len(chains), 1)) * (first - second)
        changes = np.choose(kinds[:, None], [steps, differences, first - here], mode="clip")
        changes *= _crossover_mask(here.shape, random)
        changes = np.where(changes.any(axis=1, keepdims=True), changes, steps)
        moved = chains.X.copy()
        moved[:, :free] = np.clip(here + changes, 0, 1)

        known = Batch(self._known.X[:, :free], self._known.F, self._known.G)
        for chain in np.flatnonzero(kinds == _SURROGATE).tolist():
            energy = functools.partial(chains.energy, weights=chains.weights[chain])
            moved[chain, :free] = _surrogate_move(here[chain], known, energy, random)
            self._fits += 1
        return moved

    def state(self) -> State:
        return {
            "leaders": self.archive.state(),
            "known": None if self.archive.is_new else self._known.state(),
            "tries": self._tries,
            "successes": self._successes,
            "screened": self._fits,
        }

    def restore(self, state: State) -> None:
        self.archive.restore(state["leaders"])
        self._known = Batch(**state["known"]) if state["known"] else self.archive.best[:0]
        self._tries = state["tries"]
        self._successes = state["successes"]
        self._fits = state["screened"]

    def _probabilities(self, free: int, progress: float) -> Floats:
        rates = self._successes / self._tries + 1e-3
        odds = np.maximum(rates**2 / (rates**2).sum(), _LEAST_SHARE)
        is_affordable = self._fits < _MOST_FITS * (0.3 + 0.7 * progress)
        can_fit = free <= _MOST_FITTED_COORDINATES and len(self._known) > free + 1
        odds[_SURROGATE] *= is_affordable and can_fit
        return odds / odds.sum()

    def _donors(self, chains: Chains) -> Floats:
        """Return the chains' states, with the front or, for one objective, the recent best."""
        known = self._known
        if known.F.shape[1] > 1:
            return np.vstack([self.archive.best.X, chains.X])
        elite = np.lexsort((known.F[:, 0], known.violation))[: _ELITE + known.X.shape[1]]
        return np.vstack([known.X[elite], chains.X])


def _crossover_mask(shape: tuple[int, ...], random: np.random.Generator) -> Bools:
    """Mark the coordinates that change in each row. One, a few and all are about as likely."""
    rows, columns = shape
    draws = random.random(shape)
    chosen = draws < (2 * columns) ** random.random((rows, 1)) / columns - 1 / columns
    chosen[np.arange(rows), random.integers(columns, size=rows)] = True
    return chosen


def _surrogate_move(
    here: Floats, known: Batch, energy: Callable[[Floats], Floats], random: np.random.Generator
) -> Floats:
    """Return the best of some random moves from `here`, as a local quadratic fit predicts them.

    Half of the candidates are first projected onto the nearest constraint, since a chain that lies
    against one would otherwise need many tries to slide along it.
    """
    fit = _Quadratic(here, known)
    margin = fit.constraint_error * random.random()
    best = np.zeros(len(here))
    size = 0.7 * 0.25 ** random.random()
    for _ in range(_ROUNDS):
        steps = best + size * random.normal(size=(_CANDIDATES, len(here)))
        if len(margin):
            steps[::2] = fit.projected(steps[::2], margin)
        steps = fit.within_bounds(steps)
        F, G = fit.predict(steps)
        best = steps[np.lexsort((energy(F), np.maximum(G + margin / 2, 0).sum(axis=1)))[0]]
        size /= 2
    return fit.point(best)


class _Quadratic:
    """A ridge regression of F and G on the known points nearest to `here`, weighted by nearness.

    Steps are measured from `here`, in whitened coordinates: those points have unit spread in each.
    """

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
        basis = weights * _monomials(offsets[near] @ self._inverse.T)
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
        values = self._base + _monomials(steps) @ self._coefficients
        return values[:, : self._objectives], values[:, self._objectives :]

    def projected(self, steps: Floats, margin: Floats) -> Floats:
        """Move each step along the normal of its nearest constraint, until G is −`margin`."""
        normals = self._coefficients[1 : len(self._here) + 1, self._objectives :].T
        lengths = np.linalg.norm(normals, axis=1) + 1e-150
        rows = np.arange(len(steps))
        for _ in range(_PROJECTION_STEPS):
            distances = (self.predict(steps)[1] + margin) / lengths
            nearest = distances.argmax(axis=1)
            shifts = distances[rows, nearest].clip(-1, 1) / lengths[nearest]
            steps = steps - shifts[:, None] * normals[nearest]
        return steps


def _monomials(steps: Floats) -> Floats:
    first, second = _pairs(steps.shape[1])
    return np.hstack([np.ones((len(steps), 1)), steps, steps[:, first] * steps[:, second]])
