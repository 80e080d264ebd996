"""The grids and time steps on which the fast back ends simulate a release.

A release is sharp only at first. The scheme therefore runs a few steps on the habitat's own cells,
and moves to ever coarser grids as diffusion smooths the profile, down to the coarsest that still
resolves a front of this model.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.releases.model import TwoSexModel

TAPS = 6  # Points in the Lagrange interpolation from one grid to the next.
STEPS_PER_CHECK = 4
RESTORED_SHARE = 0.9

_FASTEST_MIXING = 1e5
_SLOWEST_FRONT = 2e-4  # In √D.
_FEWEST_CELLS = 16
_CELLS_PER_FRONT = 2.2
_SMOOTHING = (0.4, 2.0)
_STABLE_STEP = 0.3  # In h²/D. The midpoint rule with this stencil is stable to 0.375.
_FIRST_STEP = 0.02
_STEP_GROWTH = 0.12  # Crowding acts fast at first, so a step is at most this share of the time.
_LONGEST_STEP = 1.0
_LONGEST_REFERENCE_STEP = 0.004  # Slow diffusion would allow steps too long for births and deaths.


class ReleaseRules(NamedTuple):
    """The rates of a model and the levels that decide a run, as every kernel takes them."""

    sex_ratio: float
    female_mortality: float
    male_mortality: float
    female_diffusion: float
    male_diffusion: float
    female_saddle: float
    male_saddle: float
    restored_density: float


class ReleaseScheme(NamedTuple):
    """One entry a stage. The last stage runs until the verdict.

    A step takes the slope at `lead` ahead, and the second derivative in it is
    `near (y₋₁ + y₊₁ − 2y) + far (y₋₂ + y₊₂ − 2y)`. These are the midpoint rule and the
    fourth-order stencil, shifted to reproduce the reference scheme's own truncation errors, so
    that the back ends agree even where those show.

    A stage's cell `j` starts as `weights[offset + j]` times the `TAPS` cells of the stage before
    that begin at `sources[offset + j]`, round the ring.
    """

    cells: Ints
    checks: Ints
    time_step: Floats
    lead: Floats
    near: Floats
    far: Floats
    offset: Ints
    sources: Ints
    weights: Floats


@functools.lru_cache(maxsize=256)
def release_rules(model: TwoSexModel) -> ReleaseRules:
    return ReleaseRules(
        model.sex_ratio,
        model.female_mortality,
        model.male_mortality,
        model.female_diffusion,
        model.male_diffusion,
        *model.saddle_state,
        RESTORED_SHARE * model.stable_state.total,
    )


def reference_step(model: TwoSexModel) -> float:
    faster = max(model.female_diffusion, model.male_diffusion)
    return min(0.4 * model.cell_size**2 / faster, _LONGEST_REFERENCE_STEP)


def front_width(model: TwoSexModel) -> float:
    """The length over which the slower sex's density changes in a front."""
    slower = min(model.female_diffusion, model.male_diffusion)
    return math.sqrt(8 * slower) / model.stable_state.total


def slowest_front(model: TwoSexModel) -> float:
    """The speed below which a front takes too long to simulate, and counts as standing still."""
    return _SLOWEST_FRONT * math.sqrt(min(model.female_diffusion, model.male_diffusion))


@functools.lru_cache(maxsize=256)
def default_max_time(model: TwoSexModel) -> float:
    """Ample time to leave the threshold, and for a front to go round the habitat."""
    longest_life = 1 / min(model.female_mortality, model.male_mortality)
    speed = np.clip(
        np.nan_to_num(abs(model.front_speed)), slowest_front(model), 25 * slowest_front(model)
    )
    return float(100 * longest_life + (model.habitat_length + 10 * front_width(model)) / speed)


def check_resolution(model: TwoSexModel) -> None:
    """Refuse cells so wide that fronts stick to them, or so narrow that a run never ends."""
    width = front_width(model)
    faster = max(model.female_diffusion, model.male_diffusion)
    if model.cell_size > width / 2:
        cells = math.ceil(8 * model.habitat_length / width)
        raise InputError(
            f"Cells of {model.cell_size:g} cannot resolve this model's fronts, which are "
            f"{width:.3g} wide: they may be at most half that. Raise habitat_cells to {cells}, "
            "or shorten habitat_length."
        )
    if faster / model.cell_size**2 > _FASTEST_MIXING:
        raise InputError(
            f"A diffusion of {faster:g} on cells of {model.cell_size:g} needs too many time steps: "
            f"diffusion / cell size² may be at most {_FASTEST_MIXING:g}. Check the units, and "
            "raise habitat_length or lower habitat_cells."
        )


@functools.lru_cache(maxsize=256)
def release_scheme(model: TwoSexModel) -> ReleaseScheme:
    cells, checks, time_step = map(np.array, zip(*_stages(model), strict=True))
    spacing = model.habitat_length / cells
    correction = (1 - (model.cell_size / spacing) ** 2) / 12
    transfers = [_interpolation(*pair) for pair in itertools.pairwise([cells[0], *cells])]
    return ReleaseScheme(
        cells=cells,
        checks=checks,
        time_step=time_step,
        lead=(time_step - reference_step(model)) / 2,
        near=(1 + 4 * correction) / spacing**2,
        far=-correction / spacing**2,
        offset=np.cumsum(cells) - cells,
        sources=np.concatenate([sources for sources, _ in transfers]),
        weights=np.concatenate([weights for _, weights in transfers]).astype(np.float32),
    )


def _stages(model: TwoSexModel) -> list[tuple[int, int, float]]:
    """The cells, number of checks and time step of each stage."""
    slower, faster = sorted((model.female_diffusion, model.male_diffusion))
    resolving = math.ceil(_CELLS_PER_FRONT * model.habitat_length / front_width(model))
    coarsest = min(max(resolving, _FEWEST_CELLS), model.habitat_cells)
    stages: list[tuple[int, int, float]] = []
    cells = model.habitat_cells
    time = 0.0
    while True:
        stable = min(_STABLE_STEP * (model.habitat_length / cells) ** 2 / faster, _LONGEST_STEP)
        step = min(stable, max(_FIRST_STEP, _STEP_GROWTH * time))
        if cells == coarsest and step == stable:
            return [*stages, (cells, 0, step)]
        coarser = max(math.ceil(cells / 2), coarsest)
        wait = _smoothing_time((model.habitat_length / coarser) ** 2 / slower) - time
        checks = max(1, math.ceil(wait / step / STEPS_PER_CHECK)) if step == stable else 1
        stages.append((cells, checks, step))
        duration = checks * STEPS_PER_CHECK * step
        time += duration
        if duration >= wait:
            cells = coarser


def _smoothing_time(crossing_time: float) -> float:
    """When a grid may take over, given the time h²/D in which diffusion crosses its cells.

    The longer that is, the more births happen on a profile that the grid barely resolves.
    """
    return crossing_time * float(np.clip(math.sqrt(crossing_time), *_SMOOTHING))


def _interpolation(fine: int, coarse: int) -> tuple[Ints, Floats]:
    centres = (np.arange(coarse) + 0.5) * fine / coarse - 0.5
    first = np.floor(centres).astype(np.int64) - (TAPS // 2 - 1)
    weights = np.ones((coarse, TAPS))
    for tap, other in itertools.permutations(range(TAPS), 2):
        weights[:, tap] *= (centres - first - other) / (tap - other)
    return first % fine, weights
