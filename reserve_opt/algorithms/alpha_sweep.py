"""Weighted-sum scalarization of two objectives over an enumeration, as in Hu (2025), §3.7."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from reserve_opt.algorithms.exhaustive import Exhaustive
from reserve_opt.arrays import Array, Floats, Ints, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch, unit_scaled
from reserve_opt.validation import Share, checked

_THESIS_ALPHAS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
_ONE_OR_MORE = BeforeValidator(lambda value: (value,) if isinstance(value, int | float) else value)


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
            sums = (
                batch.F * getattr(self.problem, "signs", 1) @ self._weights
            )  # Hu's equation (14).
            for archive, column in zip(self._least_sums, sums.T, strict=True):
                archive.add(Batch(batch.X, column[:, None], batch.G))
