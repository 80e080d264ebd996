"""The figures of any question: a Pareto front, a search's convergence, and a parameter sweep.

All values are in natural signs, so an objective that is maximized is not negated as in pymoo.
`directions` says "minimize" or "maximize" for each objective, and `labels` may give its axis text.
"""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reserve_opt.plots.style import (
    BLUE,
    GREY,
    LETTERS_PER_INCH,
    VERMILION,
    drawn_designs,
    label,
    label_point,
    line_styles,
    panels,
    plain,
)
from reserve_opt.problems.solution import Confirmation


def result_figures(
    found: Confirmation,
    directions: Mapping[str, str],
    convergence: Sequence[Mapping[str, float]],
    labels: Mapping[str, str],
) -> dict[str, Figure]:
    """Draw "front" and "convergence". A figure that would have no data is left out."""
    figures = {}
    if found.front:
        figures["front"] = _front_figure(found, directions, labels)
    if convergence:
        figures["convergence"] = _convergence_figure(convergence, directions, labels)
    return figures


def bare_front_figure(rows: Sequence[Mapping[str, float]], labels: Mapping[str, str]) -> Figure:
    """Draw a front of two objectives or more from its values alone, as a comparison has them."""
    pairs = list(itertools.combinations(rows[0], 2))
    figure, axes = panels(len(pairs), "front, as the search saw it", (5.5, 4.2))
    for ax, (across, up) in zip(axes, pairs, strict=True):
        ax.plot([row[across] for row in rows], [row[up] for row in rows], "o", color=BLUE)
        ax.set(xlabel=label(labels, across), ylabel=label(labels, up))
        ax.grid(alpha=0.25)
    return figure


def _front_figure(
    found: Confirmation, directions: Mapping[str, str], labels: Mapping[str, str]
) -> Figure:
    names = list(directions)
    pairs = list(itertools.combinations(names, 2)) or [("", names[0])]
    title = "Pareto front" if len(directions) > 1 else "best design"
    figure, axes = panels(len(pairs), title, (5.5, 4.2))
    texts = {name: label(labels, name, way) for name, way in directions.items()}
    for ax, (across, up) in zip(axes, pairs, strict=True):
        _draw_front(ax, found, across, up)
        ax.set(xlabel=texts.get(across, "design"), ylabel=texts[up])
    return figure


def _draw_front(ax: Axes, found: Confirmation, across: str, up: str) -> None:
    """Draw the objective `up` against `across` or, if that is empty, the design's number."""
    front = found.front
    x = np.array([s.objectives[across] if across else i + 1 for i, s in enumerate(front)])
    y = np.array([solution.objectives[up] for solution in front])
    x_error, y_error = (
        [s.numerical_error[name] for s in front] if name in front[0].numerical_error else None
        for name in (across, up)
    )
    bars = partial(ax.errorbar, ecolor=GREY, capsize=3)
    bars(x, y, y_error, x_error, "o", color=BLUE, markersize=5)
    if x_error or y_error:
        ax.set_title("bars: estimated numerical error", fontsize="small", color=GREY)
    if rule := found.rule_of_thumb:
        values = rule.solution.objectives
        errors = rule.solution.numerical_error
        at = values[across] if across else len(front) + 1
        text = "the best plan by a simple rule"
        bars(at, values[up], errors.get(up), errors.get(across), "s", color=VERMILION, label=text)
        ax.legend(fontsize="small")
    numbers: dict[tuple[float, float], list[str]] = {}
    for number in drawn_designs(found):
        point = (x[number - 1], y[number - 1])
        numbers.setdefault(point, []).append(str(number) if across else f"{point[1]:.6g}")
    for point, texts in numbers.items():
        label_point(ax, ", ".join(texts), point)
    if (x == x.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if rule and not across:
        ax.set_xticks([*x, len(front) + 1], [*map(str, x), "by hand"])
    ax.margins(0.08)
    ax.grid(alpha=0.25)


def _convergence_figure(
    convergence: Sequence[Mapping[str, float]],
    directions: Mapping[str, str],
    labels: Mapping[str, str],
) -> Figure:
    texts = {f"best_{name}": label(labels, name, way) for name, way in directions.items()}
    if "hypervolume" in convergence[0]:
        texts["hypervolume"] = "hypervolume, scaled to the last front\nhigher is better"
    figure, axes = panels(len(texts), "best so far, as the search saw it", (4.2, 3.4))
    evaluations = [point["evaluations"] for point in convergence]
    for ax, (key, text) in zip(axes, texts.items(), strict=True):
        values = [point[key] for point in convergence]
        ax.step(evaluations, values, "o-", where="post", color=BLUE, markevery=[-1], markersize=4)
        ax.set(xlabel="evaluations", ylabel=text)
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(alpha=0.25)
    return figure


def sweep_figure(
    keys: Sequence[str],
    directions: Mapping[str, str],
    table: Sequence[Mapping[str, Any]],
    labels: Mapping[str, str],
) -> Figure:
    """Draw the best of each objective against the first of the swept `keys`.

    Each combination of the other keys gets a line. A point without a design leaves a gap.
    """
    figure, axes = panels(len(directions), "the best at each point", (5.5, 4.2))
    numeric = all(type(row[keys[0]]) in (int, float) for row in table)
    # A value that is no number, such as a file's name, is wrapped to its share of a 4-inch axis.
    room = max(4 * LETTERS_PER_INCH // len({str(row[keys[0]]) for row in table}) - 1, 5)
    lines: dict[str, dict[float | str, list[Mapping[str, Any]]]] = {}
    for row in table:
        line = lines.setdefault(", ".join(f"{key} = {row[key]}" for key in keys[1:]), {})
        at = row[keys[0]] if numeric else plain(textwrap.fill(str(row[keys[0]]), room))
        line.setdefault(at, []).append(row)
    for ax, (objective, direction) in zip(axes, directions.items(), strict=True):
        best = min if direction == "minimize" else max
        for (text, line), style in zip(lines.items(), line_styles(), strict=False):
            places = sorted(line) if numeric else list(line)
            values = [best(row.get(objective, np.nan) for row in line[place]) for place in places]
            ax.plot(np.array(places), values, marker="o", markersize=4, label=plain(text), **style)
        if all(type(row[keys[0]]) is int for row in table):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=plain(keys[0]), ylabel=label(labels, objective, direction))
        ax.grid(alpha=0.25)
    if len(keys) > 1:
        axes[0].legend(frameon=False, fontsize="small")
    return figure
