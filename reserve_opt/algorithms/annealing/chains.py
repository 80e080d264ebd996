"""Metropolis chains that step together, and the estimate of their starting temperature.

The Metropolis test is made as a threshold. A chain draws an exponential variate times the
temperature, and accepts a proposal whose energy rises by no more. Since the threshold is known
first, a proposal whose objectives need no simulation can be rejected without one.
"""

from typing import Self

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, State
from reserve_opt.pareto import Batch

_FIRST_ACCEPTANCE = 0.3  # Of the median uphill move: chains explore, but do not walk at random.
_ALL = slice(None)
_CHAIN_STATE = ("X", "F", "violation", "weights", "ideal", "span")
_AUGMENTATION = 0.01  # Keeps a chain off weakly dominated points, and barely shifts its aim.


class StartingTemperature:
    """`start` is the one that was given, or else None until uphill moves give an estimate."""

    def __init__(self, start: float | None, rises_needed: int) -> None:
        self.start = start
        self._needed = rises_needed
        self._rises: list[float] = []

    def measure(self, rises: Floats) -> None:
        if self.start is None:
            self._rises += rises[(rises > 0) & np.isfinite(rises)].tolist()
            if len(self._rises) >= self._needed:
                self.start = float(np.median(self._rises) / -np.log(_FIRST_ACCEPTANCE))

    def allowance(self, heat: float, random: np.random.Generator, count: int) -> Floats:
        """Draw how far each chain's energy may rise. It is 0 until the temperature is known."""
        return heat * (self.start or 0) * random.standard_exponential(count)

    def state(self) -> State:
        return {"start": self.start, "rises": list(self._rises)}

    def restore(self, state: State) -> None:
        self.start = state["start"]
        self._rises = list(state["rises"])


class Chains:
    """Each chain minimizes an energy, and never leaves the feasible region once it is inside.

    With one objective the energy is that objective. With several, it is the augmented Chebyshev
    distance from the ideal point, with weights of the chain's own. That reaches the concave parts
    of a front, which a weighted sum misses. An argument `chains` holds the numbers of some chains.
    """

    def __init__(self, sample: Batch, count: int, random: np.random.Generator) -> None:
        objectives = sample.F.shape[1]
        self.weights = _weights(count, objectives, random)
        self.ideal = np.zeros(objectives)
        self.span = np.ones(objectives)
        self.rescale(sample.F)
        rankings = self._rankings(sample)
        # Chains with the same weights would pick the same start, so they take turns.
        turn = np.arange(count) % len(sample) if objectives == 1 else np.zeros(count, dtype=int)
        states = sample[rankings[np.arange(count), turn]]
        self.X = states.X
        self.F = states.F
        self.violation = states.violation

    @classmethod
    def restored(cls, state: State) -> Self:
        chains = cls.__new__(cls)
        vars(chains).update({name: state[name].copy() for name in _CHAIN_STATE})
        return chains

    def state(self) -> State:
        return {name: getattr(self, name).copy() for name in _CHAIN_STATE}

    def __len__(self) -> int:
        return len(self.X)

    def rescale(self, F: Floats) -> None:
        """Take the ideal point and the scale of each objective from these points."""
        if F.shape[1] > 1 and len(F := F[np.isfinite(F).all(axis=1)]):
            self.ideal = F.min(axis=0)
            span = np.ptp(F, axis=0)
            self.span = np.where(span > 0, span, self.span)

    def rise(self, chains: Array, F: Floats) -> Floats:
        """Return the energy of each chain's proposal, less that of its state."""
        weights = self.weights[chains]
        with np.errstate(invalid="ignore"):
            return self.energy(F, weights) - self.energy(self.F[chains], weights)

    def improves(self, chains: Array, proposals: Batch) -> Bools:
        """Say whether each proposal is better than its chain's state."""
        before = self.violation[chains]
        is_lower = (proposals.violation == 0) & (self.rise(chains, proposals.F) < 0)
        return np.where(before > 0, proposals.violation < before, is_lower)

    def vary_weights(self, random: np.random.Generator) -> None:
        """Draw new weights, so that the front fills in between the chains."""
        count, objectives = self.weights.shape
        self.weights = _weights(count, objectives, random)
        if objectives == 2 and count > 2:
            shifts = random.uniform(-1, 1, (count - 2, 1)) / (count - 1)
            self.weights[1:-1] += shifts * [1, -1]

    def thresholds(self, allowance: Floats | float) -> Floats:
        """Return the highest energy that each chain accepts. An infeasible chain has no limit."""
        thresholds = self.energy(self.F, self.weights) + allowance
        if np.count_nonzero(self.violation):
            thresholds[self.violation > 0] = np.inf
        return thresholds

    def passes(self, thresholds: Floats, F: Floats, chains: Array | slice = _ALL) -> Bools:
        """Apply the Metropolis test to the objectives alone, without the constraints."""
        return self.energy(F, self.weights[chains]) <= thresholds[chains]

    def advance(self, chains: Array, proposals: Batch, thresholds: Floats) -> None:
        """Accept each proposal that passes the test, and is no more infeasible than its chain."""
        violation = proposals.violation
        is_no_worse = violation <= self.violation[chains]
        accepted = self.passes(thresholds, proposals.F, chains) & is_no_worse
        if len(moving := chains[accepted]):
            self.X[moving] = proposals.X[accepted]
            self.F[moving] = proposals.F[accepted]
            self.violation[moving] = violation[accepted]

    def restart_worst(self, elite: Batch, share: float) -> None:
        """Move the `share` of chains that lag most to the `elite` design that suits each best."""
        best = elite[self._rankings(elite)[:, 0]]
        lag = np.where(self.violation > 0, np.inf, -self.rise(np.arange(len(self)), best.F))
        lagging = np.argsort(-lag, kind="stable")[: int(share * len(self))]
        self.advance(lagging, best[lagging], self.thresholds(0))

    def _rankings(self, designs: Batch) -> Array:
        """Return a row for each chain, with the numbers of the designs from best to worst."""
        energy = self.energy(designs.F[None], self.weights[:, None])
        shape = len(self.weights), len(designs)
        return np.lexsort([np.broadcast_to(key, shape) for key in (energy, designs.violation)])

    def energy(self, F: Floats, weights: Floats) -> Floats:
        if F.shape[-1] == 1:
            return F[..., 0]
        distance = ((F - self.ideal) / self.span).clip(-1e100, 1e100)  # 0 × infinity is NaN.
        # Leave objectives of weight 0 out of the maximum. Otherwise the chain at an end of the
        # front would gain nothing by passing the ideal point.
        weighted = np.where(weights > 0, weights * distance, -np.inf)
        return weighted.max(axis=-1) + _AUGMENTATION * distance.sum(axis=-1)


def _weights(count: int, objectives: int, random: np.random.Generator) -> Floats:
    """Return each chain's weights: evenly spaced for two objectives, and random for more."""
    if objectives == 2:
        share = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        return np.column_stack([share, 1 - share])
    weights = random.dirichlet(np.ones(objectives), count)
    if count > objectives:
        weights[:objectives] = np.eye(objectives)
    return weights
