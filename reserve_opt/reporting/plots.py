"""Pictures of a result: its front, its designs and the search's progress."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.release_shape import ReleaseShape
from reserve_opt.problems.reserve_design import ReserveDesign
from reserve_opt.reporting.design_plots import design_panels, sample_of
from reserve_opt.reporting.reserve_maps import frequency_panels, prey_panels
from reserve_opt.reporting.sensitivity_plot import sensitivity_panels
from reserve_opt.reporting.style import BLUE, GREY, label, panels, save
from reserve_opt.result import Result


def write_plots(directory: Path, name: str, problem: DesignProblem, result: Result) -> None:
    save(_front_panels(name, result), directory / "front.png")
    save(design_panels(name, problem, result), directory / "designs.png")
    save(_convergence_panels(name, result), directory / "convergence.png")
    if isinstance(problem, ReserveDesign):
        save(prey_panels(name, problem, result), directory / "prey.png")
        save(frequency_panels(name, result), directory / "selection_frequency.png")
    if isinstance(problem, ReleaseShape) and problem.objectives == ("cost",) and result.front:
        save(sensitivity_panels(name, problem, result.front[0]), directory / "sensitivity.png")


def write_bare_front(directory: Path, name: str, rows: Sequence[Mapping[str, float]]) -> None:
    """A front of which only the objectives are known. With one, there is nothing to draw."""
    if pairs := list(itertools.combinations(rows[0], 2)):
        axes = panels(len(pairs), name, "front, as the search saw it", (5.5, 4.2))
        for ax, (across, up) in zip(axes, pairs, strict=True):
            ax.plot([row[across] for row in rows], [row[up] for row in rows], "o", color=BLUE)
            ax.set(xlabel=label(across), ylabel=label(up))
            ax.grid(alpha=0.25)
        save(axes, directory / "front.png")


def _front_panels(name: str, result: Result) -> list[Axes]:
    if not result.front:
        return []
    names = list(result.directions)
    pairs = list(itertools.combinations(names, 2)) or [("", names[0])]
    title = "Pareto front" if len(result.directions) > 1 else "best design"
    axes = panels(len(pairs), name, title, (5.5, 4.2))
    for ax, (across, up) in zip(axes, pairs, strict=True):
        _draw_front(ax, result, across, up)
    return axes


def _draw_front(ax: Axes, result: Result, across: str, up: str) -> None:
    """One objective against another or, if there is only one, against the design's number."""
    front = result.front
    x = np.array([s.objectives[across] if across else i + 1 for i, s in enumerate(front)])
    y = np.array([solution.objectives[up] for solution in front])
    x_error, y_error = (
        [s.numerical_error[name] for s in front] if name in front[0].numerical_error else None
        for name in (across, up)
    )
    ax.errorbar(x, y, y_error, x_error, "o", color=BLUE, ecolor=GREY, markersize=5, capsize=3)
    if x_error or y_error:
        ax.set_title("bars: estimated numerical error", fontsize="small", color=GREY)
    numbers: dict[tuple[float, float], list[str]] = {}
    for i in sample_of(result):
        numbers.setdefault((x[i], y[i]), []).append(str(i + 1) if across else f"{y[i]:.6g}")
    for point, texts in numbers.items():
        ax.annotate(", ".join(texts), point, (6, 5), textcoords="offset points", fontsize="small")
    ax.set_xlabel(label(across, result.directions[across]) if across else "design")
    ax.set_ylabel(label(up, result.directions[up]))
    if (x == x.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(0.08)
    ax.grid(alpha=0.25)


def _convergence_panels(name: str, result: Result) -> list[Axes]:
    if not result.convergence:
        return []
    labels = {f"best_{name}": label(name, way) for name, way in result.directions.items()}
    if "hypervolume" in result.convergence[0]:
        labels["hypervolume"] = "hypervolume, scaled to the last front\nhigher is better"
    axes = panels(len(labels), name, "best so far, as the search saw it", (4.2, 3.4))
    evaluations = [point["evaluations"] for point in result.convergence]
    for ax, (key, text) in zip(axes, labels.items(), strict=True):
        values = [point[key] for point in result.convergence]
        ax.step(evaluations, values, "o-", where="post", color=BLUE, markevery=[-1], markersize=4)
        ax.set(xlabel="evaluations", ylabel=text)
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(alpha=0.25)
    return axes
