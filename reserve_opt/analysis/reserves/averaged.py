"""The spatially averaged (mean-field) system of Hu (2025), chapters 4 and 5: two ODEs.

It gives their equilibria with linear stability analysis, their Hopf bifurcation, and trajectories
by SciPy's Dormand–Prince method of order 8. Equation numbers are the thesis's.

The rates depend on α, from 0 to 1: the weight that the thesis's reserve design gives to
compactness, against 1 − α for location.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy.integrate import solve_ivp

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.reserves.model import PredatorPreyModel, check_room_to_grow
from reserve_opt.validation import (
    Count,
    NonNegative,
    Parameters,
    Positive,
    Share,
    as_floats,
    checked,
    require_type,
    validated,
)

_TOLERANCE = 1e-10
_MAX_DENSITY = 1e6
_MAX_READINGS = 50_000_000  # With two densities each, they take 0.8 GB.
_ROUNDING = 1e-12  # An eigenvalue's real part counts as 0 below this share of the largest modulus.


class Rates(NamedTuple):
    """a(α), b(α) and c(α)."""

    prey_growth: float
    predation: float
    predator_mortality: float


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state. Its two complex `eigenvalues` come with the larger real part first."""

    prey: float
    predators: float
    eigenvalues: Array

    @property
    def stable(self) -> bool:
        """Whether small disturbances decay exponentially. At a bifurcation they do not."""
        return bool(self.eigenvalues[0].real < -_ROUNDING * np.abs(self.eigenvalues).max())


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The densities have the shape of the starts, and then one axis for the `times`."""

    times: Floats
    prey: Floats
    predators: Floats


class AveragedModel(Parameters):
    """Mean prey u and predators v, whose rates Hu (2025) assumes to depend on the weight α.

        u' = a(α) u (u/A − 1)(1 − u/K) − b(α) u v      a(α) = a₀ + a₁ α
        v' = d u v − c(α) v                            b(α) = b₀ − b₁ α,  c(α) = c₀ + c₁ α^β

    These rates are not derived from a `PredatorPreyModel`, and say nothing of a real reserve.
    Density N and time T are in units of your choice.

    Args:
        allee_threshold: A, in N. By default it is 0.07.
        capacity: K, in N. By default it is 0.35.
        conversion: d, in 1/(N T). By default it is 3.
        prey_growth: a₀, in 1/T. By default it is 0.9.
        prey_growth_rise: a₁, in 1/T. By default it is 0.3.
        predation: b₀, in 1/(N T). By default it is 0.8.
        predation_fall: b₁, in 1/(N T) and below b₀. By default it is 0.15.
        predator_mortality: c₀, in 1/T. By default it is 0.26.
        predator_mortality_rise: c₁, in 1/T. By default it is 0.74.
        mortality_exponent: β. By default it is 0.8.

    Raises:
        InputError: If a value is out of range, or the threshold is not below the capacity.

    Examples:
        >>> from reserve_opt.analysis import reserves
        >>> averaged = reserves.AveragedModel()
        >>> round(averaged.stabilizing_alpha, 3), averaged.equilibria(0.5)["coexistence"].stable
        (0.42, True)
    """

    allee_threshold: Positive = 0.07  # A
    capacity: Positive = 0.35  # K
    conversion: Positive = 3.0  # d
    prey_growth: Positive = 0.9  # a₀
    prey_growth_rise: NonNegative = 0.3  # a₁
    predation: Positive = 0.8  # b₀
    predation_fall: NonNegative = 0.15  # b₁
    predator_mortality: Positive = 0.26  # c₀
    predator_mortality_rise: NonNegative = 0.74  # c₁
    mortality_exponent: Positive = 0.8  # β

    @model_validator(mode="after")
    def _rates_make_sense(self) -> Self:
        check_room_to_grow(self.allee_threshold, self.capacity)
        if self.predation_fall >= self.predation:
            raise ValueError(
                f"predation_fall = {self.predation_fall:g} leaves no predation at α = 1: it must "
                f"be below predation = {self.predation:g}."
            )
        return self

    def rates(self, alpha: float) -> Rates:
        """Give the rates that depend on the weight.

        Args:
            alpha: The weight α, from 0 to 1.

        Returns:
            a, b and c, as `prey_growth`, `predation` and `predator_mortality`.
        """
        alpha = validated("alpha", alpha, Share)
        saturating = alpha**self.mortality_exponent
        return Rates(
            self.prey_growth + self.prey_growth_rise * alpha,  # (49)
            self.predation - self.predation_fall * alpha,  # (50)
            self.predator_mortality + self.predator_mortality_rise * saturating,  # (51)
        )

    def equilibria(self, alpha: float) -> dict[str, Equilibrium]:
        """Find the steady states.

        Args:
            alpha: The weight α, from 0 to 1.

        Returns:
            "extinction", "threshold", "capacity" and, where d A < c(α) < d K, "coexistence". Each
            has `prey`, `predators`, `eigenvalues` and `stable`.
        """
        rates = self.rates(alpha)
        states = {
            "extinction": (0.0, 0.0),  # (41)
            "threshold": (self.allee_threshold, 0.0),  # (42)
            "capacity": (self.capacity, 0.0),  # The thesis omits it.
        }
        prey = rates.predator_mortality / self.conversion
        if self.allee_threshold < prey < self.capacity:
            predators = rates.prey_growth / rates.predation * self._allee(prey)
            states["coexistence"] = (prey, float(predators))  # (43)
        return {name: self._equilibrium(rates, *state) for name, state in states.items()}

    @property
    def stabilizing_alpha(self) -> float | None:
        """The α at which coexistence turns stable, or None if it does not between 0 and 1.

        The trace (47) changes sign there, at c(α) = d (A + K)/2: a Hopf bifurcation.
        """
        needed = self.conversion * (self.allee_threshold + self.capacity) / 2
        rise = needed - self.predator_mortality
        if not 0 <= rise < self.predator_mortality_rise:
            return None
        return float((rise / self.predator_mortality_rise) ** (1 / self.mortality_exponent))

    @checked
    def trajectory(
        self,
        alpha: float,
        prey: ArrayLike,
        predators: ArrayLike,
        *,
        horizon: Annotated[Positive, Field(le=100_000)] = 100.0,
        intervals: Count = 1000,
    ) -> Trajectory:
        """Integrate the system from one start, or from arrays of them.

        Args:
            alpha: The weight α, from 0 to 1.
            prey: The starting densities of prey.
            predators: Those of predators, in a shape that broadcasts with `prey`.
            horizon: The time at which to end. By default it is 100.
            intervals: The number of equal steps between readings. By default it is 1,000.

        Returns:
            The `times`, and `prey` and `predators` in the shape of the starts, with a last axis for
            time.
        """
        rates = self.rates(alpha)
        starts = _starts(prey, predators, intervals)
        times = np.linspace(0, horizon, intervals + 1)
        u, v = self._integrate(rates, starts.reshape(2, -1), times).reshape(*starts.shape, -1)
        return Trajectory(times, u, v)

    def _allee(self, u: Floats | float) -> Floats | float:
        return (u / self.allee_threshold - 1) * (1 - u / self.capacity)

    def _per_capita_growth(self, rates: Rates, u: Floats | float, v: Floats | float) -> Floats:
        a, b, c = rates
        return np.array([a * self._allee(u) - b * v, self.conversion * u - c])  # (37), (38)

    def _equilibrium(self, rates: Rates, u: float, v: float) -> Equilibrium:
        A = self.allee_threshold
        K = self.capacity
        slopes = [
            [rates.prey_growth * (A + K - 2 * u) / (A * K), -rates.predation],
            [self.conversion, 0],
        ]
        jacobian = np.diag(self._per_capita_growth(rates, u, v)) + np.diag([u, v]) @ slopes  # (44)
        return Equilibrium(u, v, np.sort_complex(np.linalg.eigvals(jacobian))[::-1])

    def _integrate(self, rates: Rates, starts: Floats, times: Floats) -> Floats:
        """Solve for ln(density / start), so that densities keep their sign and precision."""

        def slopes(_: float, growth: Floats) -> Floats:
            return self._per_capita_growth(rates, *np.exp(logs + growth.reshape(2, -1))).ravel()

        # The solver bounds the root mean square error, which could hide one inaccurate start.
        tolerance = max(_TOLERANCE / math.sqrt(starts.size), 1e-13)
        with np.errstate(all="ignore"):  # Of log(0), and of trial steps that are then rejected.
            logs = np.log(starts)
            span = times[[0, -1]]
            none = np.zeros(starts.size)
            solved = solve_ivp(slopes, span, none, "DOP853", times, rtol=tolerance, atol=tolerance)
        if not solved.success:
            raise InputError(
                f"{rates} cannot be integrated from densities of up to {starts.max():g}. "
                "Check that the rates, the densities and the horizon are in the same units."
            )
        return np.exp(logs[..., None] + solved.y.reshape(*starts.shape, -1))


@checked
def scale_separation(model: PredatorPreyModel, *, length: Positive = 1.0) -> float:
    """Give δ = a L²/D_u of §4.1.2. Averaging over space is only valid where it is far below 1.

    Args:
        model: The spatial model.
        length: L, the side of the habitat, in the model's unit. By default it is 1.

    Returns:
        δ, which has no unit.

    Raises:
        InputError: If `length` is not positive.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import reserves
        >>> reserves.scale_separation(ro.PredatorPreyModel())
        4.0
    """
    require_type("model", model, PredatorPreyModel)
    return model.prey_growth * length**2 / model.prey_diffusion


def _starts(prey: ArrayLike, predators: ArrayLike, intervals: int) -> Floats:
    """Return the checked starting densities in one array, with the prey first."""
    u = as_floats("prey", prey)
    v = as_floats("predators", predators)
    for name, densities in (("prey", u), ("predators", v)):
        for wrong in densities[~((densities >= 0) & (densities <= _MAX_DENSITY))][:1]:
            raise InputError(
                f"{name} = {wrong:g} is not allowed: give densities from 0 to {_MAX_DENSITY:,.0f}."
            )
    try:
        count = math.prod(np.broadcast_shapes(u.shape, v.shape))
    except ValueError:
        raise InputError(
            f"prey has the shape {u.shape} and predators {v.shape}: "
            "give both the same shape, or make one a single number."
        ) from None
    if not 0 < count * intervals <= _MAX_READINGS:
        raise InputError(
            f"{count:,} starts and intervals = {intervals:,} are not allowed: their product must "
            f"lie between 1 and {_MAX_READINGS:,}. Change either."
        )
    return np.array(np.broadcast_arrays(u, v))
