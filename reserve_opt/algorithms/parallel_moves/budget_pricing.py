"""Chooses among measured moves under a budget, by a Lagrangian price on spending.

Each site makes at most one move: that of greatest gain less price times spending, if this is
positive. Bisection finds the price at which a round just spends what is left. One round has too few
sites to estimate that price well, so it is smoothed over the rounds.
"""

from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, Ints

_BAND = 1.4  # A round's price stays within this factor of the smoothed one, since it is noisy.
_FIRST_BAND = 100.0  # The first price is only a guess.
_SMOOTHING = 0.7  # The weight of the past, which averages over about three rounds.
_BISECTIONS = 7  # They narrow the usual band to half a percent.


class MeasuredMoves(NamedTuple):
    """For each trial and site: a move's gain or −∞, and its change in spending and in size."""

    gains: Floats
    spending: Floats
    size_change: Ints


class _Selection(NamedTuple):
    """Each row is one move, or an addition with a removal. The arrays have two columns."""

    trials: Ints
    sites: Ints
    weights: Floats  # 1, or 0 in the unused second column of a single move.

    def total(self, values: Floats) -> Floats:
        return np.asarray((values[self.trials, self.sites] * self.weights).sum(axis=1))


class BudgetPricing:
    """Keeps the Lagrangian `price`. It is None until a round sets it, and 0 without a budget."""

    def __init__(self, keeps_size: bool) -> None:
        self.keeps_size = keeps_size
        self.price: float | None = None

    def choose(self, measured: MeasuredMoves, slack: float, spend_all: bool) -> tuple[Ints, Ints]:
        """Return the trials and the sites of the moves to make.

        `slack` is the unspent budget. If it is negative, the moves do not add to the spending. With
        `spend_all` the price may fall far, so that nothing is left over.
        """
        if np.isinf(slack):
            self.price = 0.0
            selection = self._select(measured, 0.0)
            kept = np.ones(len(selection.sites), bool)
        else:
            selection = self._select(measured, self._find_price(measured, slack, spend_all))
            gains, spending = selection.total(measured.gains), selection.total(measured.spending)
            kept = _affordable(gains, spending, max(slack, 0))
        counts = selection.weights[kept] > 0
        return selection.trials[kept][counts], selection.sites[kept][counts]

    def _find_price(self, measured: MeasuredMoves, slack: float, spend_all: bool) -> float:
        """Return the least price in the band that keeps to the slack, and update `price`."""
        known = np.isfinite(measured.gains)
        guess = abs(measured.gains[known]).sum() / (abs(measured.spending[known]).sum() or 1)
        centre = self.price or guess
        band = _BAND if self.price else _FIRST_BAND
        low = centre / (_FIRST_BAND if spend_all else band)
        high = centre * band
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            if self._select(measured, middle).total(measured.spending).sum() > slack:
                low = middle
            else:
                high = middle
        if not (spend_all and self.price):
            smoothing = _SMOOTHING if self.price else 0
            self.price = float(max(centre**smoothing * high ** (1 - smoothing), guess * 1e-6))
        return float(high)

    def _select(self, measured: MeasuredMoves, price: float) -> _Selection:
        """Select the moves that pay at this price. A fixed size needs them in exchanges."""
        merit = measured.gains - price * measured.spending
        alone = np.where(measured.size_change == 0, merit, -np.inf) if self.keeps_size else merit
        best = alone.argmax(axis=0)
        best_merit = np.maximum(alone.max(axis=0), 0)
        trials, sites = np.empty((2, 0, 2), int)
        if self.keeps_size:
            trials, sites = _exchanges(merit - best_merit, measured.size_change)
        best_merit[sites.ravel()] = 0
        single = np.flatnonzero(best_merit > 0)[:, None].repeat(2, axis=1)
        weights = np.ones((len(sites) + len(single), 2))
        weights[len(sites) :, 1] = 0
        return _Selection(np.vstack([trials, best[single]]), np.vstack([sites, single]), weights)


def _exchanges(merit: Floats, size_change: Ints) -> Ints:
    """Pair the best additions with the best removals elsewhere, as long as the pairs pay.

    The result has the shape (2, pairs, 2): trials and then sites, of the addition and the removal.
    """
    adding, dropping = (np.where(size_change == change, merit, -np.inf) for change in (1, -1))
    add_merit = adding.max(axis=0)
    drop_merit = dropping.max(axis=0)
    drops = np.argsort(-drop_merit, kind="stable").tolist()[::-1]
    used: set[int] = set()
    pairs = []
    for site in np.argsort(-add_merit, kind="stable").tolist():
        if site in used:
            continue
        while drops and (drops[-1] in used or drops[-1] == site):
            drops.pop()
        if not drops or not add_merit[site] + drop_merit[drops[-1]] > 0:
            break
        other = drops.pop()
        used |= {site, other}
        pairs.append([[adding[:, site].argmax(), dropping[:, other].argmax()], [site, other]])
    return np.reshape(np.array(pairs, dtype=int), (-1, 2, 2)).transpose(1, 0, 2)


def _affordable(gains: Floats, spending: Floats, slack: float) -> Ints:
    """Return the rows that save money, and the others by gain per cost while the slack lasts."""
    kept = np.flatnonzero(spending <= 0).tolist()
    slack -= spending[kept].sum()
    buying = np.flatnonzero(spending > 0)
    for row in buying[np.argsort(-gains[buying] / spending[buying], kind="stable")].tolist():
        if spending[row] <= slack:
            slack -= spending[row]
            kept.append(row)
    return np.array(kept, dtype=int)
