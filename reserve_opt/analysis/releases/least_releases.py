"""The least releases that persist: the critical length of a cluster, and each strategy's cost.

Both are found by solving `ClusterSizes` or `ReleaseShape`, so they are confirmed numbers.
"""

import functools
import math
import warnings
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.releases.cluster_sizes import ClusterSizes
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.release_shape import ReleaseShape
from reserve_opt.releases.simulate.simulator import simulate_release
from reserve_opt.studies.solve import solve
from reserve_opt.validation import Number, Positive, checked, require_type

Density = Annotated[Number, Field(gt=0, le=1)]
Strategy = Literal["critical_nucleus", "equal_clusters", "sex_specific_clusters", "free_shape"]

# Each of these allows every release that those before it allow.
_PROBLEMS: dict[str, Any] = {
    "equal_clusters": functools.partial(ClusterSizes, equal_lengths=True),
    "sex_specific_clusters": ClusterSizes,
    "free_shape": ReleaseShape,
}
# A search ends about 0.02% above the threshold. Excesses well beyond that draw a warning.
_SEARCH_ERROR = 5e-4
_MOST_TO_SPARE = 0.005


@checked
def critical_length(
    model: TwoSexModel,
    *,
    female_density: Density | None = None,
    male_density: Density | None = None,
    female_length: Positive | None = None,
    male_length: Positive | None = None,
    backend: BackendName = "auto",
) -> float:
    """Find the least length at which flat, centred clusters persist, and confirm it.

    Both sexes share that length. If the length of one is given, it is the length of the other.

    Args:
        model: The population and its habitat.
        female_density: A share of the capacity, above 0 and up to 1. By default the stable density.
        male_density: The same for the males.
        female_length: A fixed length for the females. By default it is the one to find.
        male_length: The same for the males.
        backend: The simulator of the search: "cpu", "cuda", "reference", or by default "auto",
            which takes a GPU where it is faster.

    Returns:
        The length, in the model's unit.

    Raises:
        InputError: If both lengths are given, or no length that fits the habitat persists.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import releases
        >>> model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
        >>> round(releases.critical_length(model), 2)
        5.78
    """
    require_type("model", model, TwoSexModel)
    if female_length and male_length:
        raise InputError(
            f"female_length = {female_length:g} and male_length = {male_length:g} leave no length "
            "to find: give at most one of them."
        )
    if (given := female_length or male_length or 0) > model.habitat_length:
        raise InputError(
            f"{'female' if female_length else 'male'}_length = {given:g} does not fit a habitat of "
            f"{model.habitat_length:g}. Shorten it, or raise habitat_length and habitat_cells."
        )
    stable = model.stable_state
    densities = female_density or stable.females, male_density or stable.males
    problem = _OneLength(model, (female_length, male_length), densities, backend)
    if not (front := solve(problem).front):
        saddle = model.saddle_state
        move = "Lengthen the given cluster, move" if given else "Move"
        raise InputError(
            f"No length up to habitat_length = {model.habitat_length:g} was found to persist with "
            f"female_density = {densities[0]:g} and male_density = {densities[1]:g}. {move} the "
            "densities towards the stable ones, or enlarge the habitat. The Allee threshold is "
            f"{saddle.females:.3g} and {saddle.males:.3g}."
        )
    length = float(front[0].design["male_length" if female_length else "female_length"])
    shorter = length * (1 - _MOST_TO_SPARE)
    profiles = model.cluster([female_length or shorter, male_length or shorter], densities)
    if simulate_release(model, *profiles, backend=backend).persists[0]:
        warnings.warn(
            f"The critical length of {length:.4g} is only an upper bound: a cluster "
            f"{_MOST_TO_SPARE:.1%} shorter persists too, since its length hardly matters here.",
            AccuracyWarning,
            stacklevel=3,
        )
    return length


class _OneLength(ClusterSizes):
    """Clusters of given densities. The one variable fills in each length that is None."""

    def __init__(
        self,
        model: TwoSexModel,
        lengths: tuple[float | None, float | None],
        densities: tuple[float, float],
        backend: BackendName,
    ) -> None:
        self._given = lengths
        self._densities = densities
        super().__init__(model, equal_lengths=True, backend=backend)

    def _clusters(self, X: Array) -> tuple[Floats, Floats, Floats, Floats]:
        female_length, male_length = (np.full(len(X), given or X[:, 0]) for given in self._given)
        females, males = (np.full(len(X), density) for density in self._densities)
        return female_length, male_length, females, males


@checked
def strategy_costs(
    model: TwoSexModel,
    *,
    strategies: Annotated[tuple[Strategy, ...], Field(min_length=1)] | None = None,
    backend: BackendName = "auto",
) -> dict[str, float]:
    """Find the animals that each way of releasing a population needs at best.

    The cost of "critical_nucleus" has a closed form. The others are confirmed results of `solve`.
    Its searches are local, so each is an upper bound.

    Args:
        model: The population and its habitat.
        strategies: Any of "critical_nucleus", "equal_clusters", "sex_specific_clusters" and
            "free_shape". By default it is all of them, with the first only if the sexes are alike.
        backend: The simulator of the search: "cpu", "cuda", "reference", or by default "auto",
            which takes a GPU where it is faster.

    Returns:
        Each strategy's cost, in units of capacity × length, from the least free to the most.

    Raises:
        InputError: If a strategy does not apply, or none of its releases persists.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import releases
        >>> model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
        >>> strategies = ["critical_nucleus", "equal_clusters"]
        >>> costs = releases.strategy_costs(model, strategies=strategies)
        >>> {name: round(cost, 1) for name, cost in costs.items()}
        {'critical_nucleus': 7.1, 'equal_clusters': 4.6}
    """
    require_type("model", model, TwoSexModel)
    wanted = strategies or (get_args(Strategy) if model.is_symmetric else _PROBLEMS)
    problems = {s: kind(model, backend=backend) for s, kind in _PROBLEMS.items() if s in wanted}
    costs = {}
    if "critical_nucleus" in wanted:
        costs["critical_nucleus"] = model.critical_nucleus_cost
    stricter = math.inf
    for name, problem in problems.items():
        if not (front := solve(problem).front):
            raise InputError(
                f"No release by {name} was found to persist on a habitat of "
                f"{model.habitat_length:g}. Raise habitat_length and habitat_cells, or lower the "
                "mortalities."
            )
        if (found := front[0].objectives["cost"]) > stricter * (1 + _SEARCH_ERROR):
            warnings.warn(
                f"The search for {name} ended at {found:.5g}, above the {stricter:.5g} of a "
                "stricter strategy. That cost is given in its place, and a cheaper release may "
                "exist.",
                AccuracyWarning,
                stacklevel=3,
            )
        costs[name] = stricter = min(found, stricter)
    return costs
