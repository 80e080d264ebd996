"""`ReleaseShape`: what is the best profile in which to release each sex?

This is PDE-constrained optimization, with a variable for each sex and cell. problem.py scores and
confirms the profiles. This file adds the adjoint gradient of the constraint, and from it a check of
the Karush–Kuhn–Tucker conditions (`worth`) and the Frank–Wolfe gap (`optimality_gap`).
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import InputError
from reserve_opt.problems.any_problem import has_users_score
from reserve_opt.problems.hooks import minimized, valid_designs
from reserve_opt.problems.protocols import has_gradient
from reserve_opt.problems.solution import Confirmation
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.problem import SEARCH_MARGIN, Loss, ReleaseProblem
from reserve_opt.releases.simulate.adjoint import margin_gradient
from reserve_opt.spaces.shapes import Shapes
from reserve_opt.validation import Positive, checked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_START = 0.6  # Of the habitat. A uniform start has the same gradient in every cell.


class ReleaseShape(ReleaseProblem):
    """The question of the best profile in which to release each sex, with no limit on its form.

    The variables are the female density in each cell of the habitat, and then the male. A design
    has the keys `females` and `males`. `evaluate` also gives pymoo's gradients `dF` and `dG` on
    request. In a study file this is `kind = "release-shape"`.

    Args:
        model: The population and its habitat.
        objectives: Any of "cost", "females", "males" and "restoration_time", all minimized. By
            default it is the cost. Animals are counted in units of capacity × length.
        loss: The share of the release, from 0 to below 1, that dies at once. The rest must still
            persist. By default it is 0.
        female_price: The cost of one unit of females. By default it is 1.
        male_price: The cost of one unit of males. By default it is 1.
        backend: The simulator of the search: "cpu", "cuda", "reference", or by default "auto",
            which takes a GPU where it is faster.

    Raises:
        InputError: If an argument is out of range, the cells do not suit the model, or its fronts
            retreat, so that no local release could restore the habitat.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> best = ro.solve(ro.ReleaseShape(model)).front[0]
        >>> round(best.objectives["cost"], 2), len(best.design["females"])
        (3.65, 600)
    """

    TEMPLATE = Path(__file__).with_name("release-shape.toml").read_text(encoding="utf-8")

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

    def worth(self, x: Floats) -> Floats:
        """Give the cost that one more animal in each cell would save, over its own price.

        At an optimum it is 1 where animals are released, more where a cell is full, and less
        elsewhere.

        Args:
            x: One design, near the threshold of persistence.

        Returns:
            An array of shape (2, cells): the females' row, then the males'.
        """
        gain = -self.evaluate(x, return_values_of=["G", "dG"])[1].reshape(2, -1)
        prices = np.array([[self.female_price], [self.male_price]])
        total, cost = ((weight * x.reshape(2, -1)).sum() for weight in (gain, prices))
        return gain / prices * cost / total if total > 0 else np.zeros_like(gain)

    def optimality_gap(self, x: Floats) -> float:
        """Estimate what is left to gain, by moving all the animals to their best cells.

        Args:
            x: One design, near the threshold of persistence.

        Returns:
            A share of the cost. It is 0 at an optimum, and to first order an upper bound.
        """
        prices = np.repeat([self.female_price, self.male_price], self.n_var // 2)
        worth = self.worth(x).ravel()
        cost = prices @ x
        order = np.argsort(-worth)
        spent = np.diff(np.minimum(np.cumsum(prices[order]), cost), prepend=0)
        return float(1 - cost / (spent @ worth[order]))

    def describe(self, x: Array) -> dict[str, Any]:
        females, males = np.split(x, 2)
        return {"females": females.tolist(), "males": males.tolist()}

    def figures(self, found: Confirmation) -> dict[str, "Figure"]:
        from reserve_opt.releases.figures import sensitivity_figure  # It loads Matplotlib.

        figures = super().figures(found)
        if has_gradient(self) and found.front:
            profiles = self._profiles_of(self._in_original_words(found).front[0].design)
            worth = self.worth(profiles.ravel())
            if worth.any():
                gap = self.optimality_gap(profiles.ravel())
                figures["sensitivity"] = sensitivity_figure(self.model, profiles, worth, gap)
        return figures

    @property
    def has_priced_gradient(self) -> bool:
        """Whether the one objective is linear and rises with every variable, as the cost does."""
        return self.objectives == ("cost",)

    def _variables_of(self, design: Mapping[str, Any]) -> Array:
        return np.ravel([design["females"], design["males"]])

    def _female_variables(self) -> Bools:
        return np.arange(self.n_var) < self.model.habitat_cells

    def _space(self, length: float) -> Shapes:
        wanted = np.array(self.model.stable_state) / (1 - self.loss)
        # A density cannot exceed 1, so a start that would need more is made longer instead.
        stretched = length * max(*wanted, 1) ** 2
        widest = max(length, _WIDEST_START * self.model.habitat_length)
        rectangles = self.model.cluster(np.full(2, min(stretched, widest)), np.minimum(wanted, 1))
        return Shapes(rectangles, self.model.cell_size, ("female", "male"))

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        """Also give pymoo's gradients `dF` and `dG` on request."""
        super()._evaluate(X, out)
        if ("dF" in out or "dG" in out) and has_users_score(self):
            raise InputError(
                f"{type(self).__name__}.score has no known gradient, so there is no dF, dG or "
                "worth. Ask a plain ReleaseShape for its own."
            )
        if "dF" in out:
            if "restoration_time" in self.objectives:
                raise InputError("restoration_time has no gradient: ask for dF without it.")
            # The objectives are linear, so a full habitat of each sex gives their gradients.
            F = minimized(self, self._sizes(np.eye(2).repeat(self.n_var // 2, 1)))
            out["dF"] = np.tile(F.T.repeat(self.n_var // 2, 1) * 2 / self.n_var, (len(X), 1, 1))
        if "dG" in out:
            kept = 1 - self.loss
            pairs = zip(valid_designs(self, X), SEARCH_MARGIN - out["G"][:, 0], strict=True)
            out["dG"] = np.array(
                [-kept * margin_gradient(self.model, kept * x.reshape(2, -1), m) for x, m in pairs]
            )

    def _profiles(self, X: Array) -> tuple[Floats, Floats]:
        return X[:, : self.model.habitat_cells], X[:, self.model.habitat_cells :]

    def _animals(self, X: Array) -> tuple[Floats, Floats]:
        animals = X.reshape(len(X), 2, self.model.habitat_cells).sum(axis=2) * self.model.cell_size
        return animals[:, 0], animals[:, 1]
