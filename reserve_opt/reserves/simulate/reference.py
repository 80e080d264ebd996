"""The reference back end: the predator–prey equations by finite volumes, in double precision.

Each step is forward Euler, for the prey `u` first and then for the predators `v` against the new
prey. The flux across a face is central, and turns upwind where taxis outruns diffusion (the hybrid
scheme of Spalding, 1972). The other back ends are tested against this one.

Arrays have the frame of a `ReserveGrid`. In an array of faces, `[0, i, j]` lies between cells
(i, j) and (i + 1, j), and `[1, i, j]` between (i, j) and (i, j + 1).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.threads import spread
from reserve_opt.reserves.simulate.scheme import STEPS_PER_SAMPLE, ReserveRules, ReserveScheme

STEP_FACTOR = 0.0125  # The step over the shortest time scale. It is half that of cpu.py.

_SAMPLES_PER_CALL = 64  # Compiled code cannot be interrupted, so it returns now and then.


def run(scheme: ReserveScheme, protected: Bools) -> Floats:
    """Return a record for each row of `protected`, which has a boolean for each unit."""
    records = np.empty((len(protected), scheme.record_size))

    def run_one(part: slice) -> None:
        _start, end = itertools.islice(stages(scheme, protected[part.start]), 2)
        records[part] = end[0]

    spread(run_one, len(protected))
    return records


def stages(scheme: ReserveScheme, protected: Bools) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield a design's record, prey and predators, at the start and after each further horizon.

    A record's means cover the last horizon alone, and are NaN at the start. The densities are
    views, which the next stage overwrites.
    """
    rules = scheme.rules
    grid = scheme.grid
    inside = (grid.unit >= 0) & protected[grid.unit]
    outside = (grid.unit >= 0) & ~inside
    u = np.where(inside, np.maximum(grid.prey, rules.stocking_density), grid.prey)
    v = np.where(inside, 0, grid.predators)
    is_open = _faces(outside, outside)
    fence = _faces(inside, outside) + _faces(outside, inside)
    prey_conductance = (is_open + _faces(inside, inside)) * rules.prey_diffusion / rules.dx
    conductances = (
        prey_conductance + fence * rules.fence_conductance,
        is_open * rules.predator_diffusion / rules.dx,
    )
    logistic = inside & rules.logistic_inside
    samples = rules.steps // STEPS_PER_SAMPLE
    sums = np.full(2, np.nan)
    by_cell = np.zeros((2 * scheme.by_unit, *u.shape))
    while True:
        means = sums / (rules.steps, samples) / max(outside[1:-1, 1:-1].sum(), 1)
        maps = scheme.unit_maps(by_cell[:, 1:-1, 1:-1]) if scheme.by_unit else np.empty(0)
        yield np.concatenate([means, [u.max()], maps]), u[1:-1, 1:-1], v[1:-1, 1:-1]
        sums = np.zeros(2)
        by_cell[:] = 0
        for done in range(0, samples, _SAMPLES_PER_CALL):
            count = min(_SAMPLES_PER_CALL, samples - done)
            sums += _advance(
                u, v, grid.capacity, logistic, outside, is_open, conductances, rules, count, by_cell
            )


def _faces(before: Bools, after: Bools) -> Floats:
    """Mark with 1 each face that leads from a cell of `before` to a cell of `after`."""
    return np.array([before & np.roll(after, -1, axis) for axis in (0, 1)], dtype=np.float64)


@compiled(nogil=True, error_model="numpy")
def _advance(
    u: Floats,
    v: Floats,
    capacity: Floats,
    logistic: Bools,
    outside: Bools,
    is_open: Floats,
    conductances: tuple[Floats, Floats],
    rules: ReserveRules,
    samples: int,
    by_cell: Floats,
) -> tuple[float, float]:
    """Step in place. Returns the prey outside summed over steps, and the area over samples.

    Unless `by_cell` is empty, each cell's part of those two is added to it.
    """
    slope = np.zeros_like(is_open)
    flux = np.zeros_like(is_open)
    prey = 0.0
    area = 0.0
    for step in range(samples * STEPS_PER_SAMPLE):
        _gradients(slope, v, is_open, rules.dx)
        _fluxes(flux, u, conductances[0], slope, -rules.prey_avoidance, rules.taxis_smoothing)
        for i in range(1, u.shape[0] - 1):
            for j in range(1, u.shape[1] - 1):
                allee = rules.prey_growth * (u[i, j] / rules.allee_threshold - 1)
                rate = rules.managed_growth if logistic[i, j] else allee
                rate = rate * (1 - u[i, j] / capacity[i, j]) - rules.predation * v[i, j]
                u[i, j] += rules.dt * (rate * u[i, j] + _inflow(flux, i, j) / rules.dx)
        # In the loop above, this running sum would keep the compiler from vectorizing.
        for i in range(1, u.shape[0] - 1):
            for j in range(1, u.shape[1] - 1):
                prey += u[i, j] * outside[i, j]
        if len(by_cell):
            for i in range(1, u.shape[0] - 1):
                for j in range(1, u.shape[1] - 1):
                    by_cell[0, i, j] += u[i, j] * outside[i, j]
        _wrap(u, rules.periodic)
        _gradients(slope, u, is_open, rules.dx)
        _fluxes(flux, v, conductances[1], slope, rules.predator_pursuit, rules.taxis_smoothing)
        for i in range(1, u.shape[0] - 1):
            for j in range(1, u.shape[1] - 1):
                rate = rules.conversion * u[i, j] - rules.predator_mortality
                v[i, j] += rules.dt * (rate * v[i, j] + _inflow(flux, i, j) / rules.dx)
        _wrap(v, rules.periodic)
        if step % STEPS_PER_SAMPLE == STEPS_PER_SAMPLE // 2 - 1:
            area += _cells_recovered(u, slope, outside, rules, by_cell)
    return prey, area


