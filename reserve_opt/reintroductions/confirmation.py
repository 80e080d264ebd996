"""From a search's contenders to what is reported: chosen, checked on finer cells, and explained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.reintroductions import limits
from reserve_opt.reintroductions.chances import ChanceJudge
from reserve_opt.reintroductions.continuous.expected import ExpectedJudge
from reserve_opt.reintroductions.continuous.grid_errors import ChanceErrors, ExpectedErrors
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.warnings import edge_notes, stocking_doubts

_USUAL_FRONT = 15


@dataclass(frozen=True, eq=False)
class Confirmer:
    """Without `errors`, no plan is checked on finer cells. `front_of` drops dominated solutions."""

    judge: ExpectedJudge | ChanceJudge
    errors: ExpectedErrors | ChanceErrors | None
    members: Sequence[Dynamics]
    min_chance: float | None
    front_of: Callable[[Sequence[Solution]], tuple[Solution, ...]]

    def of_search(self, plans: Floats, progress: Progress) -> Confirmation:
        found = self._concluded(*self.judge.confirmed(plans, progress), progress)
        return self._with_remedy(found)

    def in_haste(self, plans: Floats) -> Confirmation:
        solutions, notes = self.judge.in_haste(plans)
        return self._explained(self._shown(solutions), notes, [])

    def of_plan(
        self, plan: Floats, progress: Progress, points: Floats | None = None
    ) -> Confirmation:
        """`points` has the row and the column of each release, on the raster's own cells."""
        solutions, notes = self.judge.confirmed(plan[None], progress)
        return self._concluded(solutions, notes, progress, plan[None], points)

    def seconds(self) -> float:
        """Roughly, on one core, for a search's plans and the rule of thumb."""
        plans = 2 if len(self.judge.terms.objectives) == 1 else _USUAL_FRONT
        return self.judge.seconds() + (plans * self.errors.seconds() if self.errors else 0)

    def _concluded(
        self,
        solutions: Sequence[Solution],
        notes: list[str],
        progress: Progress,
        plans: Floats | None = None,
        points: Floats | None = None,
    ) -> Confirmation:
        shown = self._shown(solutions)
        if isinstance(self.judge, ChanceJudge) and (dropped := len(solutions) - len(shown)):
            notes.append(
                f"Those replicates showed {dropped} of the chosen plans to fail, or to be no "
                "better than another. These are left out, and none took their place."
            )
        if not self.errors:
            return self._explained(shown, notes, [])
        progress("Checking on finer cells", 0, None)
        terms = self.judge.terms
        if plans is None:
            plans = np.array([terms.padded(terms.plan_of(each)) for each in shown])
        shown = self.errors.added(shown, plans, None if points is None else points[None])
        return self._explained(
            shown, [*notes, self.errors.note(shown)], [*self.errors.warnings(shown)]
        )

    def _shown(self, solutions: Sequence[Solution]) -> list[Solution]:
        """The front or, if all fail, the nearest miss. Of plans that tie, one is enough."""
        if not (front := self.front_of([each for each in solutions if each.margin >= 0])):
            return [max(solutions, key=lambda each: each.margin)]
        values = np.array([list(each.objectives.values()) for each in front])
        return [front[row] for row in first_occurrences(values)]

    def _explained(
        self, shown: list[Solution], notes: list[str], doubts: list[str]
    ) -> Confirmation:
        judge = self.judge
        if shown[0].margin < 0:
            return Confirmation((), shown[0], tuple(notes), tuple(doubts))
        if isinstance(judge, ChanceJudge) and shown[0].confirmed:
            notes = [*notes, *judge.likenesses(shown)]
        notes = [*notes, *edge_notes(shown, judge.terms, self.members[0].species)]
        doubts = [*doubts, *stocking_doubts(shown, judge.terms, self.members)]
        return Confirmation(tuple(shown), notes=tuple(notes), warnings=tuple(doubts))

    def _with_remedy(self, found: Confirmation) -> Confirmation:
        if not (miss := found.nearest_miss):
            return found
        terms = self.judge.terms
        if self.min_chance and miss.measures["chance_high"] >= self.min_chance:
            remedy = (
                "The nearest miss may well have the chance that was asked for. Raise replicates to "
                "tell, or evaluate it with an animal more."
            )
        else:
            remedy = limits.remedy(terms, terms.plan_of(miss), self.min_chance)
        return replace(found, notes=(*found.notes, remedy))
