"""The inner loops of the cpu back end: explicit finite volumes (reference.py), in SIMD float32.

Vector lanes hold neighbouring cells. The framed grid is flattened, so that the cell below `i` is
`i + width`. Every loop runs straight through the frame and the habitat's edge, where the faces are
closed. A step has six passes, which follow each other down the map block by block (wavefront cache
blocking). Lengths are in cells and times in steps, so the map's units cannot exhaust single
precision. `u` is the prey, `v` the predators, and a *rise* is a difference across a face.
"""

from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import (
    LANES,
    absolute,
    lane,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from reserve_opt.reserves.simulate.scheme import (
    FINAL_PEAK,
    RECOVERED_AREA,
    SPILLOVER,
    STEPS_PER_SAMPLE,
    ReserveGrid,
    ReserveRules,
)

_TINY = 1e-30  # Guards against 0/0, and is still a normal number in single precision.
_PASSES = 6  # Rises, fluxes and the update, for each species.


class Fields(NamedTuple):
    """One design's arrays. A face to the right of or below cell `i` is stored at `i`."""

    u: Floats
    v: Floats
    per_capacity: Floats
    logistic: Floats  # 1 where prey grow without an Allee effect.
    counted: Floats  # 1 in the habitat outside the reserve.
    open_right: Floats  # 1 where predators and taxis cross the face.
    open_down: Floats
    prey_right: Floats  # The face's conductance for prey.
    prey_down: Floats
    rise_right: Floats
    rise_down: Floats
    flux_right: Floats
    flux_down: Floats
    prey_sum: Floats  # These two are summed over time only if `by_cell`.
    area_sum: Floats


class Layout(NamedTuple):
    """Where the first row of real cells starts and the last one ends, and a row's length.

    `vectors` has the start of each vector that holds habitat, so cells without data cost
    nothing. `edges` parts that list into blocks. Each block has its own sums in double precision,
    so that no result depends on how the blocks are shared out among threads. A cell's
    neighbours lie at most `lag` blocks from its own.
    """

    start: int
    end: int
    width: int
    vectors: Ints
    edges: Ints
    lag: int


# `_nrt=False` turns off Numba's reference counts, which would cost a tenth of the time.
# So nothing here may allocate.
@compiled(nogil=True, _nrt=False, error_model="numpy")
def run_designs(
    fields: Fields,
    layout: Layout,
    grid: ReserveGrid,
    rules: ReserveRules,
    protected: Bools,
    spans: Ints,
    sums: Floats,
    by_cell: bool,
    records: Floats,
) -> None:
    """Simulate each row of `protected` to the horizon, and fill its row of `records`."""
    for design in range(len(protected)):
        cells = start(fields, layout, grid, rules, protected[design])
        sums[:] = 0
        advance(fields, layout, rules, rules.steps, spans, sums, by_cell)
        finish(fields, layout, rules, cells, sums, records[design])


@compiled(nogil=True, _nrt=False, error_model="numpy")
def advance(
    fields: Fields,
    layout: Layout,
    rules: ReserveRules,
    steps: int,
    spans: Ints,
    sums: Floats,
    by_cell: bool,
) -> None:
    """Take `steps` steps, a multiple of `STEPS_PER_SAMPLE`, and add each block's totals to `sums`.

    `spans` has, for each step of a sample, the first block to compute and the one after the last.
    Each pass runs `layout.lag` blocks behind the one before, and finds its data in the cache.
    """
    for step in range(steps):
        first = spans[step % STEPS_PER_SAMPLE, 0]
        last = spans[step % STEPS_PER_SAMPLE, 1]
        is_sampled = step % STEPS_PER_SAMPLE == STEPS_PER_SAMPLE // 2 - 1
        for wavefront in range(first, last + (_PASSES - 1) * layout.lag):
            for number in range(_PASSES):
                block = wavefront - number * layout.lag
                if block < first or block >= last:
                    continue
                vectors = layout.vectors[layout.edges[block] : layout.edges[block + 1]]
                wraps = rules.periodic and block == last - 1
                if number == 0:
                    _rises(fields, layout, vectors, fields.v)
                elif number == 1:
                    _fluxes(fields, layout, rules, vectors, True)
                elif number == 2:
                    sums[block, 0] += _step_prey(fields, layout, rules, vectors, by_cell)
                    if wraps:
                        _wrap(fields.u, layout)
                elif number == 3:
                    _rises(fields, layout, vectors, fields.u)
                elif number == 4:
                    _fluxes(fields, layout, rules, vectors, False)
                else:
                    _step_predators(fields, layout, rules, vectors)
                    if wraps:
                        _wrap(fields.v, layout)
                    if is_sampled:
                        sums[block, 1] += _cells_recovered(fields, layout, rules, vectors, by_cell)


@compiled(nogil=True, error_model="numpy")
def finish(
    fields: Fields, layout: Layout, rules: ReserveRules, cells: int, sums: Floats, record: Floats
) -> None:
    """Fill the `record` of a finished run, whose reserve has so many `cells` outside it."""
    prey = 0.0
    area = 0.0
    for block in range(len(sums)):
        prey += sums[block, 0]
        area += sums[block, 1]
    record[SPILLOVER] = prey / rules.steps / max(cells, 1)
    record[RECOVERED_AREA] = area * STEPS_PER_SAMPLE / rules.steps / max(cells, 1)
    peak = 0.0
    for i in range(layout.start, layout.end):
        peak = max(peak, fields.u[i])
    # Undo the threshold's rounding to float32, so that prey at the threshold are not above it.
    record[FINAL_PEAK] = peak / np.float32(rules.allee_threshold) * rules.allee_threshold


@compiled(nogil=True, error_model="numpy")
def start(
    fields: Fields, layout: Layout, grid: ReserveGrid, rules: ReserveRules, protected: Bools
) -> int:
    """Lay out a design's starting state, and count the cells outside its reserve."""
    height, width = grid.unit.shape
    outside_cells = 0
    for row in range(height):
        for column in range(width):
            i = layout.start + (row - 1) * width + column
            unit = grid.unit[row, column]
            inside = unit >= 0 and protected[unit]
            repeated = rules.periodic and (row in (0, height - 1) or column in (0, width - 1))
            counted = unit >= 0 and not inside and not repeated
            prey = grid.prey[row, column]
            fields.u[i] = max(prey, rules.stocking_density) if inside else prey
            fields.v[i] = 0 if inside else grid.predators[row, column]
            fields.per_capacity[i] = 1 / grid.capacity[row, column]
            fields.logistic[i] = inside and rules.logistic_inside
            fields.counted[i] = counted
            fields.prey_sum[i] = 0
            fields.area_sum[i] = 0
            outside_cells += counted
            right = grid.unit[row, column + 1] if column + 1 < width else -1
            below = grid.unit[row + 1, column] if row + 1 < height else -1
            fields.open_right[i], fields.prey_right[i] = _face(unit, right, protected, rules)
            fields.open_down[i], fields.prey_down[i] = _face(unit, below, protected, rules)
    return outside_cells


@compiled(error_model="numpy")
def _face(unit: int, other: int, protected: Bools, rules: ReserveRules) -> tuple[bool, float]:
    """Whether predators and taxis cross between two cells, and the conductance for prey."""
    if unit < 0 or other < 0:
        return False, 0.0
    if protected[unit] != protected[other]:
        return False, rules.fence_conductance * rules.dt / rules.dx
    return not protected[unit], rules.prey_diffusion * rules.dt / rules.dx**2


@compiled(error_model="numpy", inline="always")
def _step_prey(
    fields: Fields, layout: Layout, rules: ReserveRules, vectors: Ints, by_cell: bool
) -> float:
    """Step the prey, and return their total outside the reserve."""
    growth = rules.dt * rules.prey_growth
    managed = rules.dt * rules.managed_growth
    total = splat(0)
    for i in vectors:
        u = load(fields.u, i)
        rate = growth / rules.allee_threshold * u - growth
        rate += load(fields.logistic, i) * (managed - rate)
        rate *= 1 - u * load(fields.per_capacity, i)
        rate -= rules.dt * rules.predation * load(fields.v, i)
        u += rate * u + _inflow(fields, layout, i)
        store(fields.u, i, u)
        total += u * load(fields.counted, i)
        if by_cell:
            store(fields.prey_sum, i, load(fields.prey_sum, i) + u)
    return _sum(total)


@compiled(error_model="numpy", inline="always")
def _step_predators(fields: Fields, layout: Layout, rules: ReserveRules, vectors: Ints) -> None:
    for i in vectors:
        v = load(fields.v, i)
        rate = rules.dt * rules.conversion * load(fields.u, i) - rules.dt * rules.predator_mortality
        store(fields.v, i, v + (rate * v + _inflow(fields, layout, i)))


@compiled(inline="always")
def _rises(fields: Fields, layout: Layout, vectors: Ints, density: Floats) -> None:
    """Store the differences of `density` across the open faces."""
    width = layout.width
    for i in vectors:
        here = load(density, i)
        store(fields.rise_right, i, load(fields.open_right, i) * (load(density, i + 1) - here))
        store(fields.rise_down, i, load(fields.open_down, i) * (load(density, i + width) - here))


@compiled(error_model="numpy", inline="always")
def _fluxes(
    fields: Fields, layout: Layout, rules: ReserveRules, vectors: Ints, of_prey: bool
) -> None:
    """Store one species' fluxes. The stored rises are those of the other, which steer its taxis."""
    density = fields.u if of_prey else fields.v
    faces_right = fields.prey_right if of_prey else fields.open_right
    faces_down = fields.prey_down if of_prey else fields.open_down
    conductance = 1.0 if of_prey else rules.predator_diffusion * rules.dt / rules.dx**2
    taxis = -rules.prey_avoidance if of_prey else rules.predator_pursuit
    right = fields.rise_right
    down = fields.rise_down
    width = layout.width
    half_speed = taxis * rules.dt / rules.dx / 2
    smoothing = rules.taxis_smoothing * rules.dx
    for i in vectors:
        here = load(density, i)
        to_right = load(right, i)
        to_below = load(down, i)
        along = to_below + load(down, i + 1) + (load(down, i - width) + load(down, i + 1 - width))
        drift = half_speed * _direction(to_right, along, smoothing)
        flux = _flux(here, load(density, i + 1), conductance * load(faces_right, i), drift)
        store(fields.flux_right, i, flux)
        along = (
            to_right + load(right, i - 1) + (load(right, i + width) + load(right, i - 1 + width))
        )
        drift = half_speed * _direction(to_below, along, smoothing)
        flux = _flux(here, load(density, i + width), conductance * load(faces_down, i), drift)
        store(fields.flux_down, i, flux)


@compiled()
def _direction(across: Any, four_along: Any, smoothing: float) -> Any:
    """Return the component across a face of the unit gradient, smoothed where it is flat."""
    along = 0.25 * four_along
    return across / (sqrt(across * across + (along * along + _TINY)) + smoothing)


@compiled()
def _flux(before: Any, after: Any, conductance: Any, drift: Any) -> Any:
    """Return Spalding's hybrid flux: central, or upwind where the drift exceeds the conductance."""
    return maximum(conductance, absolute(drift)) * (before - after) + drift * (before + after)


@compiled(inline="always")
def _inflow(fields: Fields, layout: Layout, i: int) -> Any:
    sideways = load(fields.flux_right, i - 1) - load(fields.flux_right, i)
    return sideways + (load(fields.flux_down, i - layout.width) - load(fields.flux_down, i))


@compiled()
def _wrap(density: Floats, layout: Layout) -> None:
    first, end, width = layout.start, layout.end, layout.width
    for row in range(first, end, width):
        density[row] = density[row + width - 2]
        density[row + width - 1] = density[row + 1]
    for i in range(width):
        density[first - width + i] = density[end - width + i]
        density[end + i] = density[first + i]


@compiled(inline="always")
def _cells_recovered(
    fields: Fields, layout: Layout, rules: ReserveRules, vectors: Ints, by_cell: bool
) -> float:
    """Return the area above the threshold, from the prey's rises that the last step stored."""
    total = splat(0)
    for i in vectors:
        right = load(fields.rise_right, i - 1) + load(fields.rise_right, i)
        down = load(fields.rise_down, i - layout.width) + load(fields.rise_down, i)
        rise = 0.5 * sqrt(right * right + down * down)
        above = (load(fields.u, i) - rules.allee_threshold + 0.5 * rise) / (rise + _TINY)
        share = minimum(maximum(above, 0), 1)
        total += load(fields.counted, i) * share
        if by_cell:
            store(fields.area_sum, i, load(fields.area_sum, i) + share)
    return _sum(total)


@compiled()
def _sum(values: Any) -> float:
    total = 0.0
    for i in range(LANES):
        total += lane(values, i)
    return total
