"""Chooses at most one measured move at each site, so that together they keep to the limits.

Money has a price in units of the objective. It follows the price at which each round would just
spend what is left, but only slowly, since a few sites make a thin market.
"""

from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, Ints

_BAND = 1.4  # A round's price lies within this factor of the running one.
_FIRST_BAND = 100.0
_INERTIA = 0.7
_BISECTIONS = 7


class Offers(NamedTuple):
    """For each trial and site: a move's gain or −∞, and its change in spending and in size."""

    gains: Floats
    spending: Floats
    size_change: Ints


class _Deals(NamedTuple):
    """Each deal is one move, or an addition with a removal. Arrays have the shape (deals, 2)."""

    trials: Ints
    sites: Ints
    weights: Floats  # 0 in the second place of a deal of one move.

    def total(self, values: Floats) -> Floats:
        return np.asarray((values[self.trials, self.sites] * self.weights).sum(axis=1))


class Market:
    """`price` is None until a round has set it, and 0 where there is no budget."""

    def __init__(self, keeps_size: bool) -> None:
        self.keeps_size = keeps_size
        self.price: float | None = None

    def choose(self, offers: Offers, slack: float, spend_all: bool) -> tuple[Ints, Ints]:
        """The trials and sites of the moves to make. With a `slack` below 0, it only sells."""
        if np.isinf(slack):
            self.price = 0.0
            deals = self._deals(offers, 0.0)
            kept = np.ones(len(deals.sites), bool)
        else:
            deals = self._deals(offers, self._clear(offers, slack, spend_all))
            kept = _affordable(
                deals.total(offers.gains), deals.total(offers.spending), max(slack, 0)
            )
        counts = deals.weights[kept] > 0
        return deals.trials[kept][counts], deals.sites[kept][counts]

    def _clear(self, offers: Offers, slack: float, spend_all: bool) -> float:
        """The least price within the band at which the deals fit."""
        known = np.isfinite(offers.gains)
        guess = abs(offers.gains[known]).sum() / (abs(offers.spending[known]).sum() or 1)
        centre = self.price or guess
        band = _BAND if self.price else _FIRST_BAND
        low = centre / (_FIRST_BAND if spend_all else band)
        high = centre * band
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            if self._deals(offers, middle).total(offers.spending).sum() > slack:
                low = middle
            else:
                high = middle
        if not (spend_all and self.price):
            inertia = _INERTIA if self.price else 0
            self.price = float(max(centre**inertia * high ** (1 - inertia), guess * 1e-6))
        return float(high)

    def _deals(self, offers: Offers, price: float) -> _Deals:
        merit = offers.gains - price * offers.spending
        alone = np.where(offers.size_change == 0, merit, -np.inf) if self.keeps_size else merit
        best = alone.argmax(axis=0)
        worth = np.maximum(alone.max(axis=0), 0)
        trials, sites = (
            _exchanges(merit - worth, offers.size_change)
            if self.keeps_size
            else np.empty((2, 0, 2), int)
        )
        worth[sites.ravel()] = 0
        single = np.flatnonzero(worth > 0)[:, None].repeat(2, axis=1)
        weights = np.ones((len(sites) + len(single), 2))
        weights[len(sites) :, 1] = 0
        return _Deals(np.vstack([trials, best[single]]), np.vstack([sites, single]), weights)


def _exchanges(merit: Floats, size_change: Ints) -> Ints:
    """The best additions paired with the best removals elsewhere, while the pairs pay."""
    adding, dropping = (np.where(size_change == change, merit, -np.inf) for change in (1, -1))
    add_worth = adding.max(axis=0)
    drop_worth = dropping.max(axis=0)
    drops = np.argsort(-drop_worth, kind="stable").tolist()[::-1]
    used: set[int] = set()
    pairs = []
    for site in np.argsort(-add_worth, kind="stable").tolist():
        if site in used:
            continue
        while drops and (drops[-1] in used or drops[-1] == site):
            drops.pop()
        if not drops or not add_worth[site] + drop_worth[drops[-1]] > 0:
            break
        other = drops.pop()
        used |= {site, other}
        pairs.append([[adding[:, site].argmax(), dropping[:, other].argmax()], [site, other]])
    return np.reshape(np.array(pairs, dtype=int), (-1, 2, 2)).transpose(1, 0, 2)


def _affordable(gains: Floats, spending: Floats, slack: float) -> Ints:
    """All the deals that save money, and of the others the best for their money while it lasts."""
    kept = np.flatnonzero(spending <= 0).tolist()
    slack -= spending[kept].sum()
    buying = np.flatnonzero(spending > 0)
    for deal in buying[np.argsort(-gains[buying] / spending[buying], kind="stable")].tolist():
        if spending[deal] <= slack:
            slack -= spending[deal]
            kept.append(deal)
    return np.array(kept, dtype=int)
