"""Improves one choice round by round, and walks it along the front in legs."""

from typing import Any, NamedTuple

import numpy as np

from reserve_opt.algorithms.parallel_moves.market import Market, Offers
from reserve_opt.algorithms.parallel_moves.trials import (
    ADD,
    DROP,
    NONE,
    SHIFT,
    Moves,
    draw_moves,
    local_changes,
)
from reserve_opt.arrays import Bools, Floats, Ints, State
from reserve_opt.problems.structure import Structure, changes_by_place, mean_of
from reserve_opt.spaces.networks import Network, Sum

KINDS = np.array([ADD, DROP, SHIFT, ADD, SHIFT, SHIFT])
LEGS = 12

_SECOND_TRIALS = 4
_FIRST_LEG = 0.3  # Of the evaluations, where there are several legs.
_CLOSING = 0.1  # The last share of a leg, in which no money is kept for later.
_HOPE = 1.5  # A move is tried if this many times the best recent gains would pay for it.
_WIDENING = 1.1
_MOST_WIDENING = 3
_LEAST_SITES = 6
_LEAST_SPACING = 3.0
_WEIGHTS = np.geomspace(0.02, 2, LEGS - 1)  # Of the other objectives, against a typical gain.


class Leg(NamedTuple):
    """A stretch of the search with one aim: a cap on spending, and a penalty for other sums."""

    cap: float
    penalty: Sum | None


