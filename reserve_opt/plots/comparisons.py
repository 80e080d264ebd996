"""The figures of a comparison: convergence curves, and mean ranks over several problems.

The ranks are drawn with Nemenyi's critical difference. `overlays.py` draws a comparison's fronts.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from reserve_opt.plots.style import (
    BLUE,
    GREY,
    label,
    legend_below,
    line_styles,
    panels,
    plain,
    shortened,
)

Row: TypeAlias = Mapping[str, Any]

_SPREAD = ("lower_quartile", "median", "upper_quartile")
_DISTANCES = ("igd_plus", "igd", "epsilon")
_SHORT_RANGE = 300  # A logarithmic axis is short if the ratio of its ends is less than this.


def curves_figure(
    problem: Row, summary: Sequence[Row], curves: Sequence[Row], indicator: str
) -> Figure:
    """Draw the indicator of each algorithm against evaluations and against seconds.

    The arguments are one problem's rows of a `Comparison`, and the name to show for its indicator.
    """
    figure, axes = panels(2, "median and quartiles over the seeds", (5.8, 4.6))
    way = "maximize" if problem["higher_is_better"] else "minimize"
    reached = [row["median"] for row in curves if math.isfinite(row["median"])]
    lines = {}
    for ax, axis in zip(axes, ("evaluations", "seconds"), strict=True):
        for name, style in zip((row["algorithm"] for row in summary), line_styles(), strict=False):
            rows = [row for row in curves if (row["algorithm"], row["axis"]) == (name, axis)]
            at, low, median, high = (np.array([row[k] for row in rows]) for k in ("at", *_SPREAD))
            (lines[plain(name)],) = ax.step(at, median, where="post", **style)
            ax.fill_between(
                at, low, high, step="post", color=style["color"], alpha=0.15, linewidth=0
            )
        ax.set(
            xscale="log" if reached else "linear",
            xlabel=axis,
            ylabel=label(problem["labels"], indicator, way),
        )
        ax.grid(alpha=0.25)
        if problem["indicator"] in _DISTANCES and reached and min(reached) > 0:
            ax.set_yscale("log")
        else:
            _zoom_on_the_end(ax, summary, problem)
        for scale in (ax.xaxis, ax.yaxis):
            _write_plain_numbers(scale)
    legend_below(figure, lines)
    return figure


def _write_plain_numbers(axis: Axis) -> None:
    """Label a short logarithmic axis at 1, 2 and 5, since Matplotlib's own labels would overlap."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < _SHORT_RANGE * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _zoom_on_the_end(ax: Axes, summary: Sequence[Row], problem: Row) -> None:
    """Fit the y axis to the final values, which poor first designs would squeeze into one line."""
    keys = ("lower_quartile", problem["indicator"], "upper_quartile")
    ends = [row[key] for row in summary for key in keys if math.isfinite(row[key])]
    if ends and (span := max(max(ends) - min(ends), 0.02 * abs(max(ends)))):
        below, above = (2, 0.15) if problem["higher_is_better"] else (0.15, 2)
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, min(ends) - below * span), min(high, max(ends) + above * span))


def ranks_figure(name: str, ranks: Sequence[Row], friedman: Row, indicator: str) -> Figure:
    """Draw each algorithm's mean rank, on a bar that is one critical difference long."""
    difference = friedman["critical_difference"]
    title = (
        f"{shortened(name)}: Friedman's p = {friedman['p']:.2g}\n"
        f"two algorithms differ if their bars do not overlap (critical difference {difference:.2f})"
    )
    count = len(ranks)
    figure, (ax,) = panels(1, title, (8, 1.6 + 0.45 * count))
    means = [row["mean_rank"] for row in ranks]
    ax.errorbar(means, range(count), xerr=difference / 2, fmt="o", color=BLUE, capsize=5)
    ax.axvline(means[0] + difference / 2, color=GREY, linestyle=":")
    ax.set_yticks(range(count), [plain(row["algorithm"]) for row in ranks])
    ax.set_xticks(range(1, count + 1))
    text = f"mean rank in {plain(indicator)}\nlower is better"
    ax.set(xlabel=text, ylim=(count - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.25)
    return figure
