"""Turns the runs on one problem into the tables: runs, summary, tests, curves and fronts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.pareto import quartiles
from reserve_opt.problems.any_problem import signs_of
from reserve_opt.results.comparisons import front_columns
from reserve_opt.results.records import Row
from reserve_opt.studies.compare.indicators import Indicators
from reserve_opt.studies.compare.runs import Run
from reserve_opt.studies.compare.statistics import paired_tests, ranks_of

_CURVE_POINTS = 80  # They are evenly spaced on a logarithmic axis.


class ProblemTables:
    """The curves, the ranks and the tests all rest on `indicator`, which is a column of `runs`.

    With one objective, that objective takes the place of the hypervolume.
    """

    def __init__(
        self,
        name: str,
        directions: Mapping[str, str],
        runs: Sequence[Run],
        reference: Floats,
        indicator: str,
    ) -> None:
        self.name = name
        self._objectives = list(directions)
        self._signs = signs_of(directions)
        self._runs = runs
        self._indicators = Indicators(
            reference if len(reference) else np.zeros((1, len(directions)))
        )
        self._empty_front = np.empty((0, len(directions)))
        is_single = len(directions) == 1
        self._quality = f"best_{self._objectives[0]}" if is_single else "hypervolume"
        self.indicator = self._quality if indicator == "hypervolume" else indicator
        is_rising = not is_single or self._signs[0] < 0
        self.higher_is_better = bool(self.indicator == self._quality and is_rising)
        self.series = [
            [(shot.evaluations, self._value(self.indicator, shot.front)) for shot in run.snapshots]
            for run in runs
        ]
        self._rows = [self._row(run) for run in runs]
        self._places: dict[str, list[int]] = {}
        for place, run in enumerate(runs):
            self._places.setdefault(run.algorithm, []).append(place)
        # An algorithm that failed in every run is left out, so that it cannot sway the tests.
        self.ranked = list(dict.fromkeys(run.algorithm for run in runs if not run.error))

    @property
    def has_runs_without_volume(self) -> bool:
        return self.indicator == "hypervolume" and any(
            row["status"] == "feasible" and not row["hypervolume"] for row in self._rows
        )

    def runs(self) -> list[Row]:
        return self._rows

    def summary(self) -> Iterator[Row]:
        """Medians and quartiles count a failed or infeasible run as the worst."""
        for name, places in self._places.items():
            statuses = [self._rows[place]["status"] for place in places]
            low, median, high = quartiles(self._column(name, self.indicator)).tolist()
            yield {
                "algorithm": name,
                "runs": len(places),
                "failed": statuses.count("failed"),
                "feasible_share": statuses.count("feasible") / len(places),
                self.indicator: median,
                "lower_quartile": low,
                "upper_quartile": high,
                **{
                    key: self._median(name, key)
                    for key in (self._quality, "igd_plus", "evaluations", "seconds")
                },
                "indicator": self.indicator,
                "problem": self.name,
            }

    def tests(self) -> list[Row]:
        losses = {
            name: self._losses(self._column(name, self.indicator), self._column(name, "igd_plus"))
            for name in self.ranked
        }
        return [{**row, "problem": self.name} for row in paired_tests(losses)]

    def ranks(self) -> Floats:
        """Rank the algorithms in `ranked` by their medians, from 1 for the best."""
        medians, distances = (
            np.array([self._median(name, key) for name in self.ranked])
            for key in (self.indicator, "igd_plus")
        )
        return ranks_of(self._losses(medians, distances))

    def curves(self) -> Iterator[Row]:
        for axis in ("evaluations", "seconds"):
            reached = [getattr(shot, axis) for run in self._runs for shot in run.snapshots]
            if reached:
                grid = np.geomspace(min(reached), max(reached), _CURVE_POINTS)
                yield from self._curves(axis, grid)

    def fronts(self) -> Iterator[Row]:
        columns = front_columns(self._objectives)
        for run in self._runs:
            labels = {"problem": self.name, "algorithm": run.algorithm, "seed": run.seed}
            for values in (self._front(run) * self._signs).tolist():
                yield labels | dict(zip(columns, values, strict=True))

    def _losses(self, values: Floats, distances: Floats) -> Floats:
        """Make lower better. Fronts with no hypervolume come last, ordered by their `distances`."""
        if self.indicator == "hypervolume":
            return np.where(values > 0, -values, distances)
        return -values if self.higher_is_better else values

    def _column(self, algorithm: str, key: str) -> Floats:
        return np.array([self._rows[place][key] for place in self._places[algorithm]], dtype=float)

    def _median(self, algorithm: str, key: str) -> float:
        return float(quartiles(self._column(algorithm, key))[1])

    def _curves(self, axis: str, grid: Floats) -> Iterator[Row]:
        for name, places in self._places.items():
            spread = quartiles(np.array([self._so_far(place, axis, grid) for place in places]))
            for at, (low, median, high) in zip(grid.tolist(), spread.T.tolist(), strict=True):
                yield {
                    "algorithm": name,
                    "axis": axis,
                    "at": at,
                    "lower_quartile": low,
                    "median": median,
                    "upper_quartile": high,
                    "problem": self.name,
                }

    def _so_far(self, place: int, axis: str, grid: Floats) -> Floats:
        before = self._value(self.indicator, self._empty_front)
        values = np.array([before, *(value for _, value in self.series[place])])
        moments = [getattr(snapshot, axis) for snapshot in self._runs[place].snapshots]
        return values[np.searchsorted(moments, grid, "right")]

    def _front(self, run: Run) -> Floats:
        return run.snapshots[-1].front if run.snapshots else self._empty_front

    def _value(self, indicator: str, F: Floats) -> float:
        if indicator.startswith("best_"):
            return float(F.min(initial=np.inf) * self._signs[0])
        return self._indicators.measure(indicator, F)

    def _row(self, run: Run) -> Row:
        F = self._front(run)
        best = (F.min(axis=0, initial=np.inf) * self._signs).tolist()
        return {
            "algorithm": run.algorithm,
            "seed": run.seed,
            "status": "failed" if run.error else "feasible" if len(F) else "infeasible",
            "evaluations": run.evaluations,
            "seconds": run.seconds,
            **{f"best_{n}": value for n, value in zip(self._objectives, best, strict=True)},
            **{key: self._value(key, F) for key in (self._quality, "igd_plus", self.indicator)},
            "error": run.error or "",
            "problem": self.name,
        }
