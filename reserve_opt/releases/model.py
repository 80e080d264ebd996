"""The two-sex reaction–diffusion model of Molnár et al. (2013), and what it gives in closed form.

Equation numbers are the paper's.
"""

import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.validation import Number, Parameters, Positive

MAX_CELLS = 100_000
_LEAST_THRESHOLD = 1e-12  # An Allee threshold of about this size is lost in rounding.


class Densities(NamedTuple):
    """Female and male density, as shares of the habitat's capacity."""

    females: float
    males: float

    @property
    def total(self) -> float:
        return self.females + self.males


class TwoSexModel(Parameters):
    """Females and males that must meet to breed, on a ring-shaped habitat.

        f_t = D_f f_xx +      θ  (1 − f − m) f m − μ_f f
        m_t = D_m m_xx + (1 − θ) (1 − f − m) f m − μ_m m

    Densities are shares of the habitat's capacity. The birth rate sets the unit of time, and the
    unit of length is yours to choose. A model is immutable: `replace` makes a changed copy.

    Args:
        sex_ratio: θ, the share that is born female, between 0 and 1.
        female_mortality: μ_f, the deaths for each female and unit of time.
        male_mortality: μ_m, the same for males.
        female_diffusion: D_f, in length² for each unit of time. By default it is 1.
        male_diffusion: D_m, the same for males. By default it is 1.
        habitat_length: The length of the ring. By default it is 60.
        habitat_cells: The number of cells in the ring, from 16 to 100,000. By default it is 600.

    Raises:
        InputError: If a value is out of range, or no population could sustain itself.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> print(f"{model.stable_state.females:.2f} {model.stable_state.males:.2f}")
        0.20 0.60
        >>> model.replace(male_mortality=0.01).best_sex_ratio > 0.5
        True
    """

    sex_ratio: Annotated[Number, Field(gt=0, lt=1)]
    female_mortality: Positive
    male_mortality: Positive
    female_diffusion: Positive = 1.0
    male_diffusion: Positive = 1.0
    habitat_length: Positive = 60.0
    habitat_cells: Annotated[int, Field(ge=16, le=MAX_CELLS)] = 600

    @model_validator(mode="after")
    def _can_sustain_itself(self) -> Self:
        mortalities = f"mortalities {self.female_mortality:g} and {self.male_mortality:g}"
        root_sum = math.sqrt(self.female_mortality) + math.sqrt(self.male_mortality)
        if root_sum >= 0.5:
            raise ValueError(
                f"No sex_ratio can sustain a population with {mortalities}: their square roots "
                f"must sum to less than 0.5, not {root_sum:.3g}. Lower a mortality."
            )
        if self._discriminant > 1 - _LEAST_THRESHOLD:
            raise ValueError(
                f"With {mortalities}, the Allee threshold is too near 0 to compute. Raise a "
                "mortality."
            )
        if self._discriminant <= 0:
            low, high = self.viable_sex_ratios
            raise ValueError(
                f"sex_ratio = {self.sex_ratio:g} cannot sustain a population with {mortalities}: "
                f"it must lie between {low:.3f} and {high:.3f}."
            )
        return self

    @property
    def cell_size(self) -> float:
        """The length of one cell."""
        return self.habitat_length / self.habitat_cells

    @property
    def positions(self) -> Floats:
        """The cell centres, measured from the middle of the habitat."""
        return (np.arange(self.habitat_cells) + (1 - self.habitat_cells) / 2) * self.cell_size

    @property
    def stable_state(self) -> Densities:
        """The densities of an established population."""
        return self._equilibrium((1 + math.sqrt(self._discriminant)) / 2)  # (S10)

    @property
    def saddle_state(self) -> Densities:
        """The Allee threshold: a population that is everywhere below it dies out."""
        return self._equilibrium((1 - math.sqrt(self._discriminant)) / 2)  # (S10)

    @property
    def viable_sex_ratios(self) -> tuple[float, float]:
        """The open interval of sex ratios that can sustain a population."""
        middle = 1 + 4 * self.female_mortality - 4 * self.male_mortality
        width = math.sqrt(max(middle**2 - 16 * self.female_mortality, 0))
        return (middle - width) / 2, (middle + width) / 2  # (S13)

    @property
    def best_sex_ratio(self) -> float:
        """θ*, at which the stable population is densest."""
        return 1 / (1 + math.sqrt(self.male_mortality / self.female_mortality))  # (S14)

    @property
    def greatest_density(self) -> float:
        """The total stable density at θ*."""
        root_sum = math.sqrt(self.female_mortality) + math.sqrt(self.male_mortality)
        return (1 + math.sqrt(1 - 4 * root_sum**2)) / 2  # (S15)

    @property
    def is_symmetric(self) -> bool:
        """Whether the sexes are alike, so that one equation describes both."""
        return (
            self.sex_ratio == 0.5
            and self.female_mortality == self.male_mortality
            and self.female_diffusion == self.male_diffusion
        )

    @property
    def front_speed(self) -> float:
        """How fast an established population spreads, in length for each unit of time.

        It is negative where the population retreats. With unlike sexes it is solved numerically,
        and is NaN if that fails.
        """
        if self.is_symmetric:
            gap = self.stable_state.females - 2 * self.saddle_state.females
            return math.sqrt(self.female_diffusion / 2) * gap
        from reserve_opt.releases.travelling_front import front_speed

        # The speed does not depend on the ring, so models that differ only in that share it.
        return front_speed(self.replace(habitat_length=1, habitat_cells=16))

    def cluster(self, lengths: ArrayLike, densities: ArrayLike) -> Floats:
        """Make flat profiles in the middle of the habitat.

        A cell that is partly covered gets that share of the density.

        Args:
            lengths: The length of each cluster, or one for all.
            densities: The density of each cluster, as a share of the capacity, or one for all.

        Returns:
            Densities of shape (clusters, habitat_cells), or (habitat_cells,) for two single
            numbers.
        """
        half_cells = np.asarray(lengths)[..., None] / (2 * self.cell_size)
        middles = np.arange(self.habitat_cells) + (1 - self.habitat_cells) / 2
        cover = np.minimum(half_cells, middles + 0.5) + np.minimum(half_cells, 0.5 - middles)
        return np.clip(cover, 0, 1, out=cover) * np.asarray(densities)[..., None]

    def growth(self, females: Floats, males: Floats) -> tuple[Floats, Floats]:
        """Give the births less the deaths of each sex, without movement.

        Args:
            females: Female densities, as shares of the capacity.
            males: Male densities, in the same shape.

        Returns:
            The rates of change of the females, and of the males.
        """
        births = (1 - females - males) * females * males
        return (
            self.sex_ratio * births - self.female_mortality * females,
            (1 - self.sex_ratio) * births - self.male_mortality * males,
        )

    def critical_nucleus(self, positions: ArrayLike) -> Floats:
        """Give each sex's density in the stationary hump that parts extinction from spread.

        Args:
            positions: Distances from the hump's middle.

        Returns:
            The density at each of them.

        Raises:
            InputError: Unless the sexes are alike, with a mortality below 1/18.
        """
        mortality, diffusion = self._nucleus_rates()
        decay = np.exp(-np.abs(np.asarray(positions)) * math.sqrt(mortality / diffusion))
        # 6μ / (1 + √(1 − 18μ) cosh x), written so that it cannot overflow.
        return 12 * mortality * decay / (2 * decay + math.sqrt(1 - 18 * mortality) * (1 + decay**2))

    @property
    def critical_nucleus_cost(self) -> float:
        """The animals of both sexes in the critical nucleus."""
        mortality, diffusion = self._nucleus_rates()
        return 4 * math.sqrt(2 * diffusion) * math.atanh(math.sqrt(18 * mortality))

    def _nucleus_rates(self) -> tuple[float, float]:
        if not self.is_symmetric or self.female_mortality >= 1 / 18:
            raise InputError(
                "The critical nucleus has a closed form only for sex_ratio = 0.5, equal diffusion "
                f"and equal mortalities below 1/18, not for {self}."
            )
        return self.female_mortality, self.female_diffusion

    @property
    def _discriminant(self) -> float:
        theta = self.sex_ratio
        return 1 - 4 * (self.female_mortality / theta + self.male_mortality / (1 - theta))  # (S11)

    def _equilibrium(self, total: float) -> Densities:
        return Densities(  # (S12)
            self.male_mortality / (1 - self.sex_ratio) / (1 - total),
            self.female_mortality / self.sex_ratio / (1 - total),
        )
