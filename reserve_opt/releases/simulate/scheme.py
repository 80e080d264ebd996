"""The numerical scheme that the cpu and cuda back ends share: its grids, steps and stencils.

It is the method of lines, with fourth-order central differences in space and the explicit midpoint
rule in time. A release has sharp edges only at first. So a run starts on the habitat's own cells
and, in *stages*, moves to ever coarser grids as diffusion smooths the profile, down to the coarsest
that still resolves a travelling front. Lagrange interpolation carries it from grid to grid.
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
STEPS_PER_CHECK = 4  # Steps between two tests of whether a run is decided. kernel.cu has it too.
_RESTORED_SHARE = 0.9  # The habitat counts as restored at this share of its stable population.

# Beyond these limits a run takes too many steps to finish.
_MOST_DIFFUSION_RATE = 1e5  # In D/h², for cells of size h.
_SLOWEST_FRONT = 2e-4  # In √D.
# The next four set the error of coarsening, which the tests hold to 0.05% of a critical length.
_FEWEST_CELLS = 16
_CELLS_PER_FRONT = 2.2
_SMOOTHING = (0.4, 2.0)  # Bounds on the time before a coarser grid is used, in that grid's h²/D.
_LONGEST_STEP = 1.0
_STABLE_STEP = 0.3  # In h²/D. The midpoint rule with this stencil is stable to 0.375.
# Steps start short, as crowding acts fast at first. Later ones grow with the time so far.
_FIRST_STEP = 0.02
_STEP_GROWTH = 0.12
_LONGEST_REFERENCE_STEP = 0.004  # Slow diffusion would allow steps too long for births and deaths.


class ReleaseRules(NamedTuple):
    """The rates of a model and the levels that decide a run, as every kernel takes them.

    A sex's `saddle` is its density at the unstable equilibrium, which is the Allee threshold.
    """

    sex_ratio: float
    female_mortality: float
    male_mortality: float
    female_diffusion: float
    male_diffusion: float
    female_saddle: float
    male_saddle: float
    restored_density: float


class ReleaseScheme(NamedTuple):
    """The grids and time steps of a run. The first seven arrays have an entry for each stage.

    A stage takes `checks` × `STEPS_PER_CHECK` steps on `cells` cells. The last one runs until the
    verdict.

    A step takes the time derivative at the time `lead` ahead, and the second derivative in space is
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
        _RESTORED_SHARE * model.stable_state.total,
    )


def reference_step(model: TwoSexModel) -> float:
    """The time step of the reference back end. Explicit Euler is stable up to 0.5 h²/D."""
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
    if faster / model.cell_size**2 > _MOST_DIFFUSION_RATE:
        raise InputError(
            f"A diffusion of {faster:g} on cells of {model.cell_size:g} needs too many time steps: "
            f"diffusion / cell size² may be at most {_MOST_DIFFUSION_RATE:g}. Check the units, and "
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
    """Return the cells, the number of checks and the time step of each stage."""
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
    """Return when a grid may take over, given the time h²/D in which diffusion crosses a cell.

    The longer that is, the more births happen on a profile that the grid barely resolves.
    """
    return crossing_time * float(np.clip(math.sqrt(crossing_time), *_SMOOTHING))


def _interpolation(fine: int, coarse: int) -> tuple[Ints, Floats]:
    """Return each coarse cell's first source on the fine grid, and its Lagrange weights."""
    centres = (np.arange(coarse) + 0.5) * fine / coarse - 0.5
    first = np.floor(centres).astype(np.int64) - (TAPS // 2 - 1)
    weights = np.ones((coarse, TAPS))
    for tap, other in itertools.permutations(range(TAPS), 2):
        weights[:, tap] *= (centres - first - other) / (tap - other)
    return first % fine, weights
