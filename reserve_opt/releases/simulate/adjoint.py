"""The gradient of a release's margin by its starting densities, by the discrete adjoint method.

The steps of scheme.py are run forward in double precision and stored, and their transposes are then
run backward (reverse-mode differentiation). That gives the gradient of the reading that decided the
run (see verdict.py). Dividing that gradient by the reading's rate of change gives the shift of the
verdict in time, from which the margin follows (see margin.py). `y` is a state, shaped (2, cells).
"""

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.margin import calibration
from reserve_opt.releases.simulate.scheme import (
    STEPS_PER_CHECK,
    TAPS,
    ReleaseRules,
    ReleaseScheme,
    release_rules,
    release_scheme,
)

_TIE = 1e-6  # Readings this close count as equal, so a symmetric release has a symmetric gradient.


def margin_gradient(model: TwoSexModel, profiles: Floats, margin: float) -> Floats:
    """Return the derivative of the known `margin` by each of the `profiles`, shaped (2, cells)."""
    end, rate = calibration(model).exit_time(margin) if margin else (0, 0)
    if end <= 0:
        return np.zeros_like(profiles)
    scheme = release_scheme(model)
    stages = _stages_by_step(scheme, end)
    shift = _verdict_shift(np.array(profiles), scheme, release_rules(model), stages, margin > 0)
    return shift * rate * -np.expm1(-abs(margin))


def _stages_by_step(scheme: ReleaseScheme, end: float) -> Ints:
    """Return the stage of each time step, up to the time `end`."""
    counts = scheme.checks * STEPS_PER_CHECK
    counts[-1] = np.ceil(end / scheme.time_step[-1])
    stages = np.repeat(np.arange(len(counts)), counts)
    return stages[: np.searchsorted(np.cumsum(scheme.time_step[stages]), end) + 1]


@compiled(nogil=True, error_model="numpy")
def _verdict_shift(
    y: Floats, scheme: ReleaseScheme, rules: ReleaseRules, stages: Ints, persists: bool
) -> Floats:
    """Return how much sooner persistence comes, or later extinction, for each starting density."""
    history = []
    for stage in stages:
        if scheme.cells[stage] != y.shape[1]:
            y = _transfer(y, scheme, stage, scheme.cells[stage], False)
        midpoint = y + scheme.lead[stage] * _derivative(y, scheme, rules, stage)
        history.append((y, midpoint))
        y = y + scheme.time_step[stage] * _derivative(midpoint, scheme, rules, stage)
    adjoint = _reading_gradient(y, rules, persists)
    adjoint /= abs((adjoint * _derivative(y, scheme, rules, stages[-1])).sum())
    for step in range(len(stages) - 1, -1, -1):
        stage = stages[step]
        y, midpoint = history[step]
        at_midpoint = _derivative_adjoint(midpoint, adjoint, scheme, rules, stage)
        at_midpoint *= scheme.time_step[stage]
        at_start = _derivative_adjoint(y, at_midpoint, scheme, rules, stage)
        adjoint = adjoint + at_midpoint + scheme.lead[stage] * at_start
        if step and scheme.cells[stages[step - 1]] != scheme.cells[stage]:
            adjoint = _transfer(adjoint, scheme, stage, scheme.cells[stages[step - 1]], True)
    return adjoint


@compiled()
def _reading_gradient(y: Floats, rules: ReleaseRules, persists: bool) -> Floats:
    """Return the gradient of the floor if the run `persists`, else of the peak. Ties share it."""
    over_f = y[0] / rules.female_saddle
    over_m = y[1] / rules.male_saddle
    total = 2 * (y[0] + y[1])  # The total density over its threshold of ½.
    floor = min(over_f.min(), over_m.min(), total.min())
    level = floor if persists else max(over_f.max(), over_m.max())
    adjoint = np.zeros_like(y)
    for i in range(y.shape[1]):
        both = 2.0 * (persists and abs(total[i] - level) < _TIE)
        adjoint[0, i] = both + (abs(over_f[i] - level) < _TIE) / rules.female_saddle
        adjoint[1, i] = both + (abs(over_m[i] - level) < _TIE) / rules.male_saddle
    return adjoint


@compiled()
def _linear_terms(y: Floats, scheme: ReleaseScheme, rules: ReleaseRules, stage: int) -> Floats:
    """Return the diffusion and deaths in the time derivative. This operator is self-adjoint."""
    out = np.empty_like(y)
    cells = y.shape[1]
    diffusion = rules.female_diffusion, rules.male_diffusion
    mortality = rules.female_mortality, rules.male_mortality
    for sex in range(2):
        for i in range(cells):
            near_difference = y[sex, i - 1] + y[sex, i + 1 - cells] - 2 * y[sex, i]
            far_difference = y[sex, i - 2] + y[sex, i + 2 - cells] - 2 * y[sex, i]
            curvature = scheme.near[stage] * near_difference + scheme.far[stage] * far_difference
            out[sex, i] = diffusion[sex] * curvature - mortality[sex] * y[sex, i]
    return out


@compiled()
def _derivative(y: Floats, scheme: ReleaseScheme, rules: ReleaseRules, stage: int) -> Floats:
    out = _linear_terms(y, scheme, rules, stage)
    for i in range(y.shape[1]):
        births = (1 - y[0, i] - y[1, i]) * y[0, i] * y[1, i]
        out[0, i] += rules.sex_ratio * births
        out[1, i] += (1 - rules.sex_ratio) * births
    return out


@compiled()
def _derivative_adjoint(
    y: Floats, adjoint: Floats, scheme: ReleaseScheme, rules: ReleaseRules, stage: int
) -> Floats:
    out = _linear_terms(adjoint, scheme, rules, stage)
    for i in range(y.shape[1]):
        f = y[0, i]
        m = y[1, i]
        birth_adjoint = rules.sex_ratio * adjoint[0, i] + (1 - rules.sex_ratio) * adjoint[1, i]
        out[0, i] += birth_adjoint * m * (1 - 2 * f - m)
        out[1, i] += birth_adjoint * f * (1 - f - 2 * m)
    return out


@compiled()
def _transfer(y: Floats, scheme: ReleaseScheme, stage: int, cells: int, transpose: bool) -> Floats:
    """Interpolate onto the stage's grid or, with `transpose`, scatter back from it."""
    out = np.zeros((2, cells))
    fine = cells if transpose else y.shape[1]
    for cell in range(scheme.cells[stage]):
        row = scheme.offset[stage] + cell
        for tap in range(TAPS):
            source = (scheme.sources[row] + tap) % fine
            to, origin = (source, cell) if transpose else (cell, source)
            for sex in range(2):
                out[sex, to] += scheme.weights[row, tap] * y[sex, origin]
    return out
