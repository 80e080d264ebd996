"""Everything that solving a problem found out."""

import functools
import math
import platform
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from reserve_opt.arrays import Floats
from reserve_opt.problems.solution import Solution

FORMAT = 1


@dataclass(frozen=True)
class Result:
    """The confirmed `front`, or the `nearest_miss` if it is empty, and how it was found.

    `convergence` holds the search's own values, which for a reserve are those of the screening
    grid. `coverage` is the share of all designs that an enumeration visited.
    """

    status: Literal["complete", "stopped-early", "infeasible"]
    front: tuple[Solution, ...]
    nearest_miss: Solution | None
    directions: dict[str, str]
    evaluations: int
    seconds: float
    seed: int
    backend: str
    coverage: float | None
    alpha_picks: dict[float, Solution]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    versions: dict[str, str] = field(repr=False)
    convergence: tuple[dict[str, float], ...] = field(repr=False)
    selection_frequency: Floats | None = field(default=None, repr=False, compare=False)
    directory: Path | None = None
    mlflow_run_id: str | None = None

    @property
    def shown(self) -> tuple[Solution, ...]:
        """The front, or else the nearest miss."""
        return self.front or ((self.nearest_miss,) if self.nearest_miss else ())

    def to_dict(self) -> dict[str, Any]:
        """Data for strict JSON, with null for a number that is not finite."""
        data = {"format": FORMAT, **asdict(self)}
        del data["convergence"], data["selection_frequency"]
        data["alpha_picks"] = [{"alpha": a, **pick} for a, pick in data["alpha_picks"].items()]
        return plain_data(data)


@functools.cache
def versions() -> dict[str, str]:
    """Of everything that a number depends on."""
    names = ("reserve-opt", "numpy", "scipy", "numba", "pymoo", "optuna", "moocore")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def plain_data(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
