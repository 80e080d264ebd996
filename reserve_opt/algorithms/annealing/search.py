"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), as a pymoo algorithm.

Where the space has a `Chart`, which gives its designs real coordinates, the chains move in those,
by the adaptive proposals of `proposals.py`. Otherwise they use the space's own moves. A partial
chart leaves some designs out, so the search begins in it and ends with the space's moves. `heat` is
the temperature as a share of the first.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.max_time import TimeBasedTermination

from reserve_opt.algorithms.annealing.chains import Chains, StartingTemperature
from reserve_opt.algorithms.annealing.proposals import AdaptiveProposals
from reserve_opt.algorithms.base import ArraySearch, simple_designs
from reserve_opt.arrays import Array, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch
from reserve_opt.problems.any_problem import overridden_evaluation
from reserve_opt.problems.hooks import objectives_without_simulation
from reserve_opt.spaces.base import Chart
from reserve_opt.validation import Count, Number, Positive, checked

_PUBLISHED_STEPS = 69_075  # Molnár et al. (2013), (S46): from 0.1 by factors of 0.9999 to 1e-4.
_FEWEST_STEPS = 10  # With fewer, the chains have hardly moved, and a run counts as cut short.
_SAMPLES_PER_CHAIN = 4  # With one objective, the chains start from the best quarter of a sample.
_CHAINS_ON_A_FRONT = 32  # Each aims at one point, so a front needs many.
_FRONT_CAPACITY = 200  # Twice what a result reports. It bounds the time to update the archive.
_RISES_TO_MEASURE = 32  # Uphill moves, for a median. Until then the chains only descend.
_MOST_SKIPS = 100  # Steps in a row with no simulation. A budget of evaluations must run out.
# A small budget goes to fewer chains, so that each has the steps to cool and to converge.
_STEPS_PER_CHAIN = 150
_STEPS_TO_SETTLE_A_COORDINATE = 40
_STEPS_TO_EXPLORE_A_COORDINATE = 300  # A chain with fewer steps starts at a lower temperature.
# The worst chains restart from the best designs, while the others keep the search diverse.
_RESTARTS = 40
_RESTARTED_SHARE = 0.25
_RESTARTED_ON_A_CHART = 0.5
# The evaluations spent in a partial `Chart`: coordinates that reach only some of the designs. A
# front needs more, since it has many points to find.
_ON_A_PARTIAL_CHART = 1500
_ON_A_PARTIAL_CHART_FOR_A_FRONT = 12_000
_MOST_ON_A_PARTIAL_CHART = 0.9  # Of the budget, so that the other designs always get a turn.


