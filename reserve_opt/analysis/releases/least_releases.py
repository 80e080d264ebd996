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
    _check_given_lengths(model, female_length, male_length)
    stable = model.stable_state
    densities = female_density or stable.females, male_density or stable.males
    problem = _OneLength(model, (female_length, male_length), densities, backend)
    front = solve(problem).front
    if not front:
        raise InputError(problem.remedy)
    length = float(front[0].design["male_length" if female_length else "female_length"])
    _check_least(problem, length)
    return length


def _check_given_lengths(model: TwoSexModel, females: float | None, males: float | None) -> None:
    if females and males:
        raise InputError(
            f"female_length = {females:g} and male_length = {males:g} leave no length to find: "
            "give at most one of them."
        )
    if (length := females or males or 0) > model.habitat_length:
        raise InputError(
            f"{'female' if females else 'male'}_length = {length:g} does not fit a habitat of "
            f"{model.habitat_length:g}. Shorten it, or raise habitat_length and habitat_cells."
        )


def _check_least(problem: "_OneLength", length: float) -> None:
    """Warn if a shorter cluster persists, as it may where the length hardly moves the margin."""
    shorter = problem.releases(length * (1 - _MOST_TO_SPARE))
    if simulate_release(problem.model, *shorter, backend=problem.backend).persists[0]:
        warnings.warn(
            f"The critical length of {length:.4g} is only an upper bound: a cluster "
            f"{_MOST_TO_SPARE:.1%} shorter persists too, since its length hardly matters here.",
            AccuracyWarning,
            stacklevel=4,
        )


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

    def releases(self, length: float) -> tuple[Floats, Floats]:
        return self._profiles(np.array([[length]]))

    @property
    def remedy(self) -> str:
        females, males = self._densities
        saddle = self.model.saddle_state
        given = "Lengthen the given cluster, move" if any(self._given) else "Move"
        return (
            f"No length up to habitat_length = {self.model.habitat_length:g} was found to persist "
            f"with female_density = {females:g} and male_density = {males:g}. {given} the "
            "densities towards the stable ones, or enlarge the habitat. The Allee threshold is "
            f"{saddle.females:.3g} and {saddle.males:.3g}."
        )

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
    wanted: tuple[str, ...] = strategies or (
        get_args(Strategy) if model.is_symmetric else tuple(_PROBLEMS)
    )
    problems = {s: kind(model, backend=backend) for s, kind in _PROBLEMS.items() if s in wanted}
    costs = (
        {"critical_nucleus": model.critical_nucleus_cost} if "critical_nucleus" in wanted else {}
    )
    stricter = math.inf
    for name, problem in problems.items():
        costs[name] = stricter = _no_dearer(name, _least_cost(name, problem), stricter)
    return costs


def _least_cost(name: str, problem: ClusterSizes | ReleaseShape) -> float:
    model = problem.model
    front = solve(problem).front
    if not front:
        raise InputError(
            f"No release by {name} was found to persist on a habitat of {model.habitat_length:g}. "
            "Raise habitat_length and habitat_cells, or lower the mortalities."
        )
    return front[0].objectives["cost"]


def _no_dearer(name: str, found: float, stricter: float) -> float:
    """Return the lower cost. A local search can end above the result of a stricter strategy."""
    if found > stricter * (1 + _SEARCH_ERROR):
        warnings.warn(
            f"The search for {name} ended at {found:.5g}, above the {stricter:.5g} of a stricter "
            "strategy. That cost is given in its place, and a cheaper release may exist.",
            AccuracyWarning,
            stacklevel=4,
        )
    return min(found, stricter)
