"""The speed of a two-sex front, which has no closed form unless the sexes are alike."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import solve_bvp
from scipy.special import expit

from reserve_opt.arrays import Floats

if TYPE_CHECKING:
    from reserve_opt.models.two_sex import TwoSexModel

_TAIL_LENGTHS = 16
_TOLERANCE = 1e-5


@functools.lru_cache(maxsize=256)
def front_speed(model: "TwoSexModel") -> float:
    """Solve D y'' + c y' + growth(y) = 0 from the stable state to the empty one, for c.

    The unknowns are both densities over their stable values, their slopes, and a running integral
    that keeps the front in the middle. The result is NaN if the solver finds no front.
    """
    stable = np.array(model.stable_state)[:, None]
    diffusion = np.array([[model.female_diffusion], [model.male_diffusion]])
    mortality = np.array([[model.female_mortality], [model.male_mortality]])
    for spread in (np.sqrt(diffusion.prod()), diffusion.min(), diffusion.max()):
        speed = _solve(model, stable, diffusion / spread, mortality) * np.sqrt(spread)
        if not np.isnan(speed):
            break
    return float(speed)


def _solve(model: "TwoSexModel", stable: Floats, diffusion: Floats, mortality: Floats) -> float:
    """Start from the front of a symmetric model with a diffusion of 1."""
    width = np.sqrt(8) / model.stable_state.total
    speed = (model.stable_state.total - 2 * model.saddle_state.total) / np.sqrt(8)
    tail = np.max(np.sqrt(diffusion / mortality) + abs(speed) / mortality)
    x = width * np.sinh(np.linspace(-1, 1, 300) * np.arcsinh(_TAIL_LENGTHS * tail / width))

    def slopes(x: Floats, y: Floats, speed: Floats) -> Floats:
        growth = np.array(model.growth(*(y[:2] * stable))) / stable
        off_centre = (y[0] + y[1] - 1) * expit(x / width) * expit(-x / width) / width
        return np.vstack([y[2:4], -(speed[0] * y[2:4] + growth) / diffusion, off_centre])

    def ends(behind: Floats, ahead: Floats, _: Floats) -> Floats:
        return np.array([*(behind[:2] - 1), *ahead[:2], behind[4], ahead[4]])

    density = expit(-x / width)
    slope = -density * (1 - density) / width
    guess = np.array([density, density, slope, slope, -slope * width])
    with np.errstate(all="ignore"):
        front: Any = solve_bvp(slopes, ends, x, guess, p=[speed], tol=_TOLERANCE, max_nodes=3000)
    return float(front.p[0]) if front.success and front.y[:2].min() > -1e-3 else np.nan
