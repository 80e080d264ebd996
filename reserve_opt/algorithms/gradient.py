"""Spectral projected gradient descent (Birgin, Martínez and Raydan, 2000) along one constraint.

The objective is linear, with a positive price on each variable, and the variables lie from 0 to 1.
The constraint g ≤ 0 is active at the optimum. Each step goes down the objective, and is projected
onto the bounds and the linearized constraint. Its length is that of Barzilai and Borwein (1988),
and a nonmonotone test on a merit function accepts it. At the end, a few steps that only project
restore feasibility.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.optimize import brentq

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import has_gradient
from reserve_opt.validation import Count, Number, checked

_TARGET = -1e-5  # The g that a step aims at. A step that aimed at 0 could end just infeasible.
_BAND = 0.02  # Within this |g| the linearization is trusted. Outside it, a step must reduce |g|.
_FIRST_STEP = 0.05  # A cautious share of a variable's range, until there is a curvature.
_MEMORY = 8  # Spectral steps are not monotone, so one need only beat the worst of this many.
_PATIENCE = 25  # Three times that memory, so that a passing rise is not taken for a stall.
_SETTLED = 1e-4  # A search that ran out of steps while gaining less than this is good enough.
_RESTORATION_STEPS = 8  # They are quasi-Newton steps from near the root, so few are needed.


class GradientDescent(ArraySearch):
    """Find the cheapest shape by descending along the surface where it is only just feasible.

    It takes spectral projected gradient steps. A step takes one evaluation and, if it is accepted,
    another for the gradient. It is a local search that uses no randomness.

    Args:
        steps: The greatest number of steps. By default it is 450.
        tolerance: The search ends once 25 steps have gained less than this share of the objective.
            By default it is 2e-6.

    Raises:
        InputError: If the problem gives no gradient, or has another objective than a price.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> result = ro.solve(ro.ReleaseShape(model), ro.GradientDescent(tolerance=1e-4))
        >>> round(result.front[0].objectives["cost"], 2)
        3.65
    """

    finished = False

    @checked
    def __init__(
        self, *, steps: Count = 450, tolerance: Annotated[Number, Field(ge=0, le=0.1)] = 2e-6
    ) -> None:
        super().__init__()
        self.steps = steps
        self.tolerance = tolerance
        self.steps_taken = 0
        self._restoration = 0  # The number of the restoration step, from 1, or 0 before those.
        self._merits: list[float] = []
        self._x: Floats = np.empty(0)
        self._normal = self._x  # The gradient of −g at `_x`, divided by `_scale`.
        self._g = 0.0
        self._scale = 1.0
        self._step = _FIRST_STEP

    @property
    def converged(self) -> bool:
        settled = self.steps_taken <= self.steps or self._has_stalled(_SETTLED)
        return self.finished and (settled or self._has_stalled(self.tolerance))

    def reasons_to_stop(self) -> Sequence[str]:
        reason = f"It was still improving after steps = {self.steps:,}. Raise steps."
        return [reason] if self.finished and not self.converged else []

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("Gradient descent", problem)
        if not has_gradient(problem):
            raise InputError(
                "Gradient descent needs a shape with a gradient, and one objective that puts a "
                f"price on every cell, which this {type(problem).__name__} is not. Try annealing."
            )

    def _propose(self) -> Array:
        if not self._merits:
            return np.array([self.space.first_guess])
        if self._g < -_BAND and not self._restoration:
            # So far inside, the normal would spread the shape thin. Scaling keeps it compact.
            return self._x[None] * (1 + max(self._g, -0.5) * min(self._step / _FIRST_STEP, 1))
        step = 0 if self._restoration else self._step
        return self._project(self._x - step * self._prices)[None]

    def _project(self, y: Floats) -> Floats:
        """Return the point nearest to y, within the bounds, whose linearized g is `_TARGET`."""

        def point(shift: float) -> Floats:
            return (y + shift * self._normal).clip(0, 1)

        def excess(shift: float) -> float:
            return float(self._g - self._scale * self._normal @ (point(shift) - self._x) - _TARGET)

        bracket = 4 * self._step + 2
        if excess(-bracket) * excess(bracket) > 0:
            return point(np.sign(excess(0)) * self._step)
        return point(brentq(excess, -bracket, bracket, xtol=1e-13))

    def _learn(self, batch: Batch) -> None:
        x, objective, g = batch.X[0], batch.F[0, 0], batch.G[0, 0]
        self.steps_taken += 1
        if self._restoration:
            self._restoration += 1
            self.finished = 2 * _TARGET < g <= 0 or self._restoration > _RESTORATION_STEPS
            self._x = x
            self._g = g
            return
        if not self._merits or self._is_progress(objective, g):
            self._accept(x, objective, g)
        else:
            self._step /= 4
        if self.steps_taken >= self.steps or self._has_stalled(self.tolerance):
            self._restoration = 1

    def _is_progress(self, objective: float, g: float) -> bool:
        if max(abs(g), abs(self._g)) > _BAND:
            return abs(g) < abs(self._g)
        return self._merit(objective, g) < max(self._merits[-_MEMORY:])

    def _merit(self, objective: float, g: float) -> float:
        """Return the Lagrangian, plus a penalty for the distance from the constraint."""
        return objective + self._multiplier * (g + 0.2 * abs(g)) if abs(g) <= _BAND else np.inf

    def _accept(self, x: Floats, objective: float, g: float) -> None:
        """Move to x, and evaluate the gradients there for the next step's direction and length."""
        if not self._evaluations_left:
            return
        scores = self.problem.evaluate(
            x, return_values_of=["F", "G", "dF", "dG"], return_as_dictionary=True
        )
        self.evaluator.n_eval += 1
        prices = scores["dF"][0]
        normal = -scores["dG"][0]
        # Far from the constraint its gradient can vanish, which leaves no direction to follow.
        elasticity = np.abs(normal) @ x
        if not elasticity > 0:
            self.finished = True
            return
        # Both gradients are scaled to about 1, at the variables that an optimum has above 0.
        self._multiplier = objective / elasticity
        self._prices = prices / prices.max()
        scale = prices.max() / self._multiplier
        if self._merits and abs(self._g) <= _BAND:
            moved = x - self._x
            curvature = moved @ (self._normal * self._scale - normal) / scale
            spectral_step = moved @ moved / curvature if curvature > 0 else np.inf
            self._step = min(spectral_step, 10 * self._step, 1e3)
        self._x = x
        self._g = g
        self._normal = normal / scale
        self._scale = scale
        self._merits.append(self._merit(objective, g))

    def _has_stalled(self, gain: float) -> bool:
        earlier = min(self._merits[:-_PATIENCE], default=np.inf)
        return self._step < 1e-7 or min(self._merits, default=0) > earlier * (1 - gain)
