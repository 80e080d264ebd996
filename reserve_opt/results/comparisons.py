"""`Comparison`, the record that `compare` returns: its tables, its verdict and its figures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.results.records import Row
from reserve_opt.results.tables import frame_of, notebook_html
from reserve_opt.validation import choose

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

TableName = Literal["runs", "summary", "tests", "curves", "fronts", "ranks"]

SIGNIFICANCE = 0.05
# The openings of the notes that stand beside the verdict.
UNEQUAL_HELP = "The algorithms get unequal help."
NOT_RANKED = "Neither ranked nor tested:"
NOT_RANKED_OVERALL = "Left out of the mean ranks:"

_INDICATOR_NAMES = {"igd_plus": "IGD+", "igd": "IGD", "epsilon": "the additive epsilon"}
_RUN_COLUMNS = ("problem", "algorithm", "seed")


@dataclass(frozen=True)
class Comparison:
    """Several algorithms on several seeds of one problem or more, as `compare` gives it.

    Each table is a tuple of rows, and each row a dictionary, as in the CSV file of the same name.
    Every row names its `problem`. A notebook shows the summary.

    Attributes:
        name: The problem's name, or the number of problems.
        backend: The simulator's back end.
        indicator: The column of `runs` on which the curves, the ranks and the tests rest.
        higher_is_better: Which way that indicator goes.
        runs: A row for each problem, algorithm and seed.
        summary: A row for each problem and algorithm, with medians and quartiles over the seeds.
        tests: A row for each problem and pair of algorithms that ran, with Wilcoxon's test.
        notes: The method, in words.
        curves: The median and quartiles of the indicator, against evaluations and against seconds.
        reference_front: The front that runs on the first problem are measured against, in natural
            signs.
        interrupted: Whether it was stopped early. It then holds the seeds that every algorithm
            finished, and can be resumed.
        directory: The results folder.
        mlflow_run_id: The id of its parent run in MLflow, or None if it was not logged.
        problems: A row for each problem, with the `directions` and `labels` of its objectives, and
            its own `indicator` and `higher_is_better`.
        fronts: A row for each point of each run's front, with its objectives in natural signs.
        reference_fronts: The reference front of each problem, by its name.
        ranks: A row for each algorithm that ran on every problem, best first, with its `mean_rank`.
        friedman: For several problems, the `statistic` and `p` of Friedman's test, and Nemenyi's
            `critical_difference`. With two algorithms both are exact. For one problem it is None.

    Examples:
        >>> import reserve_opt as ro
        >>> comparison = ro.compare(
        ...     "problems/cluster-sizes.toml", ["ga", "de"], seeds=2, max_evaluations=90,
        ...     tracking=False,
        ... )
        >>> comparison.indicator, len(comparison.runs), len(comparison.tests)
        ('best_cost', 4, 1)
    """

    name: str
    backend: str
    indicator: str
    higher_is_better: bool
    runs: tuple[Row, ...]
    summary: tuple[Row, ...]
    tests: tuple[Row, ...]
    notes: tuple[str, ...]
    curves: tuple[Row, ...] = field(repr=False)
    reference_front: Floats = field(repr=False)
    interrupted: bool = False
    directory: Path | None = None
    mlflow_run_id: str | None = None
    problems: tuple[Row, ...] = field(default=(), repr=False)
    fronts: tuple[Row, ...] = field(default=(), repr=False)
    reference_fronts: dict[str, Floats] = field(default_factory=dict, repr=False)
    ranks: tuple[Row, ...] = ()
    friedman: dict[str, float] | None = None

    @property
    def leaders(self) -> list[str]:
        """The algorithms with the best mean rank. There are none if no run was feasible."""
        if not self.ranks or not any(row["feasible_share"] for row in self.summary):
            return []
        best = self.ranks[0]["mean_rank"]
        return [row["algorithm"] for row in self.ranks if row["mean_rank"] == best]

    @property
    def verdict(self) -> str:
        """Who leads, and whether the tests bear that out, in a sentence or two."""
        if not self.ranks and any(row["feasible_share"] for row in self.summary):
            return "No algorithm ran on every problem, so none is ranked."
        if not self.leaders:
            return "No run ended with a feasible design."
        leader = self.leaders[0]
        others = [row["algorithm"] for row in self.ranks[1:]]
        if not others:
            is_alone = all(row["algorithm"] == leader for row in self.summary)
            return f"Only {leader} was run." if is_alone else f"Only {leader} could be ranked."
        indicator = indicator_name(self.indicator)
        if len(self.leaders) > 1:
            return f"{' and '.join(self.leaders)} share the lead in {indicator}."
        lead = (
            f"{leader} has the best {'mean rank in' if self.friedman else 'median of'} {indicator}."
        )
        if not (beaten := [name for name in others if self._is_shown_worse(name, leader)]):
            return f"{lead} The tests do not show it to be better than any other."
        return f"{lead} The tests show it to be better than {', '.join(beaten)}."

    def to_frame(self, table: TableName = "runs") -> "pandas.DataFrame":
        """Give one of the tables as a pandas frame.

        Args:
            table: "runs", which is the default, "summary", "tests", "curves", "fronts" or "ranks".

        Returns:
            The rows and columns of that table's CSV file.
        """
        return frame_of(getattr(self, choose("table", table, get_args(TableName))))

    def figures(self) -> dict[str, "Figure"]:
        """Draw the figures of the report.

        Returns:
            The Matplotlib figures "fronts" and "curves". For several problems they are named like
            "problem-1/fronts", and "ranks" shows the critical difference.
        """
        # Matplotlib is slow to import, and reading a comparison does not need it.
        from reserve_opt.plots.comparisons import curves_figure, ranks_figure
        from reserve_opt.plots.overlays import overlay_figure
        from reserve_opt.plots.style import shortened

        figures = {}
        if self.friedman:
            indicator = indicator_name(self.indicator)
            figures["ranks"] = ranks_figure(self.name, self.ranks, self.friedman, indicator)
        problems = self.problems if self.runs else ()
        for problem, folder in zip(problems, problem_folders(len(problems)), strict=True):
            name = problem["problem"]
            groups, reference = self.fronts_by_algorithm(problem), self.reference_fronts[name]
            tables = self.shown("summary", name), self.shown("curves", name)
            fronts = overlay_figure(groups, problem["directions"], problem["labels"], reference)
            curves = curves_figure(problem, *tables, indicator_name(problem["indicator"]))
            for key, figure in (("fronts", fronts), ("curves", curves)):
                figure.suptitle(f"{shortened(name)}: {figure.get_suptitle()}")
                figures[str(PurePosixPath(folder, key))] = figure
        return figures

    def fronts_by_algorithm(self, problem: Row) -> dict[str, list[Floats]]:
        """Group the fronts of the runs on one of the `problems` by their algorithm."""
        groups: dict[str, list[Floats]] = {}
        for (algorithm, _), front in self.points(problem).items():
            groups.setdefault(algorithm, []).append(front)
        return groups

    def points(self, problem: Row) -> dict[tuple[str, int], Floats]:
        """The front of each run on one of the `problems`, by its algorithm and seed."""
        name = problem["problem"]
        columns = front_columns(problem["directions"])
        runs = (row for row in self.runs if row["problem"] == name)
        found: dict[tuple[str, int], list[list[float]]] = {
            (row["algorithm"], row["seed"]): [] for row in runs
        }
        for row in self.fronts:
            if row["problem"] == name:
                found[row["algorithm"], row["seed"]].append([row[key] for key in columns])
        return {run: np.reshape(values, (-1, len(columns))) for run, values in found.items()}

    def shown(self, table: TableName, problem: str) -> list[Row]:
        """One problem's rows, without the columns that say the same in all of them."""
        rows = [row for row in getattr(self, table) if row["problem"] == problem]
        return [{k: v for k, v in row.items() if k not in ("problem", "indicator")} for row in rows]

    def failures(self, problem: str) -> list[Row]:
        """List each error of each algorithm on a problem once, with the seeds on which it came."""
        seeds: dict[tuple[str, str], list[str]] = {}
        for row in self.shown("runs", problem):
            if row["error"]:
                seeds.setdefault((row["algorithm"], row["error"]), []).append(str(row["seed"]))
        return [
            {"algorithm": algorithm, "seeds": ", ".join(failed), "error": error}
            for (algorithm, error), failed in seeds.items()
        ]

    def _is_shown_worse(self, algorithm: str, leader: str) -> bool:
        if self.friedman:
            ranks = {row["algorithm"]: row["mean_rank"] for row in self.ranks}
            is_far = ranks[algorithm] - ranks[leader] > self.friedman["critical_difference"]
            return is_far and self.friedman["p"] < SIGNIFICANCE
        pairs = (row for row in self.tests if {row["first"], row["second"]} == {algorithm, leader})
        return any(row["verdict"] == f"{leader} is better" for row in pairs)

    def _repr_html_(self) -> str:
        rows = self.shown("summary", self.name) if len(self.problems) == 1 else self.ranks
        failed = sum(row["failed"] for row in self.summary)
        remarks = [f"{failed} runs failed. The column error of runs has the causes."] * bool(failed)
        return notebook_html(self.verdict, rows, [*remarks, *self.leading_notes])

    @property
    def urgent_notes(self) -> list[str]:
        """The notes that a reader must see even if they skip the method."""
        return [note for note in self.notes if "does not repeat" in note or "stopped early" in note]

    @property
    def leading_notes(self) -> list[str]:
        """The urgent notes, and those on unequal help or on algorithms that were not ranked."""
        marks = (UNEQUAL_HELP, NOT_RANKED, NOT_RANKED_OVERALL)
        return [*self.urgent_notes, *(n for n in self.notes if any(mark in n for mark in marks))]


def indicator_name(indicator: str) -> str:
    return _INDICATOR_NAMES.get(indicator, indicator.removeprefix("best_"))


def front_columns(objectives: Iterable[str]) -> list[str]:
    """Name the objectives' columns in `Comparison.fronts`, avoiding those that identify a run."""
    return [f"objective_{name}" if name in _RUN_COLUMNS else name for name in objectives]


def problem_folders(count: int) -> list[str]:
    """Return the folder of each problem's files, relative to the comparison's own."""
    return [""] if count == 1 else [f"problem-{number}" for number in range(1, count + 1)]
