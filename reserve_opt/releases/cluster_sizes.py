"""`ClusterSizes`: how long must a flat cluster of each sex be, for the population to persist?

It maps one to four variables to rectangular profiles. problem.py scores and confirms them.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.problem import Loss, ReleaseProblem
from reserve_opt.spaces.box import Box
from reserve_opt.validation import Positive, checked

_DESIGN_KEYS = ("female_length", "male_length", "female_density", "male_density")


class ClusterSizes(ReleaseProblem):
    """The question of how long a flat cluster of each sex must be, for the population to persist.

    Both clusters lie in the middle of the habitat. The variables are the female and the male
    length, and then the two densities if they are free. A design has the keys `female_length`,
    `male_length`, `female_density` and `male_density`. In a study file this is `kind =
    "cluster-sizes"`.

    Args:
        model: The population and its habitat.
        objectives: Any of "cost", "females", "males" and "restoration_time", all minimized. By
            default it is the cost. Animals are counted in units of capacity × length.
        equal_lengths: Whether both sexes get one length. By default they do not.
        free_densities: Whether to choose the densities too. By default they are the stable ones.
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
        >>> best = ro.solve(ro.ClusterSizes(model, equal_lengths=True)).front[0]
        >>> print(f"{best.design['female_length']:.2f} {best.objectives['cost']:.2f}")
        6.67 5.34
    """

    TEMPLATE = Path(__file__).with_name("cluster-sizes.toml").read_text(encoding="utf-8")

    @checked
    def __init__(
        self,
        model: TwoSexModel,
        *,
        objectives: tuple[str, ...] = ("cost",),
        equal_lengths: bool = False,
        free_densities: bool = False,
        loss: Loss = 0.0,
        female_price: Positive = 1.0,
        male_price: Positive = 1.0,
        backend: BackendName = "auto",
    ) -> None:
        self.equal_lengths = equal_lengths
        self.free_densities = free_densities
        self._lengths = 1 if equal_lengths else 2
        super().__init__(model, objectives, loss, female_price, male_price, backend)

    def describe(self, x: Array) -> dict[str, Any]:
        return dict(zip(_DESIGN_KEYS, np.ravel(self._clusters(x[None])).tolist(), strict=True))

    def _variables_of(self, design: Mapping[str, Any]) -> Array:
        lengths, densities = np.split(np.array([design[key] for key in _DESIGN_KEYS], float), 2)
        return np.append(lengths[: self._lengths], densities if self.free_densities else ())

    def _female_variables(self) -> Bools:
        return np.isin(np.arange(self.n_var), (0, self._lengths))

    def _ways_to_persist(self) -> list[str]:
        own = [] if self.free_densities else ["set free_densities = true"]
        return super()._ways_to_persist() + own

    def _space(self, length: float) -> Box:
        # A loss thins the cluster, so the search starts from a longer one.
        length = min(length / (1 - self.loss) ** 2, self.model.habitat_length)
        start = [length] * self._lengths
        upper = [self.model.habitat_length] * self._lengths
        names: tuple[str, ...] = ("length",) if self.equal_lengths else _DESIGN_KEYS[:2]
        if self.free_densities:
            names += _DESIGN_KEYS[2:]
            start = [*start, *self.model.stable_state]
            upper = [*upper, 1.0, 1.0]
        return Box(
            np.zeros(len(upper)),
            np.array(upper),
            start=np.array(start),
            threshold_variable=self._lengths - 1,
            names=names,
        )

    def _clusters(self, X: Array) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each design's two lengths and two densities, in the order of `_DESIGN_KEYS`."""
        stable = np.broadcast_to(self.model.stable_state, (len(X), 2))
        densities = X[:, self._lengths :] if self.free_densities else stable
        return X[:, 0], X[:, self._lengths - 1], densities[:, 0], densities[:, 1]

    def _profiles(self, X: Array) -> tuple[Floats, Floats]:
        female_length, male_length, female_density, male_density = self._clusters(X)
        cluster = self.model.cluster
        return cluster(female_length, female_density), cluster(male_length, male_density)

    def _animals(self, X: Array) -> tuple[Floats, Floats]:
        female_length, male_length, female_density, male_density = self._clusters(X)
        return female_length * female_density, male_length * male_density

    def _enlarged(self, X: Array, growth: Floats) -> Array:
        # Denser clusters may only crowd each other, so the lengths alone grow.
        return super()._enlarged(X, np.where(np.arange(self.n_var) < self._lengths, growth, 1))
