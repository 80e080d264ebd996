"""Moves that learn from the designs seen so far, in the coordinates of a space's chart."""

import functools

import numpy as np

from reserve_opt.algorithms.annealing.chains import Chains
from reserve_opt.algorithms.annealing.surrogate import MOST_COORDINATES, screened_move
from reserve_opt.arrays import Bools, Floats, Ints, State
from reserve_opt.pareto import Archive, Batch

_STEP, _DIFFERENCE, _LOAN, _SCREENED = range(4)
_REMEMBERED = 600
_LEADERS = 100
_ELITE = 12
_FORGETTING = 0.99  # For each move of a kind.
_LEAST_SHARE = 0.07
_MOST_SCREENED = 1500  # In a whole search. A fit takes longer than a quick simulation.


class Guide:
    """Draws each move from one of four kinds, and favours the kinds that have lately paid.

    - A step is random, in a few coordinates or many, and of any size that the heat allows.
    - A difference between two good designs has the size and direction that suit the valley.
    - A loan takes some coordinates from another good design.
    - A screened move is the best of many, as a quadratic fit to the designs nearby sees them.
    """

    def __init__(self) -> None:
        self.leaders = Archive(capacity=_LEADERS)
        self._known: Batch | None = None
        self._tries = np.ones(4)
        self._successes = np.array([0.2, 0.2, 0.1, 0.5])
        self._screened = 0
        self._kinds: Ints = np.empty(0, np.int64)

    def remember(self, batch: Batch) -> None:
        """`X` holds coordinates here."""
        self.leaders.add(batch)
        usable = batch[np.flatnonzero(np.isfinite(np.hstack([batch.F, batch.G])).all(axis=1))]
        self._known = (usable if self._known is None else self._known + usable)[-_REMEMBERED:]

    def credit(self, chains: Ints, has_improved: Bools) -> None:
        """Hear which of the last moves, by their chains, were better than where they began."""
        tries = np.bincount(self._kinds[chains], minlength=4)
        successes = np.bincount(self._kinds[chains], has_improved, 4)
        self._tries = self._tries * _FORGETTING**tries + tries
        self._successes = self._successes * _FORGETTING**tries + successes

    def moves(
        self, chains: Chains, free: int, heat: float, progress: float, random: np.random.Generator
    ) -> Floats:
        """One for each chain. Only the first `free` coordinates change."""
        assert self._known is not None
        here = chains.X[:, :free]
        self._kinds = kinds = random.choice(4, len(chains), p=self._odds(free, progress))
        donors = self._donors(chains)[:, :free]
        first, second = donors[random.integers(len(donors), size=(2, len(chains)))]
        sizes = 0.3 * (3e-3 * np.sqrt(heat)) ** random.random((len(chains), 1))
        steps = sizes * random.normal(size=here.shape)
        differences = random.uniform(0.2, 1, (len(chains), 1)) * (first - second)
        changes = np.choose(kinds[:, None], [steps, differences, first - here], mode="clip")
        changes *= _some_coordinates(here.shape, random)
        changes = np.where(changes.any(axis=1, keepdims=True), changes, steps)
        moved = chains.X.copy()
        moved[:, :free] = np.clip(here + changes, 0, 1)

        known = Batch(self._known.X[:, :free], self._known.F, self._known.G)
        for chain in np.flatnonzero(kinds == _SCREENED).tolist():
            energy = functools.partial(chains.energy_for, chain)
            moved[chain, :free] = screened_move(here[chain], known, energy, random)
            self._screened += 1
        return moved

    def state(self) -> State:
        return {
            "leaders": self.leaders.state(),
            "known": self._known and self._known.state(),
            "tries": self._tries,
            "successes": self._successes,
            "screened": self._screened,
        }

    def restore(self, state: State) -> None:
        self.leaders.restore(state["leaders"])
        self._known = Batch(**state["known"]) if state["known"] else self.leaders.best[:0]
        self._tries = state["tries"]
        self._successes = state["successes"]
        self._screened = state["screened"]

    def _odds(self, free: int, progress: float) -> Floats:
        assert self._known is not None
        rates = self._successes / self._tries + 1e-3
        odds = np.maximum(rates**2 / (rates**2).sum(), _LEAST_SHARE)
        is_affordable = self._screened < _MOST_SCREENED * (0.3 + 0.7 * progress)
        odds[_SCREENED] *= (
            is_affordable and free <= MOST_COORDINATES and len(self._known) > free + 1
        )
        return odds / odds.sum()

    def _donors(self, chains: Chains) -> Floats:
        """The front or, with one objective, the best of the recent designs and the chains."""
        assert self._known is not None
        known = self._known
        if known.F.shape[1] > 1:
            return np.vstack([self.leaders.best.X, chains.X])
        elite = np.lexsort((known.F[:, 0], known.violation))[: _ELITE + known.X.shape[1]]
        return np.vstack([known.X[elite], chains.X])


def _some_coordinates(shape: tuple[int, ...], random: np.random.Generator) -> Bools:
    """At least one in each row. One, a few and all are about as likely as each other."""
    rows, columns = shape
    chosen = (
        random.random(shape) < (2 * columns) ** random.random((rows, 1)) / columns - 1 / columns
    )
    chosen[np.arange(rows), random.integers(columns, size=rows)] = True
    return chosen
