"""What `Reintroduction` asks of a population model. It never tests which one it has.

A model must bring its `Sites`, a `Judge` of its plans, the site for the rule of thumb and a reader
of plans. All else has a default. A stochastic model needs no judge of its own: it gives a function
that simulates replicates to `chances.ChanceJudge`.

`continuous/models.py` has the two built-in models, and tests/reintroductions/toy_model.py a small
example. To add a model, enter it in `Reintroduction.POPULATION_MODELS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.backends.choice import Simulator
from reserve_opt.pareto import Archive
from reserve_opt.problems.memory import Memory
from reserve_opt.problems.siting import Replication, Siting
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.reintroductions.plans import GivenPlan, Sites
from reserve_opt.spaces.allocations import Allocation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Judge(ABC):
    """Scores batches of plans for a search, and chooses and confirms those that are reported.

    The defaults suit a deterministic model.
    """

    # The values of a solution that the figures read.
    DRAWN_VALUES: ClassVar[frozenset[str]] = frozenset({"cost"})

    @abstractmethod
    def score(self, plans: Floats) -> tuple[dict[str, Floats], Floats]:
        """Return the simulated objectives by name, and how far each plan falls short of success."""

    @abstractmethod
    def confirm(self, plans: Floats, progress: Progress) -> tuple[list[Solution], list[str]]:
        """Choose among a search's best plans. Return at least one solution, and some notes."""

    @abstractmethod
    def confirm_in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        """Do as `confirm` does within seconds, and mark the solutions as unconfirmed."""

    @abstractmethod
    def least_multiple(self, pair: Allocation) -> Array:
        """Return the variables of the least multiple of a pair that succeeds, or of the largest."""

    @abstractmethod
    def seconds(self) -> float:
        """Forecast roughly how long `confirm` takes on one core."""

    def replication(self) -> Replication | None:
        """Tell a search how to simulate replicates, if success is a matter of chance."""
        return None

    def with_seed(self, seed: int) -> Self:
        """Return a judge with the random numbers of this seed."""
        return self

    def for_choice(self) -> Self:
        """Return a quicker judge whose random numbers are not those of the reported values."""
        return self

    def new_archive(self, objectives: int) -> Archive | None:
        """Return an archive for a search, if `confirm` needs more than the usual one keeps."""
        return None

    def are_distinct(self, one: Solution, other: Solution) -> bool | None:
        """Test whether two plans differ by more than sampling error. None means there is none."""
        return None

    def notes_on_dropped(self, count: int) -> Iterable[str]:
        """Explain why so many of the solutions of `confirm` were left out of the front."""
        return ()

    def notes_on_front(self, front: Sequence[Solution]) -> Iterable[str]:
        return ()


class ErrorCheck(Protocol):
    """Estimates the numerical errors of reported plans, such as by a finer grid."""

    def run(
        self, shown: Sequence[Solution], plans: Floats, points: Floats | None, progress: Progress
    ) -> tuple[list[Solution], list[str], list[str]]:
        """Return the solutions with their errors, and notes and warnings.

        `plans` is the batch of the solutions. For a `GivenPlan`, `points` is a batch of its own.
        """

    def seconds(self) -> float:
        """Forecast roughly how long one plan takes on one core."""


class PopulationModel(ABC):
    """A species in its habitat, under the settings of one study.

    Attributes:
        sites: The places for release, with the space of plans.
        judge: Scores and confirms those plans.
        memory: All the judge's simulations pass through it, so that a study can save them.
        simulator: The one whose back ends the study's `backend` chooses among, if there is one.
        RULE: The rule of thumb, in words.
        PLACE_KEYS: Those by which its designs name a place.
        IS_ITS_OWN_GUIDE: Whether a guide's least plan is also the model's, and not only a guess.
    """

    sites: Sites
    judge: Judge
    memory: Memory
    simulator: Simulator | None = None
    RULE: ClassVar[str] = "half females and half males at the richest allowed site"
    PLACE_KEYS: ClassVar[Sequence[str]] = ("site",)
    IS_ITS_OWN_GUIDE: ClassVar[bool] = False

    @classmethod
    def for_study(cls, *inputs: Any) -> "PopulationModel":
        """Make the model of a species, a habitat, an ensemble and the `Settings`."""
        return cls(*inputs)

    @abstractmethod
    def richest_site(self, is_affordable: Bools) -> int:
        """Return the site that the rule of thumb takes, of those that are marked."""

    @abstractmethod
    def read_plan(self, path: Path, layer: str | None, crs: str | None) -> GivenPlan:
        """Read a plan that was made elsewhere. `layer` and `crs` are for the points of a GIS."""

    def siting(self, plain: Siting) -> Siting:
        """Add what helps a search: a smooth guide, the sites' suitability, their components."""
        return plain

    def error_check(self) -> ErrorCheck | None:
        return None

    # ---- What a user is told. `Reintroduction` passes on the hooks that have the same names.

    def describe_inputs(self) -> Mapping[str, str]:
        return {}

    def early_cautions(self) -> list[str]:
        return []

    def cautions(self) -> list[str]:
        return self.early_cautions()

    def notes_on_inputs(self) -> list[str]:
        return []

    def remarks_on(self, front: Sequence[Solution]) -> tuple[list[str], list[str]]:
        """Return notes and warnings, such as where a plan exploits what the model leaves out."""
        return [], []

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        return {}

    def write_files(self, folder: Path, found: Confirmation) -> None:  # noqa: B027
        """Write plans, tables and maps. By default there are none but those of every study."""

    def report_seconds(self) -> float:
        """Forecast roughly how long the figures and files simulate, on one core."""
        return 0.0
