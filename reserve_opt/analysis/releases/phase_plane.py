"""Phase-plane analysis of the stationary solutions, for a population whose sexes are alike.

The stationary equation is a Hamiltonian system with a quartic potential, so its bounded solutions
are Jacobi elliptic functions. Equation numbers are those of Molnár et al. (2013).
"""

import itertools
import math
import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ellipj, ellipkm1

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.validation import as_floats, finite_floats, require_type

_FLAT_TAIL = 300  # Farther out an aperiodic solution is flat, and `ellipj` would overflow.


@dataclass(frozen=True)
class PhasePlane:
    """The stationary solutions of a population whose sexes are alike, in closed form.

    They are the curves of each sex's density u against its slope du/dx that solve the paper's (4).
    Along each of them the energy, the paper's E, is constant. They belong to an endless habitat, so
    the model's ring plays no part.

    Args:
        model: A model with `sex_ratio = 0.5`, and the same mortality and diffusion for both sexes.

    Raises:
        InputError: If the sexes differ.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import releases
        >>> model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
        >>> plane = releases.PhasePlane(model)
        >>> lowest, aperiodic, _ = plane.separatrices
        >>> plane.least_period < plane.period(lowest / 2) < plane.period(aperiodic)
        True
    """

    model: TwoSexModel

    def __post_init__(self) -> None:
        require_type("model", self.model, TwoSexModel)
        if not self.model.is_symmetric:
            raise InputError(
                f"The phase plane needs sexes that are alike, not {self.model}. Set sex_ratio = "
                "0.5, and give both sexes the same mortality and the same diffusion."
            )

    @property
    def separatrices(self) -> tuple[float, float, float]:
        """E₁, E₂ and E₃: the energies of the Allee threshold, extinction and the stable state."""
        empty, threshold, stable = map(self._potential, self._equilibria)
        return threshold, empty, stable  # (11) to (13)

    @property
    def least_period(self) -> float:
        """The period of the smallest ripples round the Allee threshold."""
        root = math.sqrt(1 - 16 * self.model.female_mortality)
        return 2 * math.pi * math.sqrt(8 * self.model.female_diffusion / (root - root**2))  # (S32)

    def energy(self, densities: ArrayLike, slopes: ArrayLike) -> Floats:
        """Give the energy of the solution through each point. Its contours are the phase portrait.

        Args:
            densities: Each sex's density, as a share of the capacity.
            slopes: Its change for each unit of length, in a shape that broadcasts with `densities`.

        Returns:
            The energy E at each point.
        """
        u = finite_floats("densities", densities)
        v = finite_floats("slopes", slopes)
        try:
            return v**2 / 2 + self._potential(u)  # (10)
        except ValueError:
            raise InputError(
                f"densities has the shape {u.shape} and slopes {v.shape}: give one slope for "
                "each density, or shapes that broadcast."
            ) from None

    def period(self, energy: float) -> float:
        """Give the distance between two peaks of a bounded solution.

        Args:
            energy: From the first of the `separatrices` to the lower of the other two.

        Returns:
            A length. It is infinite for the aperiodic solution.
        """
        rate, complement = self._elliptic_terms(*self._turning_points(energy))
        return float(2 * ellipkm1(complement) / rate)

    def profile(self, energy: float, positions: ArrayLike) -> Floats:
        """Give each sex's density along a bounded solution, which has a peak at 0.

        The highest energy gives the aperiodic solution. That is the critical nucleus or, where
        fronts retreat, a gap in an established population, which has its trough at 0.

        Args:
            energy: From the first of the `separatrices` to the lower of the other two.
            positions: Where along the habitat to read it.

        Returns:
            The density at each position.
        """
        below, trough, peak, above = roots = self._turning_points(energy)
        rate, complement = self._elliptic_terms(*roots)
        distances = np.abs(finite_floats("positions", positions))
        period = self.period(energy)
        # Near the aperiodic solution, `ellipj` is only right for the first half period.
        distances = np.minimum(distances % period, period - distances % period)
        sn, cn, _, _ = ellipj(np.minimum(rate * distances, _FLAT_TAIL), 1 - complement)
        start, end, outer = (trough, peak, below) if peak == above else (peak, trough, above)
        return end + (start - end) * cn**2 / (1 - (start - end) / (outer - end) * sn**2)

    @property
    def _equilibria(self) -> tuple[float, float, float]:
        return 0.0, self.model.saddle_state.females, self.model.stable_state.females  # (14), (15)

    def _potential(self, u: Any) -> Any:
        mortality = self.model.female_mortality
        diffusion = self.model.female_diffusion
        return u**2 * (2 * u - 3 * u**2 - 6 * mortality) / (12 * diffusion) + 0.0  # Never −0.

    def _turning_points(self, energy: float) -> list[float]:
        """Find the four densities where the slope is 0. A solution lies between the middle two."""
        lowest, *saddles = self.separatrices
        given = as_floats("energy", energy)
        highest = min(saddles)
        # The paper's formulas for the two ends differ from these by rounding.
        slack = 1e-12 * abs(lowest)
        if given.ndim or not lowest - slack <= given <= highest + slack:
            raise InputError(
                f"energy = {reprlib.repr(energy)} has no bounded solution: it must be one number "
                f"from {lowest:.6g} to {highest:.6g}. Take the ends from separatrices."
            )
        level = float(given.clip(lowest, highest))

        def excess(density: float) -> float:
            return self._potential(density) - level

        brackets = itertools.pairwise((-1, *self._equilibria, 1))
        # Two of them close in on 0 as the period grows, so only a relative tolerance will do.
        return [brentq(excess, *bracket, xtol=1e-300, maxiter=5000) for bracket in brackets]

    def _elliptic_terms(
        self, below: float, trough: float, peak: float, above: float
    ) -> tuple[float, float]:
        """Return the rate and 1 − m of sn(rate x | m), of which u is a rational function."""
        spread = (above - trough) * (peak - below)
        rate = math.sqrt(spread / (8 * self.model.female_diffusion))
        return rate, min((above - peak) * (trough - below) / spread, 1.0)
