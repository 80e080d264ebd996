"""The speed of a two-sex travelling wave, which has no closed form unless the sexes are alike.

The wave solves a boundary value problem with the speed as an unknown, by SciPy's collocation. That
needs a good first guess, so it is reached by numerical continuation from the wave of like sexes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.integrate import solve_bvp
from scipy.special import expit

from reserve_opt.arrays import Floats

Model: TypeAlias = Any  # A `TwoSexModel`, whose own module imports this one.

_TOLERANCE = 1e-5
_TAIL_LENGTHS = 16  # The line is cut where the tails have fallen by e¹⁶, far below the tolerance.
_SMALLEST_STRIDE = 1e-3  # Continuation gives up when steps this short still fail.


@functools.lru_cache(maxsize=256)
def front_speed(model: Model) -> float:
    """Solve D y'' + c y' + growth(y) = 0 from the stable state to the empty one, for c.

    The continuation's stride doubles if it converges, and else halves. The result is NaN if it
    finds no front.
    """
    width = np.sqrt(8) / model.stable_state.total
    speed = (model.stable_state.total - 2 * model.saddle_state.total) / np.sqrt(8)
    shape = functools.partial(_logistic_front, width)
    reached = 0.0
    stride = 1.0
    while reached < 1 and stride >= _SMALLEST_STRIDE:
        blend = min(reached + stride, 1)
        if front := _solve(_partway(model, blend), shape, speed, width):
            shape = functools.partial(_extended, front)
            speed = front.p[0]
            reached = blend
            stride = 2 * stride
        else:
            stride = (blend - reached) / 2
    unit = (model.female_diffusion * model.male_diffusion) ** 0.25
    return float(speed * unit) if reached == 1 else np.nan


def _partway(model: Model, share: float) -> Model:
    """Blend like sexes, at 0, with the model, at 1, in units where the diffusions multiply to 1."""
    ratio = 0.5 + share * (model.sex_ratio - 0.5)
    losses = np.array(
        [model.female_mortality / model.sex_ratio, model.male_mortality / (1 - model.sex_ratio)]
    )
    # Their sum fixes the total densities (S9), so keeping it keeps every step viable.
    females, males = losses**share * losses.sum() / (losses**share).sum()
    diffusion = (model.female_diffusion / model.male_diffusion) ** (share / 2)
    return model.replace(
        sex_ratio=ratio,
        female_mortality=females * ratio,
        male_mortality=males * (1 - ratio),
        female_diffusion=diffusion,
        male_diffusion=1 / diffusion,
    )


def _logistic_front(width: float, x: Floats) -> Floats:
    """Return the exact wave of like sexes, as the unknowns of `_solve`."""
    density = expit(-x / width)
    slope = -density * (1 - density) / width
    return np.array([density, density, slope, slope, -slope * width])


def _extended(front: Any, x: Floats) -> Floats:
    """Evaluate a solution as the next guess, taking it as constant beyond its ends."""
    return np.asarray(front.sol(x.clip(front.x[0], front.x[-1])))


def _solve(model: Model, shape: Callable[[Floats], Floats], speed: float, width: float) -> Any:
    """Return the front that is found from a guess of its shape and speed, or None.

    The unknowns are both densities over their stable values, their slopes, and a running integral
    that keeps the front in the middle (a phase condition).
    """
    stable = np.array(model.stable_state)[:, None]
    diffusion = np.array([[model.female_diffusion], [model.male_diffusion]])
    mortality = np.array([[model.female_mortality], [model.male_mortality]])
    tail = np.max(np.sqrt(diffusion / mortality) + abs(speed) / mortality)
    x = width * np.sinh(np.linspace(-1, 1, 300) * np.arcsinh(_TAIL_LENGTHS * tail / width))

    def slopes(x: Floats, y: Floats, speed: Floats) -> Floats:
        growth = np.array(model.growth(*(y[:2] * stable))) / stable
        off_centre = (y[0] + y[1] - 1) * expit(x / width) * expit(-x / width) / width
        return np.vstack([y[2:4], -(speed[0] * y[2:4] + growth) / diffusion, off_centre])

    def ends(behind: Floats, ahead: Floats, _: Floats) -> Floats:
        return np.array([*(behind[:2] - 1), *ahead[:2], behind[4], ahead[4]])

    with np.errstate(all="ignore"):
        front: Any = solve_bvp(slopes, ends, x, shape(x), p=[speed], tol=_TOLERANCE, max_nodes=3000)
    return front if front.success and front.y[:2].min() > -1e-3 else None
