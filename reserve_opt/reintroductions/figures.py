"""The curves of a reintroduction that need no map, and so suit any population model.

`years` is a table by columns, with a row for each moment, as years.csv holds it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reserve_opt.arrays import Floats
from reserve_opt.plots.style import BLUE, GREY, VERMILION, panels
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.plans import values_of

_SIZE = (6.4, 4.2)


def chance_against_cost(found: Confirmation, rule_label: str) -> Figure:
    """Draw the front's chance against its cost, with 95% intervals and the rule of thumb."""

    def values(solution: Solution) -> list[float]:
        named = values_of(solution)
        return [named[name] for name in ("cost", "chance", "chance_low", "chance_high")]

    figure, (ax,) = panels(1, "the chance of success", _SIZE)
    cost, chance, low, high = np.transpose(sorted(map(values, found.front)))
    ax.fill_between(cost, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(cost, chance, "o-", color=BLUE, markersize=4, linewidth=1, label="the best plans")
    if found.rule_of_thumb:
        at, value, rule_low, rule_high = values(found.rule_of_thumb.solution)
        bars = [[value - rule_low], [rule_high - value]]
        ax.errorbar(at, value, bars, fmt="s", color=VERMILION, capsize=3, label=rule_label)
    _label(ax, xlabel="cost", ylabel="chance of reaching the target", ylim=(0, 1.02))
    return figure


def abundance_by_sex(number: int, years: Mapping[str, Floats], target: float) -> Figure:
    figure, (ax,) = panels(1, f"design {number} in expected numbers", _SIZE)
    ax.plot(years["year"], years["abundance"], color="black", label="all")
    ax.plot(years["year"], years["females"], color=VERMILION, linestyle="-.", label="females")
    ax.plot(years["year"], years["males"], color=BLUE, linestyle="--", label="males")
    ax.axhline(target, color=GREY, linestyle=":", label="target")
    _label(ax, xlabel="year", ylabel="animals", ylim=(0, None))
    return figure


def abundance_quantiles(number: int, years: Mapping[str, Floats], target: float) -> Figure:
    """Draw a fan chart of the replicates."""
    figure, (ax,) = panels(1, f"design {number} with whole animals", _SIZE)
    for low, high, alpha in (("5%", "95%", 0.18), ("25%", "75%", 0.35)):
        band = years["year"], years[low], years[high]
        label = f"{low} to {high} of replicates"
        ax.fill_between(*band, color=BLUE, alpha=alpha, linewidth=0, label=label)
    ax.plot(years["year"], years["median"], color=BLUE, label="median")
    ax.axhline(target, color=GREY, linestyle=":", label="target")
    _label(ax, xlabel="year", ylabel="animals", ylim=(0, None))
    return figure


def extinction_risk(number: int, years: Mapping[str, Floats]) -> Figure:
    figure, (ax,) = panels(1, f"the risk of design {number}", _SIZE)
    ax.plot(years["year"], years["extinct"], "o-", color=VERMILION, markersize=3)
    top = max(1.1 * years["extinct"].max(), 0.01)
    ax.set(xlabel="year", ylabel="chance that no animal is left", ylim=(-top / 50, top))
    ax.grid(alpha=0.25)
    return figure


def _label(ax: Axes, **labels: Any) -> None:
    ax.set(**labels)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
