"""A local search with simultaneous perturbations of distant sites, as a pymoo algorithm.

It starts from the best rule of thumb, and each step is one round of `local_search.py`. A round's
trials bypass `evaluate`, so they are charged to the budget as probes. A small plan ends with
annealing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from reserve_opt.algorithms.annealing.search import SimulatedAnnealing
from reserve_opt.algorithms.base import simple_designs
from reserve_opt.algorithms.parallel_moves.local_search import ParallelSearch
from reserve_opt.arrays import Array, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import count_probes, structure_of
from reserve_opt.validation import Positive, checked

_EVALUATIONS = 2400  # Over 200 rounds, of up to eleven simulations each.
_EVALUATIONS_FOR_A_FRONT = 6000  # The first stage gets 1,800 of them.
_RANDOM_STARTS = 8  # Few, since the rounds gain far more from a simulation than sampling does.
_LARGE_PLAN = 30  # Items. A smaller plan also gains from single exchanges across the map.
_LEAST_SITES = 3  # On a map with room for fewer, a trial measures hardly more than one move.


def can_move_in_parallel(problem: Any) -> bool:
    """Say whether one objective has local effects, and any others are sums."""
    structure = structure_of(problem)
    if not (structure and structure.local) or structure.limits:
        return False
    return set(problem.objectives) <= {structure.local.objective, *structure.sums}


def share_for_rounds(problem: Any) -> float:
    """Return the share of the evaluations for rounds of many moves. Annealing gets the rest."""
    local = problem.structure().local
    if problem.space.size >= _LARGE_PLAN:
        return 1.0
    return 0.6 if len(local.places) >= _LEAST_SITES * local.reach**2 else 0.0


class ParallelMoves(SimulatedAnnealing):
    """A search for large plans on a map, which learns about many moves from each simulation.

    A unit's effect is local. So one simulation tries a move at each of many sites that lie far
    apart, and gives each move the change in the land nearest to it. The moves that seem to pay are
    measured again among fewer others, and are then made together, within the limits. The number of
    simulations that it needs hardly grows with the map.

    With a second objective that is a sum, it walks the front in twelve stages. A plan of under 30
    units ends with annealing, and on a map too small for distant moves that is all it does. Without
    a termination it makes 2,400 evaluations, or 6,000 for a front. Every simulation counts as one.

    Args:
        spacing: The least distance between two moves, in units. By default it is the distance that
            the animals spread by the horizon, and up to three times that while rounds fail.
        simple_starts: Whether to start from the plans that anyone could make by hand, which is the
            default. Otherwise it starts from random ones.

    Raises:
        InputError: If the problem has no map, not exactly one simulated objective, or another
            objective or limit that it cannot follow.

    Examples:
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape.generate(seed=1, rows=20, columns=20)
        >>> problem = ro.ReserveDesign(
        ...     ro.PredatorPreyModel(), landscape, objectives=["spillover"], size=40, horizon=3,
        ...     cells_per_unit=2,
        ... )
        >>> ro.solve(problem, ro.ParallelMoves(), max_evaluations=400).rule_of_thumb.gain > 0
        True
    """

    @checked
    def __init__(self, *, spacing: Positive | None = None, simple_starts: bool = True) -> None:
        super().__init__(simple_starts=simple_starts)
        self.spacing = spacing
        self._is_feasible = False  # Whether the rounds' present choice is.
        self._on_scores: Callable[[Batch], None] | None = None  # Learns from the last proposal.
        self._stage = 0

    @property
    def planned_evaluations(self) -> int:
        if isinstance(self.termination, MaximumFunctionCallTermination):
            return int(self._budget)
        return _EVALUATIONS if self.problem.n_obj == 1 else _EVALUATIONS_FOR_A_FRONT

    def state(self) -> State:
        own = {"leg": self._stage, "share": self._share, "is_feasible": self._is_feasible}
        return {**super().state(), **own, "walk": self._search.state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._is_feasible = state["is_feasible"]
        self._stage = state["leg"]
        self._share = state["share"]
        self._search.restore(state["walk"])

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("parallel-moves", problem)
        if not can_move_in_parallel(problem):
            raise InputError(
                "ParallelMoves needs a map with one simulated objective, any others that are sums "
                "over its units, and no limits but size, budget, locks and contiguity."
            )
        super()._setup(problem, **kwargs)
        self._search = ParallelSearch(problem, problem.structure(), self.spacing)
        self._share = share_for_rounds(problem)

    def _propose(self) -> Array:
        if self.evaluator.n_eval >= self._share * self.planned_evaluations:
            self._on_scores = super()._learn
            return super()._propose()
        self.steps_taken += 1
        search = self._search
        if search.chosen is None:
            self._on_scores = self._choose_start
            return self._first_plans()[: self._evaluations_left]
        self._on_scores = None
        progress = self.evaluator.n_eval / self.planned_evaluations / self._share
        number, done = search.stage_at(progress)
        if number != self._stage:
            return self._start_stage(number)[: self._evaluations_left]
        chosen = search.chosen
        if (most_trials := self._evaluations_left - 1) > 0:
            chosen, trials = search.round(number, done, most_trials, self.random_state)
            self._count_probes(trials)
            self._on_scores = self._judge_round
        return np.asarray(self.space.design(chosen)[None])

    def _first_plans(self) -> Array:
        if self.simple_starts and len(plans := simple_designs(self.problem)):
            return plans
        return self.space.sample(_RANDOM_STARTS, self.random_state)

    def _start_stage(self, number: int) -> Array:
        """Begin a stage, and return the simple plans for its cap, which the front must match."""
        if self._stage == 0:
            self._search.end_first_stage()
        self._stage = number
        cap = self._search.stage(number).cap
        is_new_cap = self.simple_starts and cap < self.space.network.budget
        plans = self.problem.simple_designs(cap).values() if is_new_cap else ()
        return np.array([*plans] or [self.space.design(self._search.chosen)])

    def _first_designs(self) -> Array:
        """Annealing goes on from the best of the rounds."""
        return super()._first_designs() if self.found.is_new else self.found.best.X

    def _learn(self, batch: Batch) -> None:
        on_scores, self._on_scores = self._on_scores, None
        if on_scores:
            on_scores(batch)

    def _choose_start(self, batch: Batch) -> None:
        column = self.problem.objectives.index(self.problem.structure().local.objective)
        best = np.lexsort((batch.F[:, column], batch.violation))[0]
        self._is_feasible = bool(batch.violation[best] == 0)
        if not self.space.allows(batch.X[[best]])[0]:
            self._share = 0.0  # The limits are so tight that no start keeps to them.
        elif self._evaluations_left:
            self._search.start_from(self.space.chosen(batch.X[best]))
            self._count_probes(1)

    def _judge_round(self, batch: Batch) -> None:
        is_feasible = bool(batch.violation[0] == 0)
        if (is_feasible or not self._is_feasible) and self._search.accept_round():
            self._is_feasible = is_feasible

    def _count_probes(self, count: int) -> None:
        self.evaluator.n_eval += count
        count_probes(self.problem, count)
