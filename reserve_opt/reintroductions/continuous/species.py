"""The vital rates of a species with two sexes, and its equilibria where animals are spread evenly.

Births are logistic, and need a mate: a mate-finding Allee effect. Movement is diffusion.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.validation import NonNegative, Number, Parameters, Positive, validated

SEXES = ("female", "male")

_LARGEST = 1e9
_BISECTIONS = 40  # They find a density to 1e-12 of the capacity.

_Rate = Annotated[NonNegative, Field(le=_LARGEST)]
_Survival = Annotated[Number, Field(gt=0, le=1)]


class Species(Parameters):
    """How a species with two sexes breeds, dies and moves, in kilometres and years.

    A female breeds only if she meets a male, so a sparse population declines. A species is
    immutable: `replace` makes a changed copy. In place of a mortality, it takes the share that
    survives a year as `female_survival` or `male_survival`.

    Args:
        fecundity: The young that reach breeding age, for each mated female and year, where there is
            room.
        sex_ratio: The share of the young that are female. By default it is 0.5.
        female_mortality: Deaths for each female and year, which is −ln(annual survival).
        male_mortality: The same for males.
        female_dispersal: The root mean square of the distance from where a female was a year
            before, in km.
        male_dispersal: The same for males.
        mating_range: The distance at which the chance that two animals meet has fallen to 1/e, in
            km.
        mating: With "saturating", the default, one male is enough. With "mass-action", births rise
            in proportion to the males that a female meets.

    Raises:
        InputError: If a value is missing or out of range.

    Examples:
        >>> import reserve_opt as ro
        >>> species = ro.Species(
        ...     fecundity=1, female_survival=0.82, male_survival=0.78,
        ...     female_dispersal=4, male_dispersal=5, mating_range=2.5,
        ... )
        >>> round(species.female_mortality, 3), round(species.growth_rate, 3)
        (0.198, 0.302)
    """

    fecundity: _Rate
    sex_ratio: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    female_mortality: _Rate
    male_mortality: _Rate
    female_dispersal: _Rate
    male_dispersal: _Rate
    mating_range: Annotated[Positive, Field(ge=1 / _LARGEST, le=_LARGEST)]
    mating: Literal["saturating", "mass-action"] = "saturating"

    def __init__(self, /, **values: Any) -> None:
        for sex in SEXES:
            key = f"{sex}_survival"
            if key not in values:
                continue
            if f"{sex}_mortality" in values:
                raise InputError(f"{key} and {sex}_mortality say the same: give only one of them.")
            values[f"{sex}_mortality"] = 0 - math.log(validated(key, values.pop(key), _Survival))
        super().__init__(**values)

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed. It is checked as a new one would be.

        Args:
            **changes: The new values, by name. A survival takes the place of its mortality.

        Returns:
            The copy. The original stays as it is.
        """
        outdated = {f"{sex}_mortality" for sex in SEXES if f"{sex}_survival" in changes}
        kept = {key: value for key, value in self if key not in outdated}
        return type(self)(**(kept | changes))

    @property
    def growth_rate(self) -> float:
        """The yearly rate at which females increase when each has a mate and there is room."""
        return self.sex_ratio * self.fecundity - self.female_mortality

    @property
    def mating_area(self) -> float:
        """The area in which a female meets males, in km²."""
        return math.pi * self.mating_range**2

    @property
    def mortalities(self) -> tuple[float, float]:
        return self.female_mortality, self.male_mortality

    @property
    def dispersals(self) -> tuple[float, float]:
        return self.female_dispersal, self.male_dispersal

    @property
    def diffusion_length(self) -> float:
        """The length in km that cells must resolve: the shorter dispersal of a sex that moves.

        It is taken over a year, or over less where births or deaths come sooner.
        """
        pace = max(self.sex_ratio * self.fecundity, 2 * max(self.mortalities), 1)
        return min(filter(None, self.dispersals), default=math.inf) / math.sqrt(pace)

    @property
    def male_share(self) -> float:
        """The share of males in a steady population."""
        if not min(self.mortalities):
            return 1 - self.sex_ratio
        males = (1 - self.sex_ratio) / self.male_mortality
        return males / (males + self.sex_ratio / self.female_mortality)

    def lifetime(self, horizon: float) -> float:
        """Return the years that a female lives on average, but no more than the `horizon`."""
        return 1 / max(self.female_mortality, 1 / horizon)

    def jump_rates(self, side: float) -> Floats:
        """Return how often a female and a male try to jump to each neighbouring cell."""
        return np.square(self.dispersals) / 4 / side**2

    def mated(self, males: Floats) -> Floats:
        """Return the factor on a female's fecundity, at this density of males."""
        met = self.mating_area * males
        return -np.expm1(-met) if self.mating == "saturating" else met

    def steady_densities(self, capacity: ArrayLike, hazard: ArrayLike) -> tuple[Floats, Floats]:
        """Return the Allee threshold and the stable equilibrium, as densities.

        Both are NaN where the population declines at every density. Growth has one peak, which
        bisection on its slope finds, and a root on each side of that. The threshold scales a
        search, so another root finder would change the design that a seed gives.
        """
        capacity = np.asarray(capacity, dtype=float)
        deaths = self.female_mortality * np.asarray(hazard)

        def growth(share: Floats) -> Floats:
            mated = self.mated(self.male_share * share * capacity)
            return self.sex_ratio * self.fecundity * mated * (1 - share) - deaths

        def bisect(is_before: Any, low: Floats, high: Floats) -> Floats:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                before = is_before(middle)
                low = np.where(before, middle, low)
                high = np.where(before, high, middle)
            return high

        empty = np.zeros_like(capacity)
        peak = bisect(lambda x: growth(x * (1 + 1e-6)) > growth(x), empty, empty + 1)
        scale = np.where(growth(peak) > 0, capacity, np.nan)
        threshold = bisect(lambda x: growth(x) < 0, empty, peak)
        equilibrium = bisect(lambda x: growth(x) > 0, peak, empty + 1)
        return scale * threshold, scale * equilibrium
