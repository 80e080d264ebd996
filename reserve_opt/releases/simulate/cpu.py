"""The cpu back end: the two-sex equations on a ring, in single precision with SIMD vectors.

It is the method of lines of scheme.py: the explicit midpoint rule with a five-point stencil, on a
coarser grid as the *stages* go on. `near` and `far` are the stencil's weights for the cells one and
two away, and `lead` is the time from a step's start to its midpoint, about half the step.
A state has a row for each sex, in which a design's next cell lies `stride` further on. With a
stride of `LANES` each vector lane holds another design. With a stride of 1 the lanes hold
neighbouring cells of one design, which is faster for a few designs. The arithmetic is the same, and
so is the result. `f` and `m` are the female and male densities.
"""

from typing import Any

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.lanes import (
    LANES,
    aligned_zeros,
    lane,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from reserve_opt.backends.threads import spread
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.scheme import (
    STEPS_PER_CHECK,
    TAPS,
    ReleaseRules,
    ReleaseScheme,
    release_rules,
    release_scheme,
)
from reserve_opt.releases.simulate.verdict import new_records, observe

_HALO = 2 * LANES  # Ghost cells at each end of a row, which repeat the other end of the ring.
_FEWEST_TO_SHARE_LANES = 5  # Fewer designs would leave most lanes empty, so they run one by one.
_LEAST_DENSITY = 1e-10  # Keeps empty cells clear of subnormal numbers, which are often slow.

_State = tuple[Floats, Floats]


def run(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Floats:
    """Return a record for each release, with the columns of verdict.py."""
    scheme = release_scheme(model)
    rules = release_rules(model)
    records = new_records(len(females))
    stride = LANES if len(females) >= _FEWEST_TO_SHARE_LANES else 1
    # A row has a halo at each end, and a third halo's length as slack for rounding down to whole
    # vectors. Their number is made odd, so that the rows do not compete for the same cache sets.
    length = LANES * ((model.habitat_cells * stride + 3 * _HALO) // LANES | 1)

    def run_part(part: slice) -> None:
        rows = aligned_zeros(4, length)  # The females and males of the state, and of a spare one.
        _run_groups(females[part], males[part], scheme, rules, max_time, rows, records[part])

    spread(run_part, len(females), chunk=LANES, most=64)
    return records


# `_nrt=False` turns off Numba's reference counts, which would cost more than a coarse step.
# So nothing here may allocate.
@compiled(nogil=True, _nrt=False)
def _run_groups(
    females: Floats,
    males: Floats,
    scheme: ReleaseScheme,
    rules: ReleaseRules,
    max_time: float,
    rows: Floats,
    records: Floats,
) -> None:
    """Simulate the releases in groups of up to `LANES` that share vectors, or one by one."""
    state = (rows[0], rows[1])
    spare = (rows[2], rows[3])
    first = 0
    while first < len(females):
        stride = LANES if len(females) - first >= _FEWEST_TO_SHARE_LANES else 1
        group = slice(first, min(first + stride, len(females)))
        _fill(state[0], females[group], stride)
        _fill(state[1], males[group], stride)
        _run_to_verdict(state, spare, stride, scheme, rules, max_time, records[group])
        first += stride


@compiled()
def _fill(row: Floats, profiles: Floats, stride: int) -> None:
    for cell in range(profiles.shape[1]):
        at = _HALO + cell * stride
        store(row, at, splat(_LEAST_DENSITY))
        for design in range(len(profiles)):
            row[np.uintp(at + design)] = profiles[design, cell] + _LEAST_DENSITY


@compiled()
def _run_to_verdict(
    state: _State,
    spare: _State,
    stride: int,
    scheme: ReleaseScheme,
    rules: ReleaseRules,
    max_time: float,
    records: Floats,
) -> None:
    time = 0.0
    cells = scheme.cells[0]
    if _all_finished(state, cells, stride, rules, time, 0.0, records):
        return
    for stage in range(len(scheme.cells)):
        if scheme.cells[stage] != cells:
            new = slice(scheme.offset[stage], scheme.offset[stage] + scheme.cells[stage])
            _coarsen(state, spare, cells, stride, scheme.sources[new], scheme.weights[new])
            state, spare = spare, state
            cells = scheme.cells[stage]
        half = _coefficients(rules, scheme.lead[stage], scheme.near[stage], scheme.far[stage])
        full = _coefficients(rules, scheme.time_step[stage], scheme.near[stage], scheme.far[stage])
        interval = STEPS_PER_CHECK * scheme.time_step[stage]
        checks = 0
        while checks < scheme.checks[stage] or stage == len(scheme.cells) - 1:
            time = time + interval
            checks = checks + 1
            if time > max_time:
                return
            for _ in range(STEPS_PER_CHECK):
                _add_derivative(spare, state, state, cells * stride, stride, half)
                _add_derivative(state, state, spare, cells * stride, stride, full)
            if _all_finished(state, cells, stride, rules, time, interval, records):
                return


@compiled()
def _coefficients(rules: ReleaseRules, dt: float, near: float, far: float) -> Any:
    """Return each sex's factors of births, deaths and the two differences, for a step of `dt`."""
    theta = rules.sex_ratio
    return (
        _factors(dt * theta, dt * rules.female_mortality, dt * rules.female_diffusion, near, far),
        _factors(dt * (1 - theta), dt * rules.male_mortality, dt * rules.male_diffusion, near, far),
    )


@compiled()
def _factors(born: float, dead: float, diffusion: float, near: float, far: float) -> Any:
    return splat(born), splat(dead), splat(diffusion * near), splat(diffusion * far)


@compiled(inline="always")
def _add_derivative(
    out: _State, base: _State, state: _State, length: int, stride: int, coefficients: Any
) -> None:
    """Set `out` to `base` + dt × the time derivative at `state`. The `coefficients` hold dt."""
    _fill_halo(state[0], length, stride)
    _fill_halo(state[1], length, stride)
    for at in range(_HALO, _HALO + length, LANES):
        f = load(state[0], at)
        m = load(state[1], at)
        births = (1 - f - m) * (f * m)
        df = _change(state[0], at, stride, f, births, coefficients[0])
        dm = _change(state[1], at, stride, m, births, coefficients[1])
        store(out[0], at, load(base[0], at) + df)
        store(out[1], at, load(base[1], at) + dm)


@compiled()
def _fill_halo(row: Floats, length: int, stride: int) -> None:
    for i in range(0, 2 * stride, LANES):
        store(row, _HALO - LANES - i, load(row, _HALO + length - LANES - i))
        store(row, _HALO + length + i, load(row, _HALO + i))


@compiled()
def _change(row: Floats, at: int, stride: int, here: Any, births: Any, coefficients: Any) -> Any:
    """Return one sex's change in a vector of cells, by births, deaths and diffusion."""
    born, dead, near, far = coefficients
    near_difference = load(row, at - stride) + load(row, at + stride) - 2 * here
    far_difference = load(row, at - 2 * stride) + load(row, at + 2 * stride) - 2 * here
    return born * births - dead * here + far * far_difference + near * near_difference


@compiled()
def _coarsen(
    state: _State, out: _State, cells: int, stride: int, sources: Ints, weights: Floats
) -> None:
    """Put `state` on the next grid, in `out`, by Lagrange interpolation through `TAPS` points.

    With a stride of 1 only the first lane counts, and the next cell overwrites the others.
    """
    for cell in range(len(sources)):
        f = splat(0)
        m = splat(0)
        for tap in range(TAPS):
            source = sources[cell] + tap
            at = _HALO + (source if source < cells else source - cells) * stride
            f += weights[cell, tap] * load(state[0], at)
            m += weights[cell, tap] * load(state[1], at)
        store(out[0], _HALO + cell * stride, f)
        store(out[1], _HALO + cell * stride, m)


@compiled(error_model="numpy")
def _all_finished(
    state: _State,
    cells: int,
    stride: int,
    rules: ReleaseRules,
    time: float,
    interval: float,
    records: Floats,
) -> bool:
    """Pass each design's readings to `observe`, and return whether all the runs are over.

    A reading is a density over its threshold. A sex's `saddle` is its density at the unstable
    equilibrium (the Allee threshold), and `restored_density` is 90% of the stable total.
    """
    max_f = splat(0)
    max_m = splat(0)
    total = splat(0)
    min_f = splat(2)  # The minima start above any real density, which is a share of capacity.
    min_m = splat(2)
    min_total = splat(2)
    for cell in range(cells):
        f = load(state[0], _HALO + cell * stride)
        m = load(state[1], _HALO + cell * stride)
        max_f = maximum(max_f, f)
        max_m = maximum(max_m, m)
        min_f = minimum(min_f, f)
        min_m = minimum(min_m, m)
        min_total = minimum(min_total, f + m)
        total += f + m
    peak = maximum(max_f / rules.female_saddle, max_m / rules.male_saddle)
    floor = minimum(min_f / rules.female_saddle, min_m / rules.male_saddle)
    floor = minimum(floor, 2 * min_total)  # To persist, the total must also exceed ½ everywhere.
    mean = total / (cells * rules.restored_density)
    over = True
    for i in range(len(records)):
        over &= observe(records, i, time, interval, lane(peak, i), lane(floor, i), lane(mean, i))
    return over
