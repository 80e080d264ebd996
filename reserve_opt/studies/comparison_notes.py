"""The method of a comparison, in words."""

import math

from reserve_opt.problems.base import DesignProblem
from reserve_opt.spaces import Subsets
from reserve_opt.studies.indicators import SIGNIFICANCE

_UNEQUAL_HELP = (
    "The algorithms get unequal help. de, cmaes and Optuna's search a few parameters, which for "
    "shapes is a small family; the others search all variables, from or round a near-critical "
    "first guess. Annealing rejects proposals on their cost alone, which is not counted."
)


def method_notes(
    problem: DesignProblem, budget: int, origin: str, seeds: int, count: int
) -> tuple[str, ...]:
    scale = (
        "Each objective is scaled so that the reference spans 0 to 1 or, where it has no extent, "
        "to shares of its value. The hypervolume's corner is at 1.1, and a run beyond it scores 0."
        if problem.n_obj > 1
        else "With one objective, IGD+ is the gap to it, as a share of its value."
    )
    notes = [
        f"Each run may use {budget:,} evaluations. Every design submitted counts, repeats too, and "
        "so does every gradient. An algorithm that converges may use fewer.",
        "All values are the search's own, and are not confirmed. For reserves they come from the "
        "screening grid. Solve the study for numbers about designs.",
        f"The reference is {origin}. {scale}",
        "The summary gives medians. A failed or infeasible run counts as the worst.",
        "IGD+ is tested seed by seed with Wilcoxon's signed-rank test, and Holm's correction, at "
        f"{SIGNIFICANCE:g}. The effect size is the rank-biserial correlation: 1 if the first wins "
        "every seed, and -1 if the second does.",
    ]
    if not isinstance(problem.space, Subsets):
        notes.insert(1, _UNEQUAL_HELP)
    if (pairs := math.comb(count, 2)) and seeds < (
        needed := math.ceil(math.log2(2 * pairs / SIGNIFICANCE))
    ):
        notes.append(f"With {seeds} seeds no difference can be shown: that takes {needed} or more.")
    return tuple(notes)
