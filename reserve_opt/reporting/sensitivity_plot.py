"""Where one more female or male is worth most, and how nearly a shape is optimal."""

import numpy as np
from matplotlib.axes import Axes

from reserve_opt.problems.release_shape import ReleaseShape
from reserve_opt.problems.solution import Solution
from reserve_opt.reporting.design_plots import SEXES, draw_releases
from reserve_opt.reporting.style import GREY, panels


def sensitivity_panels(name: str, problem: ReleaseShape, solution: Solution) -> list[Axes]:
    x = np.concatenate([solution.design["females"], solution.design["males"]])
    if not (worth := problem.worth(x)).any():
        return []
    release, value = axes = panels(2, name, "what one more animal is worth", (5.5, 4.2))
    draw_releases([release], problem.model, [solution])
    for (sex, colour, line), curve in zip(SEXES, worth, strict=True):
        value.plot(problem.model.positions, curve, line, color=colour, label=f"{sex}s")
    value.axhline(1, color=GREY, linewidth=0.8)
    reach = min(1.6 * release.get_xlim()[1], problem.model.habitat_length / 2)
    for ax in axes:
        ax.set_xlim(-reach, reach)
    value.set(
        xlabel="position", ylabel="cost that one more animal saves, over its price", ylim=(0, None)
    )
    value.set_title(
        "An optimum has 1 where it releases, and less elsewhere.\n"
        f"Moving these animals could save at most about {problem.optimality_gap(x):.2%}.",
        fontsize="medium",
    )
    value.legend(frameon=False)
    value.grid(alpha=0.25)
    return axes
