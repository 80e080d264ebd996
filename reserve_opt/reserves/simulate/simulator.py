"""`simulate_reserves`, which runs the predator–prey equations round each of some reserves.

It checks the designs, builds a scheme, runs a back end, and turns its records into verdicts.
`SIMULATOR` gathers the back ends, the batch on which they must agree, and the workload by which
"auto" times them.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS, UNDECIDED, Outcome, statuses
from reserve_opt.errors import InputError
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.simulate import cpu, cuda, reference
from reserve_opt.reserves.simulate.scheme import (
    FINAL_PEAK,
    RECORD_SIZE,
    RECOVERED_AREA,
    SPILLOVER,
    STEPS_PER_SAMPLE,
    ReserveScheme,
    reserve_scheme,
)
from reserve_opt.validation import Count, Number, Positive, checked, require_type

_FORMS = (
    "integers of shape (designs, units, 2), each a row and a column, "
    "or booleans of shape (designs, rows, columns)"
)
_CELLS_TO_FILL_A_PROCESSOR = 4096  # A rough figure for one multiprocessor of a GPU.
_TRIAL_STEP_FACTOR = 0.025  # All back ends take the same step, so only their arithmetic differs.


def _trial_scheme(cells: int, horizon: float) -> ReserveScheme:
    """The default model on a generated map of 64 units, with so many `cells` a unit."""
    landscape = Landscape.generate(seed=1)
    return reserve_scheme(PredatorPreyModel(), landscape, cells, horizon, _TRIAL_STEP_FACTOR)


def _trial_spillovers(backend: Backend, count: int) -> Floats:
    """Simulate random reserves on a coarse grid, over a short time."""
    protected = np.random.default_rng(1).random((count, 64)) < 0.1
    return backend.run(_trial_scheme(2, 5.0), protected)[:, SPILLOVER]


def _trial_values(backend: Backend, count: int) -> Floats:
    """Add a few steps on a fine grid, and with maps, since a GPU has other code for each."""
    protected = np.arange(64) % 9 == 0
    (fine,) = backend.run(_trial_scheme(12, 0.02), protected[None])
    (mapped,) = backend.run(replace(_trial_scheme(3, 0.05), by_unit=True), protected[None])
    prey_by_unit = mapped[RECORD_SIZE : RECORD_SIZE + 64][~protected]
    return np.r_[_trial_spillovers(backend, count), fine[[SPILLOVER, FINAL_PEAK]], prey_by_unit]


def _difference(one: Backend, other: Backend, count: int) -> float:
    return float(np.abs(_trial_values(one, count) / _trial_values(other, count) - 1).max())


def _workload(scheme: ReserveScheme, protected: Bools) -> Workload:
    def trial(indices: Ints, samples: int) -> tuple[ReserveScheme, Bools]:
        return scheme.shortened(samples), protected[indices]

    designs = _CELLS_TO_FILL_A_PROCESSOR / scheme.cells
    return Workload(
        kind=f"{scheme.cells} cells, {scheme.rules.steps} steps" + ", with maps" * scheme.by_unit,
        designs=len(protected),
        periods=scheme.rules.steps // STEPS_PER_SAMPLE,
        trial=trial,
        per_thread=1,
        per_processor=designs if cuda.uses_wide_kernel(scheme) else math.ceil(designs),
    )


_AGREEMENT = Agreement(
    quantity="spillover",
    tolerance=5e-3,
    trial=_trial_spillovers,
    difference=_difference,
    timed_designs={"reference": 4, "cpu": 512, "cuda": 8192},
)
SIMULATOR = Simulator("reserve", __name__, (reference, cpu, cuda), _AGREEMENT, _workload)


@dataclass(frozen=True, eq=False)
class ReserveOutcome(Outcome):
    """The result of `simulate_reserves`, which explains its fields."""

    spillover: Floats
    recovered_area: Floats
    cells_per_unit: int
    time_step: float


@checked
def simulate_reserves(
    model: PredatorPreyModel,
    landscape: Landscape,
    designs: ArrayLike,
    *,
    cells_per_unit: Count = 12,
    horizon: Positive = 30.0,
    backend: str = "auto",
    step_scale: Annotated[Number, Field(gt=0, le=2)] = 1.0,
) -> ReserveOutcome:
    """Simulate the prey and predators round each of some reserves, up to the horizon.

    Args:
        model: The prey and their predators.
        landscape: The map.
        designs: Integers of shape (designs, units, 2), each a row and a column, or booleans of
            shape (designs, rows, columns).
        cells_per_unit: The cells along a unit's side. The time grows with its fourth power. By
            default it is 12.
        horizon: The simulated time. By default it is 30.
        backend: "cpu", "cuda", "reference", or by default "auto", for a GPU where it is faster.
        step_scale: Multiplies the time step that is derived from the model. By default it is 1. Try
            0.5 to check that the step is short enough.

    Returns:
        An object with arrays that have one entry for each design. `spillover` is the mean density
        of prey outside the reserve, and `recovered_area` the share of the outside that is above the
        Allee threshold, both averaged over time. `margin` is the highest density at the horizon
        over that threshold, less 1. `persists` is where that is positive, and `status` says so as a
        `Status`.

    Raises:
        InputError: If a design is off the habitat, or the run would need too many cells or steps.

    Examples:
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape.generate(seed=3, rows=4, columns=5)
        >>> apart, together = [[1, 1], [2, 3]], [[1, 1], [1, 2]]
        >>> model = ro.PredatorPreyModel()
        >>> outcome = ro.simulate_reserves(model, landscape, [apart, together], cells_per_unit=3)
        >>> bool(outcome.spillover[0] > outcome.spillover[1])
        True
    """
    protected, landscape = checked_reserves(model, landscape, designs)
    engine = SIMULATOR.backend(backend)
    step_factor = usual_step_factor(engine.name) * step_scale
    scheme = reserve_scheme(model, landscape, cells_per_unit, horizon, step_factor)
    records = engine.run(scheme, protected)
    margin = persistence_margins(model, records)
    return ReserveOutcome(
        status=reserve_statuses(margin, records[:, SPILLOVER]),
        margin=margin,
        backend=engine.name,
        spillover=records[:, SPILLOVER],
        recovered_area=records[:, RECOVERED_AREA],
        cells_per_unit=cells_per_unit,
        time_step=scheme.rules.dt,
    )


def persistence_margins(model: PredatorPreyModel, records: Floats) -> Floats:
    """Return each run's margin. A record whose numbers failed becomes NaN, with a margin of 0."""
    failed = ~(np.isfinite(records) & (records >= 0))[:, :RECORD_SIZE].all(axis=1)
    records[failed] = np.nan
    return np.where(failed, 0, records[:, FINAL_PEAK] / model.allee_threshold - 1)


