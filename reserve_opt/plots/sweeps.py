"""The best of each objective against the first key of a sweep."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reserve_opt.plots.style import label, line_styles, panels, plain
from reserve_opt.results.records import Row, Sweep


def sweep_figures(sweep: Sweep) -> dict[str, Figure]:
    directions = {k: v for each in sweep.results if each for k, v in each.directions.items()}
    if not directions or not sweep.points:
        return {}
    return {"sweep": _figure(list(sweep.points[0]), directions, sweep.table, sweep.labels)}


def _figure(
    keys: Sequence[str],
    directions: Mapping[str, str],
    table: Sequence[Row],
    labels: Mapping[str, str],
) -> Figure:
    """One line for each combination of the other keys. A point without a design leaves a gap."""
    figure, axes = panels(len(directions), "the best at each point", (5.5, 4.2))
    numeric = all(type(row[keys[0]]) in (int, float) for row in table)
    lines: dict[str, dict[float | str, list[Row]]] = {}
    for row in table:
        line = lines.setdefault(", ".join(f"{key} = {row[key]}" for key in keys[1:]), {})
        line.setdefault(row[keys[0]] if numeric else plain(str(row[keys[0]])), []).append(row)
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