class Walk:
    """All objectives are minimized here, so a gain is a fall."""

    def __init__(self, problem: Any, structure: Structure, spacing: float | None) -> None:
        assert structure.local
        self._network: Network = problem.space.network
        self._local = structure.local
        self._spacing = spacing
        signs = dict(zip(problem.objectives, problem.signs, strict=True))
        self._sign = signs.pop(self._local.objective)
        self._has_price_front = signs.pop(structure.priced, None) is not None
        self._others = [structure.sums[name].times(sign) for name, sign in signs.items()]
        self._market = Market(keeps_size=len(self._network.sizes) == 1)
        self.chosen: Bools | None = None
        self._by_place: Floats = np.empty(0)
        self._offered: tuple[Bools, Floats] | None = None
        self._best_gain = 0.0  # That of a good addition, lately.
        self._top = self._network.budget
        self._weight_unit = 0.0
        self._widening = 1.0

    def place_at(self, progress: float) -> tuple[int, float]:
        """The number of the leg at this share of the search, and the share of it that is done."""
        if not (self._has_price_front or self._others):
            return 0, progress
        if progress < _FIRST_LEG:
            return 0, progress / _FIRST_LEG
        legs = (progress - _FIRST_LEG) / (1 - _FIRST_LEG) * (LEGS - 1)
        return 1 + min(int(legs), LEGS - 2), legs % 1

    def leave_first_leg(self) -> None:
        """The later legs take their scales from its end."""
        self._top = float(self._network.prices[self.chosen].sum())
        self._weight_unit = self._best_gain

    def leg(self, number: int) -> Leg:
        network = self._network
        if number == 0:
            return Leg(network.budget, None)
        cap = network.budget
        if self._has_price_front:
            first = network.marks(network.taken_first)
            missing = max(network.sizes[0] - first.sum(), 0)
            least = network.prices[first].sum() + np.sort(network.prices[~first])[:missing].sum()
            cap = self._top - (self._top - least) * number / LEGS
        if not self._others:
            return Leg(cap, None)
        # Against a falling cap the weights are shuffled, so that the legs cover a surface.
        weight = _WEIGHTS[(number - 1) * (4 if self._has_price_front else 1) % len(_WEIGHTS)]
        other = self._others[number % len(self._others)]
        typical = np.ptp(other.items) / 2 + 2 * abs(other.pair) or abs(other.items).mean() or 1
        return Leg(cap, other.times(weight * self._weight_unit / typical))

    def stand_on(self, chosen: Bools) -> None:
        """Start from a choice that has been evaluated. Its map takes one more simulation."""
        self.chosen = chosen
        (self._by_place,) = self._local.values(chosen[None], False)

    def round(
        self, leg: Leg, done: float, most_trials: int, random: np.random.Generator
    ) -> tuple[Bools, int]:
        """Find a better choice, perhaps. Returns it, and the number of trials that were made.

        Some of a move's effect reaches its neighbours' ground, so the moves that look best are
        partly the lucky ones. They are measured again, with far fewer others beside them.
        """
        network = self._network
        chosen = self.chosen
        assert chosen is not None
        self._offered = None
        kinds = KINDS[: max(most_trials - _SECOND_TRIALS, 1)]
        moves = draw_moves(
            network, chosen, kinds, self._spacing_for(chosen), self._dearest(), random
        )
        if not (trials := len(moves.exist)):
            self._market.price = None  # Perhaps it was too high for any move.
            return chosen, 0
        slack = leg.cap - network.prices[chosen].sum()
        spend_all = done > 1 - _CLOSING
        which = self._market.choose(self._offers(chosen, leg, moves), slack, spend_all)
        again = min(_SECOND_TRIALS, most_trials - trials, len(which[0]))
        if again and moves.exist.sum(axis=1).max() > 1:
            moves = moves.spread_over(again, which, random)
            which = self._market.choose(self._offers(chosen, leg, moves), slack, spend_all)
            trials += again
        changed = self._within_limits(chosen, moves, which)
        if changed is not chosen:
            (by_place,) = self._local.values(changed[None], True)
            price = 0.0 if spend_all else self._market.price or 0.0
            before = self._value(chosen, self._by_place, leg, price)
            if slack < 0 or self._value(changed, by_place, leg, price) < before:
                self._offered = changed, by_place
        return changed, trials

    def move_on(self) -> bool:
        """Take the last round's choice, if its moves paid together as they did apart."""
        # Rounds fail where the gains that are left are lost among the effects of other moves.
        change = 1 / _WIDENING if self._offered else _WIDENING
        self._widening = float(np.clip(self._widening * change, 1, _MOST_WIDENING))
        if self._offered:
            self.chosen, self._by_place = self._offered
        return self._offered is not None

    def state(self) -> State:
        scales = {"best_gain": self._best_gain, "top": self._top, "unit": self._weight_unit}
        return {
            "chosen": self.chosen,
            "by_place": self._by_place,
            "price": self._market.price,
            "widening": self._widening,
            **scales,
        }

    def restore(self, state: State) -> None:
        self.chosen = state["chosen"]
        self._by_place = state["by_place"]
        self._market.price = state["price"]
        self._best_gain = state["best_gain"]
        self._widening = state["widening"]
        self._top = state["top"]
        self._weight_unit = state["unit"]

    def _offers(self, chosen: Bools, leg: Leg, moves: Moves) -> Offers:
        network = self._network
        by_place = self._local.values(np.array(moves.trials(chosen)), False)
        gains = -self._sign * local_changes(
            network, moves, self._local.places, changes_by_place(self._by_place, by_place)
        )
        size_change = (moves.entering != NONE).astype(int) - (moves.leaving != NONE)
        self._note_gains(gains[size_change != 0] * size_change[size_change != 0])
        if leg.penalty:
            gains -= moves.change_in(leg.penalty, network, chosen)
        spending = moves.change_in(Sum(network.prices), network, chosen)
        return Offers(np.where(moves.exist, gains, -np.inf), spending, size_change)

    def _value(self, chosen: Bools, by_place: Floats, leg: Leg, price: float) -> float:
        penalty = self._network.total(leg.penalty, chosen) if leg.penalty else 0
        return float(
            self._sign * mean_of(by_place) + penalty + price * self._network.prices[chosen].sum()
        )

    def _spacing_for(self, chosen: Bools) -> float:
        """The reach or more, unless that leaves too few sites to trade between."""
        if self._spacing:
            return self._spacing
        network = self._network
        area = (
            np.count_nonzero(network.chosen_neighbours(chosen))
            if network.connected
            else network.items
        )
        return float(
            max(
                min(self._local.reach * self._widening, np.sqrt(area / _LEAST_SITES)),
                _LEAST_SPACING,
            )
        )

    def _dearest(self) -> float:
        price = self._market.price
        if not price or self._best_gain <= 0:
            return self._network.budget
        # Where the size is fixed, an addition is paid for in part by a removal.
        refund = self._network.prices[self.chosen].max() if self._market.keeps_size else 0
        return float(min(_HOPE * self._best_gain / price + refund, self._network.budget))

    def _note_gains(self, worth: Floats) -> None:
        if len(worth) > 2:
            good = float(np.quantile(worth, 0.9))
            self._best_gain = 0.8 * self._best_gain + 0.2 * good if self._best_gain else good

    def _within_limits(self, chosen: Bools, moves: Moves, which: tuple[Ints, Ints]) -> Bools:
        """Moves that are each safe may still cut a ring together. Then fewer are made."""
        trials, sites = which
        for count in (len(sites) >> halvings for halvings in range(len(sites).bit_length())):
            changed = moves.applied(chosen, (trials[:count], sites[:count]))
            if self._network.allows(changed):
                return changed
        return chosen