def usual_step_factor(backend: str) -> float:
    """A back end's time step, as a share of the model's shortest time scale."""
    return reference.STEP_FACTOR if backend == "reference" else cpu.STEP_FACTOR


def reserve_statuses(margin: Floats, spillover: Floats) -> Array:
    """A reserve is undecided only if the numbers failed, which leaves its spillover NaN."""
    verdicts = np.where(margin > 0, PERSISTS, EXTINCT)
    return statuses(np.where(np.isnan(spillover), UNDECIDED, verdicts))


def checked_reserves(
    model: PredatorPreyModel, landscape: Landscape, designs: ArrayLike
) -> tuple[Bools, Landscape]:
    """Check the inputs. Return each design as a row of booleans, and the cropped map of those."""
    require_type("model", model, PredatorPreyModel)
    require_type("landscape", landscape, Landscape)
    try:
        given = np.asarray(designs)
    except ValueError:
        raise InputError(
            f"designs must be {_FORMS}. Use booleans for designs of different sizes."
        ) from None
    if given.dtype == bool and given.shape[1:] == landscape.shape:
        protected = given
    elif given.size == 0 and given.ndim:
        protected = np.zeros((len(given), *landscape.shape), dtype=bool)
    elif given.dtype.kind in "iu" and given.ndim == 3 and given.shape[2] == 2:
        protected = _masks_of_units(given, landscape.shape)
    else:
        raise InputError(
            f"designs must be {_FORMS}, here {landscape.shape}; "
            f"not {given.dtype} of shape {given.shape}."
        )
    for design, row, column in np.argwhere(protected & ~landscape.habitat)[:1]:
        raise InputError(
            f"Design {design} protects [{row}, {column}], which has no data: "
            "choose units in the habitat."
        )
    part = landscape.cropped()
    rows = landscape.window.cut(protected).reshape(len(protected), part.prey.size)
    return np.array(rows, order="C"), part


def _masks_of_units(units: Array, shape: tuple[int, int]) -> Bools:
    for design, unit in np.argwhere(((units < 0) | (units >= shape)).any(axis=2))[:1]:
        raise InputError(
            f"Design {design} protects {units[design, unit].tolist()}, which is off the map: "
            f"rows run from 0 to {shape[0] - 1} and columns from 0 to {shape[1] - 1}."
        )
    protected = np.zeros((len(units), *shape), dtype=bool)
    protected[np.arange(len(units))[:, None], units[..., 0], units[..., 1]] = True
    for design in np.flatnonzero(protected.sum(axis=(1, 2)) < units.shape[1])[:1]:
        raise InputError(
            f"Design {design} names a unit twice, in {units[design].tolist()}: list each once."
        )
    return protected
