"""The shortest flat cluster that persists."""

import warnings
from typing import Annotated

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.releases.cluster_sizes import ClusterSizes
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.simulator import simulate_release
from reserve_opt.studies.solve import solve
from reserve_opt.validation import Number, Positive, checked, require_type

Density = Annotated[Number, Field(gt=0, le=1)]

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
    """A search keeps a small margin, which takes much length where length has little effect."""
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
        (females, males) = self._densities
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
