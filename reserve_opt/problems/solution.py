"""Designs as they are reported: confirmed, and in their natural signs and units."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from reserve_opt.arrays import Floats
from reserve_opt.problems.hooks import RESERVED_NAMES

# Told the name of a phase, the work done in it, and its total if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]


def no_progress(phase: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class Solution:
    """One design, with numbers from the final simulation, unless it is not `confirmed`.

    `measures` holds the quantities that were not optimized. `numerical_error` estimates how far
    a simulated quantity is from its value on an infinitely fine grid. For each unit of a reserve,
    `contributions` has the share of the spillover that would be lost without it.
    """

    objectives: dict[str, float]
    design: dict[str, Any]
    status: str
    margin: float
    measures: dict[str, float] = field(default_factory=dict)
    numerical_error: dict[str, float] = field(default_factory=dict)
    contributions: tuple[float, ...] = ()
    confirmed: bool = True


def profiles_of(solution: Solution) -> dict[str, list[float]]:
    """The parts of a design that are lists of real numbers, and too long for a row of a table."""
    return {
        key: value
        for key, value in solution.design.items()
        if isinstance(value, list) and value and isinstance(value[0], float)
    }


def design_columns(solution: Solution) -> dict[str, Any]:
    """The rest of a design, as cells. None of them takes the place of a number of the same name."""
    taken = {*solution.objectives, *solution.measures, *RESERVED_NAMES}
    profiles = profiles_of(solution)
    return {
        f"design_{key}" if key in taken else key: (
            json.dumps(value) if isinstance(value, list | dict) else value
        )
        for key, value in solution.design.items()
        if key not in profiles
    }


@dataclass(frozen=True)
class Confirmation:
    """The confirmed Pareto front or, if that is empty, the design that came nearest.

    `notes` say how the numbers were obtained, and `warnings` what to doubt. It is not
    `conclusive` if so many contenders failed that the rest were left untried.
    """

    front: tuple[Solution, ...]
    nearest_miss: Solution | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    conclusive: bool = True
    selection_frequency: Floats | None = field(default=None, repr=False, compare=False)

    @property
    def shown(self) -> tuple[Solution, ...]:
        """The front, or else the nearest miss."""
        return self.front or ((self.nearest_miss,) if self.nearest_miss else ())
