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
    """The animals that each strategy needs, from the least free strategy to the most.

    By default that is all of them, with `critical_nucleus` only where the sexes are alike. It has
    a closed form. The others are confirmed results of `solve`.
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
