"""Complete enumeration in batches, and the weighted sums of Hu (2025), §3.7, over its front."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from reserve_opt.algorithms.base import ArraySearch, Proof
from reserve_opt.arrays import Array, Floats, Ints, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch, unit_scaled
from reserve_opt.validation import Count, Share, checked

MAX_DESIGNS = 10**9  # At even 0.1 ms for each, these take over a day.

_MOST_TIES = 10_000  # For each point of the front. On a uniform map, every design may tie.
_FIRST_BATCH = 512  # Small, so that the first results come early.
_LARGEST_BATCH = 32_768  # Large, since workers idle at a batch's end, but still small in memory.
_FEWEST_BATCHES = 10  # Progress is shown, and a search can be stopped, between batches.
_THESIS_ALPHAS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
_ONE_OR_MORE = BeforeValidator(lambda value: (value,) if isinstance(value, int | float) else value)


class Exhaustive(ArraySearch):
    """Try every design: all subsets, all whole numbers in the bounds, or a grid on real variables.

    Designs are streamed in batches, so the memory stays flat. The result holds every tie, up to
    10,000 for each point of the front.

    Args:
        grid_points: The number of values along each real variable, at least 2. By default the grid
            has about 250,000 points in all.
        batch_size: The number of designs in one evaluation. By default it grows from 512 to 32,768.

    Raises:
        InputError: If there are over 10⁹ designs, or the problem is one of shapes.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.optimize import minimize
        >>> from pymoo.problems import get_problem
        >>> found = minimize(get_problem("sphere", n_var=2), ro.Exhaustive(grid_points=11))
        >>> found.X.tolist(), found.algorithm.design_count, found.algorithm.coverage
        ([0.5, 0.5], 121, 1.0)
    """

    @checked
    def __init__(
        self,
        *,
        grid_points: Annotated[int, Field(ge=2)] | None = None,
        batch_size: Annotated[Count, Field(le=1_000_000)] | None = None,
    ) -> None:
        super().__init__()
        self.grid_points = grid_points
        self.batch_size = batch_size
        self.found = Archive(ties=_MOST_TIES)
        self.visited = 0

    @property
    def design_count(self) -> int:
        """The number of all designs, once the algorithm has been given a problem."""
        return self._enumeration.size

    @property
    def coverage(self) -> float:
        """The share of all designs that has been visited, from 0 to 1."""
        return self.visited / self.design_count

    @property
    def finished(self) -> bool:
        return self.visited == self.design_count

    @property
    def planned_evaluations(self) -> int:
        return int(min(self.design_count, self._budget))

    def proof(self) -> Proof:
        is_whole = self.finished and self.space.count is not None and not self.found.is_new
        is_infeasible = is_whole and bool(self.found.best.violation.all())
        return Proof(coverage=self.coverage, is_infeasible=is_infeasible)

    def state(self) -> State:
        return {"visited": self.visited, "found": self.found.state()}

    def restore(self, state: State) -> None:
        self.visited = state["visited"]
        self.found.restore(state["found"])

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        self._enumeration = self.space.enumeration(self.grid_points)
        if self.design_count > MAX_DESIGNS:
            raise InputError(
                f"There are about 10^{math.log10(self.design_count):.0f} designs, and enumeration "
                f"is limited to {MAX_DESIGNS:,}. Make the problem smaller, or try annealing."
            )

    def _propose(self) -> Array:
        growing = min(self.visited // 3, self.design_count // _FEWEST_BATCHES, _LARGEST_BATCH)
        end = min(self.visited + (self.batch_size or max(growing, _FIRST_BATCH)), self.design_count)
        X = self._enumeration.designs(np.arange(self.visited, end))
        # A design that breaks a limit is visited, but not evaluated.
        rows = np.flatnonzero(self.space.allows(X))
        left = self._evaluations_left
        self.visited += int(rows[left]) if len(rows) > left else len(X)
        if self.finished and self.found.is_new and not len(rows):
            return X[:1]  # No design was allowed, but a result needs one to show as infeasible.
        return X[rows[:left]]

    def _learn(self, batch: Batch) -> None:
        """Do nothing, since the order of the designs does not depend on their scores."""


class AlphaSweep(Exhaustive):
    """Enumerate a problem of two objectives, and pick one design for each weight α.

    The pick for α has the best α · first + (1 − α) · second, with each objective scaled from 0 to 1
    over the front. The result is still the whole front, since weighted sums miss parts of it.

    Args:
        alphas: The weights of the first objective, each from 0 to 1. By default they are 0.2, 0.3
            and so on to 0.8.
        literal: Whether to minimize the unscaled sum over all designs instead, as (14) is printed
            in Hu (2025). Those picks need not be on the front. By default it is False.

    Raises:
        InputError: If the problem does not have two objectives, or cannot be enumerated.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.optimize import minimize
        >>> from pymoo.problems import get_problem
        >>> found = minimize(get_problem("zdt1", n_var=2), ro.AlphaSweep(alphas=[0.1, 0.5]))
        >>> {alpha: x.tolist() for alpha, x in found.algorithm.picks.items()}
        {0.1: [1.0, 0.0], 0.5: [0.25, 0.0]}
    """

    @checked
    def __init__(
        self,
        *,
        alphas: Annotated[tuple[Share, ...], Field(min_length=1), _ONE_OR_MORE] = _THESIS_ALPHAS,
        literal: bool = False,
    ) -> None:
        super().__init__()
        self.alphas = alphas
        self.literal = literal
        self._weights = np.array([alphas, 1 - np.array(alphas)])
        self._least_sums = [Archive() for _ in alphas]

    @property
    def picks(self) -> dict[float, Array]:
        """The design chosen for each α. It is empty if no design is feasible."""
        front = self.found.feasible
        if not len(front):
            return {}
        if self.literal:
            designs = [archive.feasible.X[0] for archive in self._least_sums]
        else:
            designs = list(front.X[self.choose(front.F)])
        return dict(zip(self.alphas, designs, strict=True))

    def choose(self, F: Floats) -> Ints:
        """Return, for each α, the row of the front `F` that has the best scaled sum."""
        return (unit_scaled(F) @ self._weights).argmin(axis=0)

    def state(self) -> State:
        return {**super().state(), "least_sums": [each.state() for each in self._least_sums]}

    def restore(self, state: State) -> None:
        super().restore(state)
        for archive, saved in zip(self._least_sums, state["least_sums"], strict=True):
            archive.restore(saved)

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        if problem.n_obj != 2:
            raise InputError(
                f"The α sweep weighs two objectives, not {problem.n_obj}: "
                "name exactly two in objectives."
            )
        super()._setup(problem, **kwargs)

    def _learn(self, batch: Batch) -> None:
        if self.literal:
            sums = batch.F * getattr(self.problem, "signs", 1) @ self._weights  # Hu's (14).
            for archive, column in zip(self._least_sums, sums.T, strict=True):
                archive.add(Batch(batch.X, column[:, None], batch.G))
