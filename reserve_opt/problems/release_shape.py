"""What is the best profile in which to release each sex?"""

from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.problems.release import Loss, ReleaseProblem
from reserve_opt.simulate.backends import BackendName
from reserve_opt.spaces import Shapes
from reserve_opt.validation import Positive, checked


class ReleaseShape(ReleaseProblem):
    """Any two profiles. The variables are the female density in each cell, then the male."""

    @checked
    def __init__(
        self,
        model: TwoSexModel,
        *,
        objectives: tuple[str, ...] = ("cost",),
        loss: Loss = 0.0,
        female_price: Positive = 1.0,
        male_price: Positive = 1.0,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__(model, objectives, loss, female_price, male_price, backend)

    def _space(self, length: float) -> Shapes:
        rectangles = self.model.cluster([length, length], self.model.stable_state)
        return Shapes(rectangles, self.model.cell_size)

    def _profiles(self, X: Array) -> tuple[Floats, Floats]:
        return X[:, : self.model.habitat_cells], X[:, self.model.habitat_cells :]

    def _animals(self, X: Array) -> tuple[Floats, Floats]:
        animals = X.reshape(len(X), 2, self.model.habitat_cells).sum(axis=2) * self.model.cell_size
        return animals[:, 0], animals[:, 1]

    def _describe(self, x: Array) -> dict[str, Any]:
        females, males = np.split(x, 2)
        return {"females": females.tolist(), "males": males.tolist()}
