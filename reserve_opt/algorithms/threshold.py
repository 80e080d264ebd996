"""The search of Molnár et al. (2013): bisection on one variable, pattern search on the others.

The pattern's steps are in the logarithms of the variables.
"""

import itertools
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems import overrides
from reserve_opt.problems.hooks import objectives_without_simulation
from reserve_opt.spaces.box import space_of
from reserve_opt.validation import Number, checked

_FIRST_STEP = 0.5  # A factor of 1.65, since the first guess is only rough.
_SCAN_POINTS = 24  # Over five decades, these bracket a threshold within a factor of 1.65.
_EVALUATIONS_TO_BISECT = _SCAN_POINTS + 16  # 16 halvings take that to the default tolerance.
_USUAL_ROUNDS = 12  # Nine halve the step down to the default tolerance, and a few move.
_COARSE_PRECISION = 0.05  # Times the square of the step, which is about what a move can gain.
_HALVINGS = 45  # They find a value to the precision of the smallest tolerance.
_SMALLEST_SHARE = 1e-4  # Of a variable's first guess. Below that, it counts as zero.


def can_bisect(problem: Any) -> bool:
    """Say whether one variable has a threshold, and the one objective rises with every variable."""
    space = space_of(problem)
    if space.threshold_axis is None or space.first_guess is None or problem.n_obj > 1:
        return False
    # An objective that ignores a variable drives it to a bound, along no smooth valley.
    points = space.first_guess * (1 + np.eye(problem.n_var + 1, problem.n_var, -1))
    F = objectives_without_simulation(problem, points)
    return F is not None and bool((F[1:] > F[0]).all())


class ThresholdSearch(ArraySearch):
    """Find the cheapest feasible design where one variable has a threshold, as a length has.

    Each round bisects that variable for the best point so far, and for its neighbours in the other
    variables. The search moves to the best of them, or halves its step if none is better. It is a
    local search that uses no randomness. Molnár et al. (2013) step by one cell throughout, which is
    slower and less exact.

    If the budget is too small for a dozen such rounds, it tries each neighbour once, at just under
    the best objective so far. It bisects only those that pass, and only as finely as the step
    warrants.

    The problem needs a `Box` with `start` and `threshold_variable`, and one objective that rises
    with every variable and is known from `score_without_simulation`.

    Args:
        tolerance: The relative precision of the threshold, from 1e-9 to 0.1. By default it is 1e-5.

    Raises:
        InputError: If the problem is not of that kind.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> result = ro.solve(ro.ClusterSizes(model), ro.ThresholdSearch(tolerance=1e-4))
        >>> round(result.front[0].objectives["cost"], 2)
        4.0
    """

    finished = False

    @checked
    def __init__(self, *, tolerance: Annotated[Number, Field(ge=1e-9, le=0.1)] = 1e-5) -> None:
        super().__init__()
        self.tolerance = tolerance
        self._step = _FIRST_STEP
        self._least = np.inf  # The objective at the centre. It is kept only if `_is_coarse`.

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        if not can_bisect(problem):
            if overrides.replaced_score(type(problem), "score_without_simulation"):
                raise InputError(
                    f"The threshold search would ignore {type(problem).__name__}.score, since "
                    "score_without_simulation is inherited. Override that too, or try annealing."
                )
            raise InputError(
                "The threshold search needs a variable to bisect, and one objective that rises "
                f"with every variable, which this {type(problem).__name__} has not. Try annealing."
            )
        space = self.space
        self._axis = space.threshold_axis
        self._floor = np.maximum(_SMALLEST_SHARE * space.first_guess, space.lower)
        signs = [[0] if i == self._axis else [0, -1, 1] for i in range(problem.n_var)]
        self._directions = np.array(list(itertools.product(*signs)))
        self._centre = space.first_guess
        needed = _USUAL_ROUNDS * _EVALUATIONS_TO_BISECT * len(self._directions)
        # Whether the budget is too small to bisect every neighbour fully.
        self._is_coarse = problem.n_var > 1 and self._budget < needed
        self._start_round()

    @property
    def _precision(self) -> float:
        return max(self.tolerance, self._is_coarse * _COARSE_PRECISION * min(self._step, 1) ** 2)

    def _start_round(self) -> None:
        steps = np.exp(self._step * self._directions)
        self._points = np.clip(self._centre * steps, self._floor, self.space.upper)
        # Each point's bracket: the largest value known to fail, and the least known to pass.
        self._fails = np.full(len(self._points), self._floor[self._axis])
        self._passes = np.full(len(self._points), np.inf)
        self._objective = np.full(len(self._points), np.inf)
        self._open = np.arange(len(self._points))  # The points whose brackets are too wide.
        if np.isfinite(self._least):
            self._trials: Floats = self._break_even_values()[:, None]
            self._fails = np.maximum(self._fails, self._trials[:, 0] * np.exp(-self._step))
            return
        # Too much can fail as well as too little, so the bracket comes from a scan of the range.
        scan = np.geomspace(self._floor[self._axis], self.space.upper[self._axis], _SCAN_POINTS)
        if self._is_coarse and self._step == _FIRST_STEP:
            self._open = self._open[:1]  # The neighbours wait until there is an objective to beat.
        self._trials = np.tile(scan, (len(self._open), 1))

    def _break_even_values(self) -> Floats:
        """Return each point's largest value of the bisected variable that beats the centre."""
        X = np.vstack([self._centre, self._points])
        X[0, self._axis] /= 1 + self._precision
        low = self._fails
        high = np.full(len(low), self.space.upper[self._axis])
        for _ in range(_HALVINGS):
            X[1:, self._axis] = middle = np.sqrt(low * high)
            F = np.ravel(objectives_without_simulation(self.problem, X))  # type: ignore[arg-type]
            low = np.where(F[1:] <= F[0], middle, low)
            high = np.where(F[1:] <= F[0], high, middle)
        return low

    def _propose(self) -> Array:
        X = self._points[self._open].repeat(self._trials.shape[1], axis=0)
        X[:, self._axis] = self._trials.ravel()
        return X[: self._evaluations_left]

    def _learn(self, batch: Batch) -> None:
        if len(batch) < self._trials.size:
            return
        feasible = (batch.violation == 0).reshape(self._trials.shape)
        objective = batch.F.reshape(self._trials.shape)
        for point, trials, passed, values in zip(
            self._open, self._trials, feasible, objective, strict=True
        ):
            first = int(np.argmax([*passed, True]))
            if first > 0:
                self._fails[point] = trials[first - 1]
            if first < len(trials):
                self._passes[point] = trials[first]
                self._objective[point] = values[first]
        wide = self._passes > self._fails * (1 + self._precision)
        self._open = np.flatnonzero(wide & np.isfinite(self._passes))
        self._trials = np.sqrt(self._fails * self._passes)[self._open, None]
        if not len(self._open):
            self._end_round()

    def _end_round(self) -> None:
        best = int(self._objective.argmin())
        found = self._objective[best]
        if np.isinf(min(found, self._least)):
            # Nothing near is feasible: look further afield, as long as the bounds allow.
            self._step *= 1.5
            self.finished = self._step > -np.log(_SMALLEST_SHARE)
        elif self._is_coarse and found < self._least:
            self._least = found
            self._centre = self._points[best].copy()
            self._centre[self._axis] = self._passes[best]
        elif not self._is_coarse and found < self._objective[0] * (1 - self.tolerance):
            self._centre = self._points[best]
        else:
            self._step /= 2
            # Near a smooth minimum, the objective changes with the square of the step.
            self.finished = self._step**2 < self.tolerance / 4
        self.finished |= len(self._points) == 1
        self._start_round()
