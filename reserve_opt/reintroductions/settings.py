"""The keys of a reintroduction's table [problem], in the form that the rest of the code uses.

They are the same for every population model.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from reserve_opt.errors import InputError
from reserve_opt.validation import NonNegative, Share

COSTS = ("cost", "females", "males")  # These objectives are minimized, and need no simulation.
BENEFITS = ("chance", "abundance")  # These are maximized.

# Below 2⁵³, so that a double counts the animals exactly.
Animals = Annotated[NonNegative, Field(le=1e15)]
Loss = Annotated[Share, Field(lt=1)]


@dataclass(frozen=True)
class Settings:
    """The other attributes are the arguments of `Reintroduction` that have the same names.

    Attributes:
        objectives: The built-in ones. Any that a subclass has added counts as "cost".
        seeks_front: Whether there are several objectives, with those of a subclass.
        times: The release times, in rising order.
        supply: The females and the males that can be had at each time. Each may be infinite.
        prices: Those of a female and of a male.
        budget: It is infinite if there is none.
    """

    objectives: tuple[str, ...]
    seeks_front: bool
    target: float
    horizon: float
    sites: int
    times: tuple[float, ...]
    supply: tuple[float, float]
    prices: tuple[float, float]
    loss: float
    budget: float
    min_chance: float | None
    replicates: int | None
    search_replicates: int
    combine: Literal["mean", "worst"]
    backend: str

    def check(self) -> None:
        """Refuse keys that contradict each other, and objectives that nothing holds back."""
        times = self.times
        if len(set(times)) < len(times) or max(times) >= self.horizon:
            raise InputError(
                f"release_times = {list(times)} is not allowed: each must be before horizon = "
                f"{self.horizon:g}, and come only once. They are years from the start."
            )
        if not self.costs and self.budget == max(self.supply) == float("inf"):
            raise InputError(
                f"objectives = {list(self.objectives)} would only ask for ever more animals. Set a "
                "budget, or max_females and max_males, or add cost to the objectives."
            )
        if "cost" in self.objectives and not any(self.prices):
            raise InputError(
                "female_price and male_price are both 0, so animals are free: set a price."
            )

    @property
    def costs(self) -> list[str]:
        return [name for name in self.objectives if name in COSTS]

    @property
    def benefits(self) -> list[str]:
        return [name for name in self.objectives if name in BENEFITS]

    @property
    def has_one_objective(self) -> bool:
        return len(self.objectives) == 1

    @property
    def usual_plans(self) -> int:
        """Roughly how many plans a study reports, with the rule of thumb. It serves forecasts."""
        return 2 if self.has_one_objective else 15

    @property
    def asks_for_chance(self) -> bool:
        return "chance" in self.objectives or self.min_chance is not None
