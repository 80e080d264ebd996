"""The local search of `ParallelMoves`: improves one choice of items, round by round.

A round measures many moves, picks those that pay at the budget's Lagrangian price, and keeps the
new choice if they also pay together. A front is traced in stages, each of which starts where the
last ended. They lower the budget (an ε-constraint), or weight another objective, or both.
"""

from typing import Any, NamedTuple

import numpy as np

from reserve_opt.algorithms.parallel_moves.budget_pricing import BudgetPricing, MeasuredMoves
from reserve_opt.algorithms.parallel_moves.moves import ADD, DROP, NONE, SHIFT, Moves, draw_moves
from reserve_opt.arrays import Bools, Floats, Ints, State
from reserve_opt.problems.structure import Structure, changes_by_place, mean_of
from reserve_opt.spaces.networks import Network, Sum

_KINDS = np.array([ADD, DROP, SHIFT, ADD, SHIFT, SHIFT])  # A site has more shifts than other moves.
_SECOND_TRIALS = 4  # Each then has only a quarter of the picked moves, which interfere less.
_STAGES = 12  # Enough for the shape of a front, while each still gets some tens of rounds.
_FIRST_STAGE = 0.3  # A fraction of the evaluations. Later stages need fewer, with a warm start.
_CLOSING = 0.1  # In this last fraction of a stage, the rounds try to spend all that is left.
_OPTIMISM = 1.5  # Gains vary, so a move is tried if this many times a good gain would pay for it.
_WIDENING, _MOST_WIDENING = 1.1, 3  # The spacing adapts slowly, since one round may fail by chance.
_LEAST_SITES = 6  # With fewer, a removal seldom finds an addition to pay for.
_LEAST_SPACING = 3.0  # The width of a site, so that neighbouring sites hardly overlap.
# The weight of another objective runs from almost nothing to twice that of a good gain.
_WEIGHTS = np.geomspace(0.02, 2, _STAGES - 1)


class Stage(NamedTuple):
    """One scalarization of the front: a cap on spending, and a weighted sum to add."""

    cap: float
    penalty: Sum | None


