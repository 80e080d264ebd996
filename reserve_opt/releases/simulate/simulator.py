"""`simulate_release`, which runs releases on a ring until each persists or dies out.

It checks the input, runs a back end, and turns its records into margins. `SIMULATOR` gathers the
back ends, the batch on which they must agree, and the workload by which "auto" times them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.threads import spread
from reserve_opt.backends.verdicts import Outcome, statuses
from reserve_opt.errors import InputError
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate import cpu, cuda, reference
from reserve_opt.releases.simulate.margin import calibration, run_clusters
from reserve_opt.releases.simulate.scheme import check_resolution, default_max_time
from reserve_opt.releases.simulate.verdict import RESTORATION_TIME, VERDICT
from reserve_opt.validation import Positive, as_floats, checked, require_type

_PERIODS = 64  # A timing trial runs for a whole number of these parts of the time limit.
# The sexes differ in number and in diffusion, so a kernel that confuses them disagrees.
_TRIAL_MODEL = TwoSexModel(
    sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03, male_diffusion=1.5
)


def _trial_margins(backend: Backend, count: int) -> Floats:
    """Simulate clusters within 2% of the threshold, where a margin is a share of the cost."""
    model = _TRIAL_MODEL
    lengths = calibration(model).critical_length * np.linspace(0.98, 1.02, count)
    return calibration(model).margins(run_clusters(model, lengths, backend.run))


def _difference(one: Backend, other: Backend, count: int) -> float:
    return float(np.abs(_trial_margins(one, count) - _trial_margins(other, count)).max())


def _workload(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Workload:
    def trial(indices: Ints, periods: int) -> tuple[TwoSexModel, Floats, Floats, float]:
        return model, females[indices], males[indices], max_time * periods / _PERIODS

    kind = f"{model.habitat_cells} cells"
    return Workload(kind, len(females), _PERIODS, trial, per_thread=256, per_processor=32)


_AGREEMENT = Agreement(
    quantity="critical cost",
    tolerance=1e-3,
    trial=_trial_margins,
    difference=_difference,
    timed_designs={"reference": 4, "cpu": 512, "cuda": 8192},
)
SIMULATOR = Simulator("release", __name__, (reference, cpu, cuda), _AGREEMENT, _workload)


@dataclass(frozen=True, eq=False)
class ReleaseOutcome(Outcome):
    """The result of `simulate_release`, which explains its fields."""

    restoration_time: Floats


@checked
def simulate_release(
    model: TwoSexModel,
    females: ArrayLike,
    males: ArrayLike,
    *,
    backend: str = "auto",
    max_time: Positive | None = None,
) -> ReleaseOutcome:
    """Find out whether releases persist, by running each until its fate is certain.

    Args:
        model: The population and its habitat.
        females: Densities from 0 to 1, of shape (designs, habitat_cells) or (habitat_cells,).
        males: The same for the males.
        backend: "cpu", "cuda", "reference", or by default "auto", for a GPU where it is faster.
        max_time: The time after which a run is left undecided. By default it is 100 lifetimes, plus
            ample time for a front to go round the habitat.

    Returns:
        An object with arrays that have one entry for each design. `status` holds members of
        `Status`, and `persists` booleans. `margin` is positive where a release persists, and near 0
        it is about the share of animals to spare. `restoration_time` is when the habitat is 90%
        restored: it is infinite for a release that dies out, and NaN if time ran out.

    Raises:
        InputError: If a density or a shape is wrong, or the cells do not suit the model.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
        >>> profiles = model.cluster([5.7, 5.9], 0.4)
        >>> ro.simulate_release(model, females=profiles, males=profiles).persists.tolist()
        [False, True]
    """
    require_type("model", model, TwoSexModel)
    check_resolution(model)
    females = _checked_profiles("females", females, model)
    males = _checked_profiles("males", males, model)
    if len(females) != len(males):
        raise InputError(
            f"females has {len(females)} designs and males has {len(males)}: "
            "give one row of each for every design."
        )
    return run_releases(model, females, males, backend, max_time or default_max_time(model))


def run_releases(
    model: TwoSexModel, females: Floats, males: Floats, backend: str, max_time: float
) -> ReleaseOutcome:
    """Do as `simulate_release` does, without checking the input."""
    engine = SIMULATOR.backend(backend)
    females = np.ascontiguousarray(females)
    males = np.ascontiguousarray(males)
    records = engine.run(model, females, males, max_time)
    verdicts = records[:, VERDICT]
    return ReleaseOutcome(
        status=statuses(verdicts),
        margin=calibration(model).margins(records),
        backend=engine.name,
        restoration_time=np.where(verdicts == 0, np.nan, records[:, RESTORATION_TIME]),
    )


def _checked_profiles(name: str, values: ArrayLike, model: TwoSexModel) -> Floats:
    profiles = np.atleast_2d(as_floats(name, values))
    if profiles.shape[1:] != (model.habitat_cells,):
        raise InputError(
            f"{name} has the shape {np.shape(values)}: it must be "
            f"(designs, {model.habitat_cells}), one density for each cell of the habitat."
        )

    def check(part: slice) -> None:
        if _count_out_of_range(profiles[part].ravel()):
            design, cell = np.argwhere(~((profiles >= 0) & (profiles <= 1)))[0]
            raise InputError(
                f"{name}[{design}, {cell}] = {profiles[design, cell]:g} is not allowed: a density "
                "is a share of the habitat's capacity, so it must lie between 0 and 1."
            )

    spread(check, len(profiles), chunk=2048)
    return profiles


@compiled(nogil=True)
def _count_out_of_range(densities: Floats) -> int:
    count = 0
    for i in range(len(densities)):
        count += not (densities[i] >= 0) & (densities[i] <= 1)
    return count