class SimulatedAnnealing(ArraySearch):
    """Simulated annealing, for any question and for any pymoo problem with bounds.

    Several Metropolis chains step together, so that they share each batch of simulations. They cool
    geometrically over `steps`, or else over the evaluations, generations or time of the
    termination. A chain that is feasible never accepts an infeasible design. With several
    objectives, each chain has its own weights, and the result is the Pareto front of all that was
    evaluated.

    On real variables the chains learn from the designs seen so far. They step along differences
    between good ones, and screen moves on a quadratic fit. Shapes begin with two parameters for
    each profile, go on to four, and end with every cell free.

    Args:
        chains: The number of chains. By default it is from 2 to 32, as the budget allows.
        temperature: The starting temperature, in the units of the objective or, with several, of
            the front's extent. By default a typical uphill move is at first accepted three times in
            ten, or less often if the budget is small.
        final_heat: The last temperature as a share of the first. By default it is 0.001.
        steps: The number of steps of each chain. By default the budget decides.
        move: A function `move(X, space, random, heat)` that returns a neighbour for each row of
            `X`. `random` is a NumPy generator, and `heat` falls from 1 to `final_heat`. With one,
            the chains learn nothing. By default the moves are as above, or the space's own.
        preset: "default", or "published" for the single chain, start, moves and 69,075 steps of
            Molnár et al. (2013). That is only for shapes with one objective.
        simple_starts: Whether the first designs include those that anyone could make by hand, if
            the question knows any. By default they do not, unless a study names no algorithm.

    Raises:
        InputError: If an argument is out of range, or the preset does not fit the problem.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.optimize import minimize
        >>> from pymoo.problems import get_problem
        >>> sphere = get_problem("sphere", n_var=2)
        >>> found = minimize(sphere, ro.SimulatedAnnealing(), ("n_eval", 2000), seed=1)
        >>> found.X.round(2).tolist()
        [0.5, 0.5]
    """

    @checked
    def __init__(
        self,
        *,
        chains: Annotated[Count, Field(le=10_000)] | None = None,
        temperature: Positive | None = None,
        final_heat: Annotated[Number, Field(gt=0, le=1)] = 1e-3,
        steps: Count | None = None,
        move: Callable[..., Any] | None = None,
        preset: Literal["default", "published"] = "default",
        simple_starts: bool = False,
    ) -> None:
        super().__init__()
        self.chains = chains
        self.temperature = temperature
        self.final_heat = final_heat
        self.steps = steps
        self.move = move
        self.preset = preset
        self.simple_starts = simple_starts
        self.found = Archive(capacity=_FRONT_CAPACITY)
        self.steps_taken = 0
        self._states: Chains | None = None
        self._temperature = StartingTemperature(temperature, _RISES_TO_MEASURE)
        self._restarts = 0
        self._adaptive: AdaptiveProposals | None = None  # With it, the chains hold coordinates.

    @property
    def starting_temperature(self) -> float | None:
        return self._temperature.start

    @property
    def finished(self) -> bool:
        fewest = min(self._steps or _FEWEST_STEPS, _FEWEST_STEPS)
        return self._progress >= 1 and self.steps_taken >= fewest

    @property
    def planned_evaluations(self) -> int | None:
        steady = MaximumFunctionCallTermination, MaximumGenerationTermination, TimeBasedTermination
        if self._steps or isinstance(self.termination, steady):  # These can pace the cooling.
            return super().planned_evaluations
        return self.space.SEARCH_DEFAULTS.annealing_evaluations

    def state(self) -> State:
        return {
            "chains": self._states and self._states.state(),
            "thermostat": self._temperature.state(),
            "steps": self.steps_taken,
            "regroupings": self._restarts,
            "found": self.found.state(),
            "guide": self._adaptive and self._adaptive.state(),
        }

    def restore(self, state: State) -> None:
        self._states = state["chains"] and Chains.restored(state["chains"])
        self._temperature.restore(state["thermostat"])
        self.steps_taken = state["steps"]
        self._restarts = state["regroupings"]
        self.found.restore(state["found"])
        if self._adaptive and state.get("guide"):
            self._adaptive.restore(state["guide"])
        else:  # The search has left its chart, or was saved by version 0.1.0, which had no charts.
            self._adaptive = None

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        self._move = self.move
        self._steps = self.steps
        self._count = self.chains
        self._starts: Array | None = None
        if self.preset == "published":
            self._use_published_preset(problem)
        self._has_own_evaluation = bool(overridden_evaluation(problem))
        self._chart: Chart = self.space.chart()
        has_simple_starts = self.simple_starts and self._chart and len(simple_designs(problem))
        if self._chart and self._move is None and not has_simple_starts:
            self._adaptive = AdaptiveProposals()

    def _use_published_preset(self, problem: Any) -> None:
        published = self.space.published_annealing()
        if published is None or problem.n_obj > 1:
            raise InputError(
                'preset = "published" anneals shapes with one objective, which '
                f"{type(problem).__name__} with {problem.n_obj} is not. Leave preset out."
            )
        self._move = self.move or published.move
        self._steps = self.steps or _PUBLISHED_STEPS
        self._count = self.chains or 1
        self._starts = published.starts
        self._temperature.start = self.temperature or published.temperature

    @property
    def _progress(self) -> float:
        if self._steps:
            return self.steps_taken / self._steps
        if planned := self.planned_evaluations:
            return self.evaluator.n_eval / planned
        return self.termination.perc

    @property
    def _evaluations_left(self) -> int:
        planned = self.planned_evaluations
        return planned - self.evaluator.n_eval if planned else super()._evaluations_left

    def _chain_count(self) -> int:
        """Return as many chains as fill the simulator's lanes, while each gets enough steps."""
        usual = _CHAINS_ON_A_FRONT if self.problem.n_obj > 1 else self.space.SEARCH_DEFAULTS.chains
        steps = _STEPS_PER_CHAIN
        if self._adaptive and self.problem.n_obj == 1 and not self._chart.is_partial:
            steps = max(steps, _STEPS_TO_SETTLE_A_COORDINATE * self._chart.stages[-1])
        return self._count or int(np.clip((self.planned_evaluations or 10**9) // steps, 2, usual))

    def _propose(self) -> Array:
        if self._states is None:
            return self._first_designs()[: self._evaluations_left]
        if self._adaptive and self._progress >= self._end_of_chart:
            self._states.X = self._chart.designs(self._states.X)
            self._adaptive = None
            self._temperature = StartingTemperature(self.temperature, _RISES_TO_MEASURE)
        chains = np.arange(len(self._states))
        for skips in range(_MOST_SKIPS + 1):
            heat = self.final_heat ** min(self._progress, 1)
            X = self._neighbours(self._states, heat)
            allowance = self._temperature.allowance(heat, self.random_state, len(X))
            self._thresholds = self._states.thresholds(allowance)
            self.steps_taken += 1
            # The Metropolis test comes first, and every proposal that passes it is simulated.
            may_skip = self.starting_temperature is not None and not self._has_own_evaluation
            may_skip &= skips < _MOST_SKIPS
            F = objectives_without_simulation(self.problem, X) if may_skip else None
            passed = chains if F is None else chains[self._states.passes(self._thresholds, F)]
            if len(passed) or self.finished:
                break
        self._proposers = passed[: self._evaluations_left]
        return X[self._proposers]

    def _neighbours(self, states: Chains, heat: float) -> Array:
        if self._move:
            return self.space.repair(self._move(states.X, self.space, self.random_state, heat))
        if not self._adaptive:
            return self.space.repair(self.space.move(states.X, self.random_state, heat))
        stages = self._chart.stages
        done = min(self._progress / min(self._end_of_chart, 1), 1)
        # Each stage frees more coordinates, and lasts in proportion to their number.
        free = stages[np.searchsorted(np.cumsum(stages), done * sum(stages))]
        self._coordinates = self._adaptive.moves(states, free, heat, done, self.random_state)
        return self._chart.designs(self._coordinates)

    @property
    def _end_of_chart(self) -> float:
        """The progress, from 0 to 1, at which the chains change to the space's own moves."""
        if not self._chart.is_partial:
            return np.inf
        evaluations = self._expected_evaluations()
        enough = _ON_A_PARTIAL_CHART if self.problem.n_obj == 1 else _ON_A_PARTIAL_CHART_FOR_A_FRONT
        return min(enough / evaluations, _MOST_ON_A_PARTIAL_CHART)

    def _expected_evaluations(self) -> int:
        if self._steps:
            by_steps = self._steps * self._chain_count()
            return min(by_steps, self.planned_evaluations or by_steps)
        return self.planned_evaluations or self.space.SEARCH_DEFAULTS.annealing_evaluations

    def _first_designs(self) -> Array:
        if self._starts is not None:
            return self._starts
        count = _SAMPLES_PER_CHAIN * self._chain_count()
        if self._adaptive:
            self._coordinates = self._chart.sample(count, self.random_state)
            return self._chart.designs(self._coordinates)
        sample = self.space.sample(count, self.random_state)
        if self.space.first_guess is not None:
            sample[0] = self.space.first_guess
        if self.simple_starts and len(simple := simple_designs(self.problem)):
            return np.vstack([simple, sample])
        return sample

    def _learn(self, batch: Batch) -> None:
        if self._adaptive:
            rows = np.arange(len(batch)) if self._states is None else self._proposers
            batch = Batch(self._coordinates[rows], batch.F, batch.G)
            self._adaptive.remember(batch)
        if self._states is None:
            self._states = Chains(batch, self._chain_count(), self.random_state)
            return
        if self.starting_temperature is None:
            rises = self._states.rise(self._proposers, batch.F)
            self._temperature.measure(self._temperature_factor() * rises)
        if self._adaptive:
            self._adaptive.credit(self._proposers, self._states.improves(self._proposers, batch))
        self._states.advance(self._proposers, batch, self._thresholds)
        self._restart_worst(self._states)

    def _restart_worst(self, states: Chains) -> None:
        """Restart lagging chains at intervals or, on a front with adaptive proposals, always."""
        if self._adaptive and self.problem.n_obj > 1:
            states.rescale(self._adaptive.archive.best.F)
            states.vary_weights(self.random_state)
            states.restart_worst(self._adaptive.archive.best, _RESTARTED_ON_A_CHART)
        elif (due := int(self._progress * _RESTARTS)) > self._restarts:
            self._restarts = due
            if self._adaptive:
                states.restart_worst(self._adaptive.archive.best, _RESTARTED_ON_A_CHART)
                return
            states.rescale(self.found.best.F)
            if self.space.SEARCH_DEFAULTS.restarts_chains:
                states.restart_worst(self.found.best, _RESTARTED_SHARE)

    def _temperature_factor(self) -> float:
        """Return the share of the usual starting temperature that the budget can afford."""
        if not self._adaptive:
            return 1.0
        steps = self._expected_evaluations() / self._chain_count()
        return min(steps / _STEPS_TO_EXPLORE_A_COORDINATE / self._chart.stages[-1], 1)