class ParallelSearch:
    """The current choice, and what its rounds have learnt. Every objective is minimized here."""

    def __init__(self, problem: Any, structure: Structure, spacing: float | None) -> None:
        assert structure.local
        self._network: Network = problem.space.network
        self._local = structure.local
        self._spacing = spacing
        signs = dict(zip(problem.objectives, problem.signs, strict=True))
        self._sign = signs.pop(self._local.objective)
        self._has_price_front = signs.pop(structure.priced, None) is not None
        self._others = [structure.sums[name].times(sign) for name, sign in signs.items()]
        self._pricing = BudgetPricing(keeps_size=len(self._network.sizes) == 1)
        self.chosen: Bools | None = None
        self._by_place: Floats = np.empty(0)  # The simulated objective of `chosen`, as a map.
        self._offered: tuple[Bools, Floats] | None = None  # A better choice, with its map.
        self._good_gain = 0.0  # A running mean of the 90th percentile of an item's gain.
        self._first_spending = self._network.budget  # The spending from which the caps fall.
        self._weight_unit = 0.0
        self._widening = 1.0

    def stage_at(self, progress: float) -> tuple[int, float]:
        """Return the number of the stage at this share of the search, and its own progress."""
        if not (self._has_price_front or self._others):
            return 0, progress
        if progress < _FIRST_STAGE:
            return 0, progress / _FIRST_STAGE
        stages = (progress - _FIRST_STAGE) / (1 - _FIRST_STAGE) * (_STAGES - 1)
        return 1 + min(int(stages), _STAGES - 2), stages % 1

    def end_first_stage(self) -> None:
        """Take the scales of the later caps and weights from the current choice."""
        self._first_spending = float(self._network.prices[self.chosen].sum())
        self._weight_unit = self._good_gain

    def stage(self, number: int) -> Stage:
        network = self._network
        if number == 0:
            return Stage(network.budget, None)
        cap = network.budget
        if self._has_price_front:
            first = network.mask(network.required)
            missing = max(network.sizes[0] - first.sum(), 0)
            least = network.prices[first].sum() + np.sort(network.prices[~first])[:missing].sum()
            cap = self._first_spending - (self._first_spending - least) * number / _STAGES
        if not self._others:
            return Stage(cap, None)
        # Against a falling cap the weights are shuffled, so that the stages cover a surface.
        # A stride of 4 visits all 11 of them, since the two numbers are coprime.
        weight = _WEIGHTS[(number - 1) * (4 if self._has_price_front else 1) % len(_WEIGHTS)]
        other = self._others[number % len(self._others)]
        typical = np.ptp(other.items) / 2 + 2 * abs(other.pair) or abs(other.items).mean() or 1
        return Stage(cap, other.times(weight * self._weight_unit / typical))

    def start_from(self, chosen: Bools) -> None:
        """Start from a choice that has been evaluated. Its map takes one more simulation."""
        self.chosen = chosen
        (self._by_place,) = self._local.values(chosen[None], False)

    def round(
        self, number: int, done: float, most_trials: int, random: np.random.Generator
    ) -> tuple[Bools, int]:
        """Return a choice that may be better in this stage, and the simulations that it took.

        Some of a move's effect is credited to its neighbours, so the moves that look best are
        partly the lucky ones. They are measured again, with far fewer others beside them.
        """
        network = self._network
        chosen = self.chosen
        assert chosen is not None
        stage = self.stage(number)
        self._offered = None
        kinds = _KINDS[: max(most_trials - _SECOND_TRIALS, 1)]
        spacing = self._spacing or self._spacing_for(chosen)
        moves = draw_moves(network, chosen, kinds, spacing, self._most_spending(), random)
        if not (trials := len(moves.exist)):
            self._pricing.price = None  # Perhaps it was too high for any move.
            return chosen, 0
        slack = stage.cap - network.prices[chosen].sum()
        spend_all = done > 1 - _CLOSING
        which = self._pricing.choose(self._measure(chosen, stage, moves), slack, spend_all)
        again = min(_SECOND_TRIALS, most_trials - trials, len(which[0]))
        if again and moves.exist.sum(axis=1).max() > 1:
            moves = moves.spread_over(again, which, random)
            which = self._pricing.choose(self._measure(chosen, stage, moves), slack, spend_all)
            trials += again
        changed = self._within_limits(chosen, moves, which)
        if changed is not chosen:
            (by_place,) = self._local.values(changed[None], True)
            price = 0.0 if spend_all else self._pricing.price or 0.0
            before = self._lagrangian(chosen, self._by_place, stage, price)
            if slack < 0 or self._lagrangian(changed, by_place, stage, price) < before:
                self._offered = changed, by_place
        return changed, trials

    def accept_round(self) -> bool:
        """Take the last round's choice if its moves also paid together, and say whether so."""
        # Rounds fail where the gains that are left are lost among the effects of other moves.
        change = 1 / _WIDENING if self._offered else _WIDENING
        self._widening = float(np.clip(self._widening * change, 1, _MOST_WIDENING))
        if self._offered:
            self.chosen, self._by_place = self._offered
        return self._offered is not None

    def state(self) -> State:
        return {
            "chosen": self.chosen,
            "by_place": self._by_place,
            "price": self._pricing.price,
            "widening": self._widening,
            "best_gain": self._good_gain,
            "top": self._first_spending,
            "unit": self._weight_unit,
        }

    def restore(self, state: State) -> None:
        self.chosen = state["chosen"]
        self._by_place = state["by_place"]
        self._pricing.price = state["price"]
        self._good_gain = state["best_gain"]
        self._widening = state["widening"]
        self._first_spending = state["top"]
        self._weight_unit = state["unit"]

    def _measure(self, chosen: Bools, stage: Stage, moves: Moves) -> MeasuredMoves:
        """Simulate the trials, and return each move's gain in this stage's objective."""
        network = self._network
        by_place = self._local.values(np.array(moves.trials(chosen)), False)
        changes = changes_by_place(self._by_place, by_place)
        gains = -self._sign * moves.local_changes(network, self._local.places, changes)
        size_change = (moves.entering != NONE).astype(int) - (moves.leaving != NONE)
        if len(of_items := (gains * size_change)[size_change != 0]) > 2:
            good = float(np.quantile(of_items, 0.9))
            self._good_gain = 0.8 * self._good_gain + 0.2 * good if self._good_gain else good
        if stage.penalty:
            gains -= moves.change_in(stage.penalty, network, chosen)
        spending = moves.change_in(Sum(network.prices), network, chosen)
        return MeasuredMoves(np.where(moves.exist, gains, -np.inf), spending, size_change)

    def _lagrangian(self, chosen: Bools, by_place: Floats, stage: Stage, price: float) -> float:
        penalty = self._network.total(stage.penalty, chosen) if stage.penalty else 0
        spending = self._network.prices[chosen].sum()
        return float(self._sign * mean_of(by_place) + penalty + price * spending)

    def _spacing_for(self, chosen: Bools) -> float:
        """Return the reach of an item's effect, or more, unless that leaves too few sites."""
        network = self._network
        area = network.items
        if network.connected:
            area = int(np.count_nonzero(network.chosen_neighbours(chosen)))
        widest = np.sqrt(area / _LEAST_SITES)
        return float(max(min(self._local.reach * self._widening, widest), _LEAST_SPACING))

    def _most_spending(self) -> float:
        """Return the most that a move can cost, and still be likely to pay at the present price."""
        price = self._pricing.price
        if not price or self._good_gain <= 0:
            return self._network.budget
        # Where the size is fixed, an addition is paid for in part by a removal.
        refund = self._network.prices[self.chosen].max() if self._pricing.keeps_size else 0
        return float(min(_OPTIMISM * self._good_gain / price + refund, self._network.budget))

    def _within_limits(self, chosen: Bools, moves: Moves, which: tuple[Ints, Ints]) -> Bools:
        """Apply the moves, halving their number while together they break a limit."""
        trials, sites = which
        for count in (len(sites) >> halvings for halvings in range(len(sites).bit_length())):
            changed = moves.applied(chosen, (trials[:count], sites[:count]))
            if self._network.allows(changed):
                return changed
        return chosen