@compiled(error_model="numpy")
def _gradients(slope: Floats, density: Floats, is_open: Floats, dx: float) -> None:
    for i in range(density.shape[0] - 1):
        for j in range(density.shape[1]):
            slope[0, i, j] = is_open[0, i, j] * (density[i + 1, j] - density[i, j]) / dx
    for i in range(density.shape[0]):
        for j in range(density.shape[1] - 1):
            slope[1, i, j] = is_open[1, i, j] * (density[i, j + 1] - density[i, j]) / dx


@compiled(error_model="numpy")
def _fluxes(
    flux: Floats, n: Floats, conductance: Floats, slope: Floats, taxis: float, smoothing: float
) -> None:
    """Set `flux` for a species of density `n`, which climbs `slope` at the speed `taxis`."""
    down = slope[0]
    right = slope[1]
    for i in range(n.shape[0] - 1):
        for j in range(n.shape[1] - 2):
            along = (right[i, j] + right[i, j + 1] + right[i + 1, j] + right[i + 1, j + 1]) / 4
            speed = taxis * _direction(down[i, j + 1], along, smoothing)
            flux[0, i, j + 1] = _flux(n[i, j + 1], n[i + 1, j + 1], conductance[0, i, j + 1], speed)
    for i in range(n.shape[0] - 2):
        for j in range(n.shape[1] - 1):
            along = (down[i, j] + down[i + 1, j] + down[i, j + 1] + down[i + 1, j + 1]) / 4
            speed = taxis * _direction(right[i + 1, j], along, smoothing)
            flux[1, i + 1, j] = _flux(n[i + 1, j], n[i + 1, j + 1], conductance[1, i + 1, j], speed)


@compiled(error_model="numpy", inline="always")
def _direction(across: float, along: float, smoothing: float) -> float:
    return across / (np.sqrt(across**2 + along**2) + smoothing)


@compiled(inline="always")
def _flux(before: float, after: float, conductance: float, speed: float) -> float:
    # Where taxis outruns diffusion, the maximum turns this into the upwind flux, which cannot
    # take more out of a cell than it holds.
    return max(conductance, abs(speed) / 2) * (before - after) + speed * (before + after) / 2


@compiled(inline="always")
def _inflow(flux: Floats, i: int, j: int) -> float:
    return flux[0, i - 1, j] - flux[0, i, j] + flux[1, i, j - 1] - flux[1, i, j]


@compiled()
def _wrap(density: Floats, periodic: bool) -> None:
    if periodic:
        # Assigning slices would take Numba seconds to compile.
        for j in range(density.shape[1]):
            density[0, j] = density[-2, j]
            density[-1, j] = density[1, j]
        for i in range(density.shape[0]):
            density[i, 0] = density[i, -2]
            density[i, -1] = density[i, 1]


@compiled(error_model="numpy")
def _cells_recovered(
    u: Floats, slope: Floats, outside: Bools, rules: ReserveRules, by_cell: Floats
) -> float:
    """The area above the threshold, in cells, taking the density as a plane within each."""
    cells = 0.0
    for i in range(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            down = slope[0, i - 1, j] + slope[0, i, j]
            right = slope[1, i, j - 1] + slope[1, i, j]
            rise = np.sqrt(down**2 + right**2) / 2 * rules.dx
            above = (u[i, j] - rules.allee_threshold + rise / 2) / (rise + 1e-30)
            share = outside[i, j] * min(max(above, 0.0), 1.0)
            cells += share
            if len(by_cell):
                by_cell[1, i, j] += share
    return cells
