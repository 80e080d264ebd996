"""What each way of releasing a population costs at best."""

import functools
import math
import warnings
from typing import Annotated, Any, Literal, get_args

from pydantic import Field

from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.releases.cluster_sizes import ClusterSizes
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.release_shape import ReleaseShape
from reserve_opt.studies.solve import solve
from reserve_opt.validation import checked, require_type

Strategy = Literal["critical_nucleus", "equal_clusters", "sex_specific_clusters", "free_shape"]

# Each of these allows every release that those before it allow.
_PROBLEMS: dict[str, Any] = {
    "equal_clusters": functools.partial(ClusterSizes, equal_lengths=True),
    "sex_specific_clusters": ClusterSizes,
    "free_shape": ReleaseShape,
}
_SEARCH_ERROR = 5e-4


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
    """The searches are local, so one can end above a release that it was free to choose."""
    if found > stricter * (1 + _SEARCH_ERROR):
        warnings.warn(
            f"The search for {name} ended at {found:.5g}, above the {stricter:.5g} of a stricter "
            "strategy. That cost is given in its place, and a cheaper release may exist.",
            AccuracyWarning,
            stacklevel=4,
        )
    return min(found, stricter)
