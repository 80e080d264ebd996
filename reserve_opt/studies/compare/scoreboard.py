"""Turns the runs of a comparison into its tables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from reserve_opt.arrays import Floats, State
from reserve_opt.problems.base import DesignProblem
from reserve_opt.results.records import Row
from reserve_opt.studies.compare.indicators import SIGNIFICANCE, Scale, paired_tests, quartiles
from reserve_opt.studies.recorder import Snapshot, packed, unpacked

_CURVE_POINTS = 80

_UNEQUAL_HELP = (
    "The algorithms get unequal help. de, cmaes and Optuna's search a few parameters, which for "
    "shapes is a small family; the others search all variables, from or round a near-critical "
    "first guess. Annealing rejects proposals on their objectives alone, which is not counted."
)


@dataclass(frozen=True)
class Run:
    """One algorithm on one seed. A run that raised has an `error` and no snapshots."""

    algorithm: str
    seed: int
    seconds: float
    backend: str
    evaluations: int = 0
    snapshots: Sequence[Snapshot] = field(default=(), repr=False)
    error: str | None = None

    def state(self) -> State:
        return {**vars(self), "snapshots": packed(self.snapshots)}

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(**{**state, "snapshots": unpacked(state["snapshots"])})


class Scoreboard:
    """The indicator of the curves is the hypervolume or, with one objective, that objective."""

    def __init__(self, problem: DesignProblem, runs: Sequence[Run], reference: Floats) -> None:
        self._problem = problem
        self._runs = runs
        self._scale = Scale(reference if len(reference) else np.zeros((1, problem.n_obj)))
        self._nothing = np.empty((0, problem.n_obj))
        self._by_algorithm = {
            name: [run for run in runs if run.algorithm == name]
            for name in dict.fromkeys(run.algorithm for run in runs)
        }
        single = problem.n_obj == 1
        self.indicator = f"best_{problem.objectives[0]}" if single else "hypervolume"
        self.higher_is_better = not single or problem.signs[0] < 0

    def runs(self) -> tuple[Row, ...]:
        return tuple(map(self._row, self._runs))

    def summary(self) -> tuple[Row, ...]:
        """Medians and quartiles count a failed or infeasible run as the worst."""
        rows = []
        for name, runs in self._by_algorithm.items():
            table = [self._row(run) for run in runs]
            row: Row = {"algorithm": name, "runs": len(runs)}
            row["failed"] = sum(run.error is not None for run in runs)
            row["feasible_share"] = sum(bool(run.snapshots) for run in runs) / len(runs)
            low, median, high = quartiles(np.array([each[self.indicator] for each in table]))
            row |= {self.indicator: median, "lower_quartile": low, "upper_quartile": high}
            for key in ("igd_plus", "evaluations", "seconds"):
                row[key] = quartiles(np.array([each[key] for each in table], dtype=float))[1]
            rows.append({k: float(v) if isinstance(v, np.floating) else v for k, v in row.items()})
        return tuple(rows)

    def tests(self) -> tuple[Row, ...]:
        """On IGD+, which unlike the hypervolume still tells apart runs far from the front."""
        losses = {
            name: np.array([self._scale.igd_plus(self.front(run)) for run in runs])
            for name, runs in self._by_algorithm.items()
        }
        return tuple(paired_tests(losses))

    def series(self, run: Run) -> list[tuple[int, float]]:
        return [(shot.evaluations, self._value(shot.front)) for shot in run.snapshots]

    def curves(self) -> tuple[Row, ...]:
        return (*self._curves("evaluations"), *self._curves("seconds"))

    def _curves(self, axis: str) -> Iterator[Row]:
        reached = [getattr(shot, axis) for run in self._runs for shot in run.snapshots]
        if not reached:
            return
        grid = np.geomspace(min(reached), max(reached), _CURVE_POINTS)
        for name, runs in self._by_algorithm.items():
            spread = quartiles(np.array([self._best_so_far(run, axis, grid) for run in runs]))
            for at, (low, median, high) in zip(grid.tolist(), spread.T.tolist(), strict=True):
                place = {"algorithm": name, "axis": axis, "at": at}
                yield {**place, "lower_quartile": low, "median": median, "upper_quartile": high}

    def _best_so_far(self, run: Run, axis: str, grid: Floats) -> Floats:
        values = np.array([self._value(self._nothing), *(value for _, value in self.series(run))])
        return values[np.searchsorted([getattr(s, axis) for s in run.snapshots], grid, "right")]

    def front(self, run: Run) -> Floats:
        return run.snapshots[-1].front if run.snapshots else self._nothing

    def _value(self, F: Floats) -> float:
        if self._problem.n_obj > 1:
            return self._scale.hypervolume(F)
        return float(F.min(initial=np.inf) * self._problem.signs[0])

    def _row(self, run: Run) -> Row:
        F = self.front(run)
        best = (F.min(axis=0, initial=np.inf) * self._problem.signs).tolist()
        return {
            "algorithm": run.algorithm,
            "seed": run.seed,
            "status": "failed" if run.error else "feasible" if len(F) else "infeasible",
            "evaluations": run.evaluations,
            "seconds": run.seconds,
            **{f"best_{n}": value for n, value in zip(self._problem.objectives, best, strict=True)},
            self.indicator: self._value(F),
            "igd_plus": self._scale.igd_plus(F),
            "error": run.error or "",
        }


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
        "All values are the search's own, and are not confirmed. "
        f"{problem.SEARCH_NOTE}Solve the study for numbers about designs.",
        f"The reference is {origin}. {scale}",
        "The summary gives medians. A failed or infeasible run counts as the worst.",
        "IGD+ is tested seed by seed with Wilcoxon's signed-rank test, and Holm's correction, at "
        f"{SIGNIFICANCE:g}. The effect size is the rank-biserial correlation: 1 if the first wins "
        "every seed, and -1 if the second does.",
    ]
    if problem.space.count is None:
        notes.insert(1, _UNEQUAL_HELP)
    if (pairs := math.comb(count, 2)) and seeds < (
        needed := math.ceil(math.log2(2 * pairs / SIGNIFICANCE))
    ):
        notes.append(f"With {seeds} seeds no difference can be shown: that takes {needed} or more.")
    return tuple(notes)
