"""Time series of prey and predators, with or without a reserve, from the reference back end."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from reserve_opt.arrays import Floats
from reserve_opt.backends.threads import spread
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.simulate import reference
from reserve_opt.reserves.simulate.scheme import reserve_scheme
from reserve_opt.reserves.simulate.simulator import checked_reserves
from reserve_opt.validation import Count, Number, Positive, checked


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """Densities of shape (designs, times), which are NaN if the numbers failed.

    `prey` and `predators` are means over the whole habitat. The time average of `prey_outside`
    is the reserve's spillover, and the reserve persists while `peak_prey` is above the threshold.
    """

    times: Floats
    prey: Floats
    predators: Floats
    prey_outside: Floats
    peak_prey: Floats
    cells_per_unit: int
    time_step: float


@checked
def time_course(
    model: PredatorPreyModel,
    landscape: Landscape,
    designs: ArrayLike,
    *,
    cells_per_unit: Count = 12,
    horizon: Positive = 30.0,
    intervals: Annotated[Count, Field(le=100_000)] = 100,
    step_scale: Annotated[Number, Field(gt=0, le=2)] = 1.0,
) -> TimeCourse:
    """Follow prey and predators over time, with or without a reserve, on the reference back end.

    Args:
        model: The prey and their predators.
        landscape: The map.
        designs: Reserves, as `simulate_reserves` takes them. `[[]]` is one run without a reserve.
        cells_per_unit: The cells along a unit's side. By default it is 12.
        horizon: The simulated time. By default it is 30.
        intervals: The number of equal steps between readings. By default it is 100.
        step_scale: Multiplies the time step that is derived from the model. By default it is 1.

    Returns:
        The `times`, and densities of shape (designs, times): the means `prey`, `predators` and
        `prey_outside`, and `peak_prey`. They are NaN if the numbers failed.

    Raises:
        InputError: If a design is off the habitat, or the run would need too many cells or steps.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import reserves
        >>> landscape = ro.Landscape.generate(seed=3, rows=4, columns=5)
        >>> model = ro.PredatorPreyModel()
        >>> course = reserves.time_course(model, landscape, [[]], cells_per_unit=2, intervals=10)
        >>> course.prey.shape, bool(course.prey[0, -1] < course.prey[0, 0])
        ((1, 11), True)
    """
    protected, landscape = checked_reserves(model, landscape, designs)
    step_factor = reference.STEP_FACTOR * step_scale
    reserve_scheme(model, landscape, cells_per_unit, horizon, step_factor)  # Refuses endless runs.
    scheme = reserve_scheme(model, landscape, cells_per_unit, horizon / intervals, step_factor)
    readings = np.empty((len(protected), intervals + 1, 4))
    unit = scheme.grid.unit[1:-1, 1:-1]
    habitat = unit >= 0

    def run_one(part: slice) -> None:
        reserve = protected[part.start]
        outside = habitat & ~reserve[unit]
        stages = reference.stages(scheme, reserve)
        for reading, (_, u, v) in zip(readings[part.start], stages, strict=False):
            prey_outside = u[outside].sum() / max(outside.sum(), 1)
            reading[:] = u[habitat].mean(), v[habitat].mean(), prey_outside, u.max()

    spread(run_one, len(protected))
    readings[~(np.isfinite(readings) & (readings >= 0)).all(axis=(1, 2))] = np.nan
    prey, predators, outside, peak = np.moveaxis(readings, 2, 0)
    times = np.linspace(0, horizon, intervals + 1)
    return TimeCourse(times, prey, predators, outside, peak, cells_per_unit, scheme.rules.dt)
