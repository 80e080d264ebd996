"""Draws the fronts of several searches on one set of axes.

A search with several seeds is summarized by its empirical attainment function (Fonseca and
Fleming, 1996): a line bounds what half of the seeds reached, and a band spans the quartiles.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reserve_opt.arrays import Floats
from reserve_opt.pareto import attainment, quartiles
from reserve_opt.plots.style import GREY, label, legend_below, line_styles, panels, plain
from reserve_opt.problems.any_problem import signs_of

# Maps each search's name to the front of each of its seeds, in natural signs. A front may be empty.
Groups: TypeAlias = Mapping[str, Sequence[Floats]]

_MARKERS = "os^vDPX<>"
_MOST_POINTS = 1500  # A larger front is thinned to this many.
_FEW_POINTS = 60  # Up to this many get larger markers.
_MOST_OBJECTIVES = 6  # They make fifteen panels.


def overlay_figure(
    groups: Groups,
    directions: Mapping[str, str],
    labels: Mapping[str, str],
    reference: Floats | None = None,
) -> Figure:
    """Draw a panel for each pair of objectives, with any `reference` front behind in grey."""
    texts = [label(labels, name, way) for name, way in directions.items()]
    has_seeds = any(len(fronts) > 1 for fronts in groups.values())
    if len(directions) == 1:
        return _strip_plot(groups, texts[0], signs_of(directions)[0], reference, has_seeds)
    pairs = list(itertools.combinations(range(min(len(directions), _MOST_OBJECTIVES)), 2))
    title = "fronts"
    if len(directions) > _MOST_OBJECTIVES:
        title += f" in the first {_MOST_OBJECTIVES} objectives"
    if has_seeds:
        title += "\nlines: what half of the seeds reached; bands: a quarter to three quarters"
    figure, axes = panels(len(pairs), title, (7.5, 5.8) if len(pairs) == 1 else (4.6, 4.2))
    styles = [
        {**line, "marker": marker}
        for _, line, marker in zip(groups, line_styles(), itertools.cycle(_MARKERS), strict=False)
    ]
    for ax, pair in zip(axes, map(list, pairs), strict=True):
        seen = [[front[:, pair] for front in fronts] for fronts in groups.values()]
        if reference is not None and len(reference):
            ax.plot(*_thinned(reference[:, pair]).T, ".", color="#bbbbbb", markersize=7, zorder=0)
        for fronts, style in zip(seen, styles, strict=True):
            _draw_points(ax, fronts, style)
        ax.set(xlabel=texts[pair[0]], ylabel=texts[pair[1]])
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # The bands run to the edge.
        ax.grid(alpha=0.25)
        for fronts, style in zip(seen, styles, strict=True):
            _draw_attainment(ax, fronts, signs_of(directions)[pair], style)
    entries = {
        _legend_text(name, fronts): Line2D([], [], markersize=4, **style)
        for (name, fronts), style in zip(groups.items(), styles, strict=True)
    }
    if reference is not None and len(reference):
        entries["reference front"] = Line2D([], [], color="#bbbbbb", marker="o", linestyle="")
    legend_below(figure, entries)
    return figure


def _legend_text(name: str, fronts: Sequence[Floats]) -> str:
    found = sum(len(front) > 0 for front in fronts)
    if found == len(fronts):
        return plain(name)
    return f"{plain(name)} ({f'{found} of {len(fronts)} seeds' if found else 'no front'})"


def _thinned(points: Floats) -> Floats:
    return points[:: -(-len(points) // _MOST_POINTS) or 1]


def _draw_points(ax: Axes, fronts: Sequence[Floats], style: Mapping[str, Any]) -> None:
    points = _thinned(np.unique(np.vstack(fronts), axis=0))
    ax.plot(
        *points.T,
        style["marker"],
        color=style["color"],
        markersize=4.5 if len(points) <= _FEW_POINTS else 2.5,
        markeredgewidth=0,
        alpha=0.9 if len(fronts) == 1 else 0.45,
    )


def _draw_attainment(
    ax: Axes, fronts: Sequence[Floats], signs: Floats, style: Mapping[str, Any]
) -> None:
    across, levels = attainment([front * signs for front in fronts])
    if not len(across):
        return
    # A level that too few seeds reached is infinite, and is drawn beyond the edge of the panel.
    limits = np.array([ax.get_xlim(), ax.get_ylim()]) * signs[:, None]
    beyond = limits.max(axis=1) + np.ptp(limits, axis=1)
    x = signs[0] * np.array([across[0], *across, beyond[0]])
    levels = np.column_stack([np.full(3, np.inf), levels, levels[:, -1]])
    low, median, high = signs[1] * np.minimum(levels, beyond[1])
    ax.fill_between(x, low, high, step="post", color=style["color"], alpha=0.15, linewidth=0)
    ax.step(
        x, median, where="post", color=style["color"], linestyle=style["linestyle"], linewidth=1.2
    )


def _strip_plot(
    groups: Groups, text: str, sign: float, reference: Floats | None, has_seeds: bool
) -> Figure:
    """Draw a row of dots for each search. With one objective, each front is a single value."""
    title = "the best of each run" + "\nbars: the median and quartiles over the seeds" * has_seeds
    figure, (ax,) = panels(1, title, (7.5, 1.6 + 0.45 * len(groups)))
    for place, (fronts, style) in enumerate(zip(groups.values(), line_styles(), strict=False)):
        losses = np.array([(sign * front).min(initial=np.inf) for front in fronts])
        spread = np.linspace(-0.2, 0.2, len(losses) + 2)[1:-1]
        plot = partial(ax.plot, color=style["color"])
        plot(sign * losses, place + spread, "o", markersize=4, alpha=0.7)
        if len(losses) > 1:
            low, median, high = sign * quartiles(losses)
            plot([low, high], [place] * 2, linewidth=14, alpha=0.2, solid_capstyle="butt")
            plot(median, place, "|", markersize=18, markeredgewidth=2)
    if reference is not None and len(reference):
        line = ax.axvline(reference[0, 0], color=GREY, linestyle=":")
        legend_below(figure, {"reference": line})
    names = [_legend_text(name, fronts) for name, fronts in groups.items()]
    ax.set_yticks(range(len(groups)), names)
    ax.set(xlabel=text, ylim=(len(groups) - 0.5, -0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=4)  # Without an offset, close values have long labels.
    ax.grid(axis="x", alpha=0.25)
    return figure
