"""The figures of releases on a ring: each sex's density along the habitat, and its sensitivity."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reserve_opt.arrays import Floats
from reserve_opt.plots.style import BLUE, GREY, VERMILION, design_panels, drawn_designs, panels
from reserve_opt.problems.solution import Confirmation
from reserve_opt.releases.model import TwoSexModel

# Gives the female and the male profile of a design, in an array of shape (2, cells).
ProfilesOf: TypeAlias = Callable[[Mapping[str, Any]], Floats]

_SEXES = (("females", VERMILION, "-"), ("males", BLUE, "--"))


def designs_figure(model: TwoSexModel, found: Confirmation, profiles_of: ProfilesOf) -> Figure:
    """Draw some designs from along the front, each as a panel of both sexes' densities."""
    drawn = drawn_designs(found)
    figure, axes = design_panels(found, (3.8, 3.0) if len(drawn) > 1 else (6.5, 3.8))
    for ax, solution in zip(axes, drawn.values(), strict=True):
        _draw_release(ax, model, profiles_of(solution.design))
    axes[0].legend(frameon=False, ncols=2, loc="upper center")
    return figure


def sensitivity_figure(model: TwoSexModel, profiles: Floats, worth: Floats, gap: float) -> Figure:
    """Draw a release beside the marginal value of an animal in each cell.

    That value is `worth`, of shape (2, cells): the cost that one more animal saves, over its price.
    `gap` is the Frank–Wolfe optimality gap: about the largest share of the cost left to save.
    """
    figure, (release, value) = panels(2, "what one more animal is worth", (5.5, 4.2))
    _draw_release(release, model, profiles)
    release.legend(frameon=False, ncols=2, loc="upper center")
    for (sex, colour, line), curve in zip(_SEXES, worth, strict=True):
        value.plot(model.positions, curve, line, color=colour, label=sex)
    value.axhline(1, color=GREY, linewidth=0.8)
    x_limit = min(1.6 * release.get_xlim()[1], model.habitat_length / 2)
    for ax in (release, value):
        ax.set_xlim(-x_limit, x_limit)
    value.set(
        xlabel="position", ylabel="cost that one more animal saves, over its price", ylim=(0, None)
    )
    value.set_title(
        "An optimum has 1 where it releases, and less elsewhere.\n"
        f"Moving these animals could save at most about {gap:.2%}.",
        fontsize="medium",
    )
    value.legend(frameon=False)
    value.grid(alpha=0.25)
    return figure


def _draw_release(ax: Axes, model: TwoSexModel, profiles: Floats) -> None:
    edges = (np.arange(model.habitat_cells + 1) - model.habitat_cells / 2) * model.cell_size
    x_limit = model.cell_size  # It grows to the furthest visible density, plus a margin.
    for (sex, colour, line), profile in zip(_SEXES, profiles, strict=True):
        ax.stairs(profile, edges, fill=True, color=colour, alpha=0.15)
        ax.stairs(profile, edges, color=colour, linestyle=line, linewidth=1.5, label=sex)
        x_limit = np.abs(model.positions[profile > 1e-3]).max(initial=x_limit)
    x_limit = min(1.4 * x_limit, edges[-1])
    ax.set(xlim=(-x_limit, x_limit), xlabel="position", ylabel="density (share of capacity)")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
