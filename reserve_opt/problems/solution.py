"""The records of what a study reports: a `Solution` for each design, in a `Confirmation`.

Their numbers are in natural signs and units, and not in pymoo's. Each can be made a row of a table.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from reserve_opt.arrays import Floats

# Told the name of a phase, the work done in it, and its total if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]

# The tables of results have these columns of their own.
RESERVED_NAMES = ("design", "margin", "status", "confirmed", "point", "message")

_LONGEST_CELL = 131_000  # Readers of CSV refuse a longer one.


def no_progress(phase: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


def duration_text(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


@dataclass(frozen=True)
class Solution:
    """One design as it is reported, with its numbers in their natural signs and units.

    Attributes:
        objectives: The value of each objective that was optimized.
        design: The design in its question's own words.
        status: The verdict, such as "persists" or "extinct". For a question of your own it is
            "feasible" or "infeasible".
        margin: How far the design is from failing. It is negative where it fails.
        measures: The other quantities that the question knows, which were not optimized.
        numerical_error: For each simulated quantity that has one, an estimate of how far it is from
            its value on an infinitely fine grid.
        contributions: For each chosen unit of a map, the share of the benefit that would be lost
            without it. Other designs have none.
        confirmed: Whether the numbers come from the final simulation. That is False only in some
            studies that were interrupted, and where a subclass's `score` never calls its parent's.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> best = ro.solve(ro.ClusterSizes(model)).front[0]
        >>> list(best.objectives), list(best.measures), best.status
        (['cost'], ['females', 'males', 'restoration_time'], 'persists')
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
    """Return the design's lists of real numbers, which are too long for a row of a table."""
    return {
        key: value
        for key, value in solution.design.items()
        if isinstance(value, list) and value and isinstance(value[0], float)
    }


def _as_cell(value: list[Any] | dict[str, Any]) -> str:
    text = json.dumps(value)
    return text if len(text) <= _LONGEST_CELL else f"{len(value)} entries, in front.json"


def design_columns(solution: Solution) -> dict[str, Any]:
    """A design without its profiles, as cells of a row. A name that is taken gets a prefix."""
    taken = {*solution.objectives, *solution.measures, *RESERVED_NAMES}
    profiles = profiles_of(solution)
    return {
        f"design_{key}" if key in taken else key: (
            _as_cell(value) if isinstance(value, list | dict) else value
        )
        for key, value in solution.design.items()
        if key not in profiles
    }


def solution_row(solution: Solution) -> dict[str, Any]:
    """A solution as one row of a table. Profiles are too long for that, and are left out."""
    return {
        **solution.objectives,
        **design_columns(solution),
        **solution.measures,
        **{f"{name}_error": error for name, error in solution.numerical_error.items()},
        "margin": solution.margin,
        **({} if solution.confirmed else {"confirmed": False}),
    }


def front_rows(front: Sequence[Solution]) -> list[dict[str, Any]]:
    return [{"design": n, **solution_row(each)} for n, each in enumerate(front, start=1)]


@dataclass(frozen=True)
class RuleOfThumb:
    """The best design that a simple rule gives, confirmed as the front was, and the gain over it.

    Attributes:
        name: The rule, in words.
        solution: Its design and numbers.
        objective: The objective in which the two are compared.
        gain: How much better the front's best is in that objective, as a share of the rule's value.
        exceeds_error: Whether the difference is larger than their two numerical errors together.

    Examples:
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape.generate(seed=3, rows=4, columns=5)
        >>> problem = ro.ReserveDesign(ro.PredatorPreyModel(), landscape, size=2, horizon=2)
        >>> rule = ro.solve(problem, ro.NSGA2(pop_size=20), max_evaluations=200).rule_of_thumb
        >>> rule.objective, rule.gain >= 0
        ('spillover', True)
    """

    name: str
    solution: Solution
    objective: str
    gain: float
    exceeds_error: bool


@dataclass(frozen=True)
class Confirmation:
    """What judging some designs with care found, as `problem.confirm` and `evaluate_plan` give it.

    Attributes:
        front: The feasible designs that no other dominates, in rising order of their objectives.
        nearest_miss: If there are none, the design that came nearest. Otherwise it is None.
        notes: How the numbers were obtained.
        warnings: What to doubt about them.
        conclusive: False if the best designs failed, and the next ones were left untried.
        selection_frequency: For a question on a map, the share of the near-best designs that hold
            each unit. Otherwise it is None.
        rule_of_thumb: The best simple design, if a study has compared the front with any.
        broken_limits: For a plan that was made elsewhere, a sentence for each limit of the study
            that it breaks. These are also among the `warnings`. It is None if the question did not
            check its limits apart from the plan's success.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> found = ro.ClusterSizes(model).confirm([[2.0, 2.0]])
        >>> found.front, found.nearest_miss.status
        ((), 'extinct')
    """

    front: tuple[Solution, ...]
    nearest_miss: Solution | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    conclusive: bool = True
    selection_frequency: Floats | None = field(default=None, repr=False, compare=False)
    rule_of_thumb: RuleOfThumb | None = None
    broken_limits: tuple[str, ...] | None = None

    @property
    def succeeds(self) -> bool:
        """Whether there is a front. A plan made elsewhere may succeed and yet break limits."""
        return bool(self.front)

    @property
    def keeps_limits(self) -> bool | None:
        """Whether the plan keeps the study's limits, such as its budget.

        If the question did not check them apart, a feasible design keeps them, and for any other
        this is None.
        """
        if self.broken_limits is None:
            return True if self.front else None
        return not self.broken_limits

    @property
    def shown(self) -> tuple[Solution, ...]:
        """The front, or else the nearest miss."""
        return self.front or ((self.nearest_miss,) if self.nearest_miss else ())


def with_solutions(found: Confirmation, change: Callable[[Solution], Solution]) -> Confirmation:
    """Apply a change to each solution: those of the front, the nearest miss and the rule's."""
    miss, rule = found.nearest_miss, found.rule_of_thumb
    return replace(
        found,
        front=tuple(map(change, found.front)),
        nearest_miss=miss and change(miss),
        rule_of_thumb=rule and replace(rule, solution=change(rule.solution)),
    )


def assessment_row(found: Confirmation) -> dict[str, Any]:
    """One plan that was made elsewhere, and its two verdicts, as a row of a table."""
    (row,) = front_rows(found.shown)
    verdicts = {
        "keeps_limits": found.keeps_limits,
        "succeeds": found.succeeds,
        "broken_limits": " ".join(found.broken_limits or ()),
    }
    return row | {name: value for name, value in verdicts.items() if name not in row}
