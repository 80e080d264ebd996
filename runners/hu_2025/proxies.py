"""What the thesis leaves out: its proxies and its advice, against simulated spillover."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from reproduction import COLOURS, Claim, Run, style

from hu_2025.common import LANDSCAPE, MODEL, draw_reserve, explain_maps, grid, listed
from reserve_opt.analysis import reserves

# With the thesis's growth of 0.01 and no stocking, no reserve holds prey against an Allee effect.
ALLEE = MODEL.replace(inside="allee", prey_growth=0.45, stocking_density=0.2)
ALLEE_HORIZON = 100
SPILLOVER = "spillover (mean prey density outside)"
STRONG_CORRELATION = 0.7
LEADERS = {"best": "best found by simulation", "best_by_location": "best by location"}


def logistic_inside(run: Run) -> Iterator[Claim]:
    """Beyond the thesis: the proxies against simulation, with logistic growth inside"""
    quick = {"cells_per_unit": 2, "max_per_class": 20}
    found = reserves.compare_proxies(MODEL, LANDSCAPE, **(quick if run.quick else {}))
    yield from _judge(run, found, "logistic")


def allee_inside(run: Run) -> Iterator[Claim]:
    """Beyond the thesis: the same, with the Allee effect inside the reserve too"""
    # Near its threshold a reserve's fate changes with the grid, so the screening is finer here.
    grids = {"screening_cells": 3, "cells_per_unit": 8, "max_per_class": 150}
    quick = {"cells_per_unit": 2, "max_per_class": 10}
    found = reserves.compare_proxies(
        ALLEE, LANDSCAPE, horizon=ALLEE_HORIZON, **(quick if run.quick else grids)
    )
    settings = f"a = {ALLEE.prey_growth}, stocked to {ALLEE.stocking_density}"
    yield from _judge(run, found, "Allee", f" ({settings}, to t = {ALLEE_HORIZON})")


def _judge(run: Run, found: Any, growth: str, settings: str = "") -> Iterator[Claim]:
    title = f"{growth.capitalize()} growth inside the reserve{settings}"
    run.save(_draw_scores(found, title), f"extra-proxies-{growth.lower()}")
    run.save(_draw_leaders(found, title), f"extra-leaders-{growth.lower()}")
    (best, errors), (by_location, _) = (_spillover(found, leader) for leader in LEADERS)
    screened = f"Over {len(found.designs):,} designs at {grid(found.screening_cells)}"
    yield Claim(
        "§3.6",
        f"The location score stands for spillover ({growth} growth inside).",
        f"{screened}, their rank correlation is {found.correlations['location']:.2f}. Within a "
        f"shape class, the best by location gives up to {1 - (by_location / best).min():.0%} less "
        f"than the best found. Needs: a correlation over {STRONG_CORRELATION}.",
        found.correlations["location"] > STRONG_CORRELATION,
    )
    shares = [shapes.persisting_share for shapes in found.classes.values()]
    yield Claim(
        "§5.9",
        f"As a rule, the more connected a reserve, the better ({growth} growth inside).",
        f"{screened}, adjacency and spillover have a rank correlation of "
        f"{found.correlations['adjacency']:.2f}. For adjacency {listed(found.classes)}, prey "
        f"persist in {listed(shares, '.0%')} of them. Needs: a correlation over 0.",
        found.correlations["adjacency"] > 0,
    )
    scores = np.where(
        [shapes.best.status == "persists" for shapes in found.classes.values()], best, 0
    )
    connected = np.array(list(found.classes)) >= 6  # Four units are in one piece from here on.
    values = ", ".join(map("{:.4f} ± {:.4f}".format, best, errors))
    yield Claim(
        "§5.9",
        f"The very best reserve is in one piece ({growth} growth inside).",
        f"For adjacency {listed(found.classes)}, the best spillover found is {values} "
        f"({grid(found.cells_per_unit)}). Needs: the highest that persists at 6 or 8.",
        scores[connected].max() > scores[~connected].max(),
    )


def _spillover(found: Any, leader: str) -> np.ndarray:
    """Return the spillover of each class's leader, and its numerical error."""
    leaders = [getattr(shapes, leader) for shapes in found.classes.values()]
    return np.transpose(
        [(s.objectives["spillover"], s.numerical_error["spillover"]) for s in leaders]
    )


def _draw_scores(found: Any, title: str) -> Figure:
    figure, (location, adjacency, leaders) = plt.subplots(1, 3, figsize=(13, 4.6), sharey=True)
    figure.suptitle(f"{title}: the thesis's proxies against simulated spillover")
    _draw_screening(location, found, "location", 0)
    _draw_screening(adjacency, found, "adjacency", 0.5)
    location.set(xlabel="location score", ylabel=SPILLOVER)
    for number, (leader, label) in enumerate(LEADERS.items(), start=2):
        look = style(number, marked=True) | {"markersize": 7}
        leaders.errorbar(
            list(found.classes), *_spillover(found, leader), label=label, capsize=4, **look
        )
    leaders.set_title(f"Leaders, with numerical error, {grid(found.cells_per_unit)}")
    leaders.set_ylim(bottom=max(leaders.get_ylim()[0], 0))
    figure.legend(
        *location.get_legend_handles_labels(), loc="outside lower left", ncols=2, markerscale=4
    )
    figure.legend(*leaders.get_legend_handles_labels(), loc="outside lower right", ncols=2)
    for ax in (adjacency, leaders):
        ax.set(xlabel="adjacency (touching pairs × 2)", xticks=list(found.classes))
    return figure


def _draw_screening(ax: Axes, found: Any, proxy: str, jitter: float) -> None:
    values = found.screened
    x = values[proxy] + np.random.default_rng(1).uniform(-jitter, jitter, len(found.designs))
    fates = {"prey persist": values["persists"], "prey die out": ~values["persists"]}
    for colour, marker, (label, rows) in zip(COLOURS, "ox", fates.items(), strict=False):
        if rows.any():
            look = {"color": colour, "marker": marker, "markersize": 1.5, "alpha": 0.5}
            ax.plot(x[rows], values["spillover"][rows], linestyle="", label=label, **look)
    ax.set_title(f"Spearman {found.correlations[proxy]:.2f}, {grid(found.screening_cells)}")


def _draw_leaders(found: Any, title: str) -> Figure:
    figure, axes = plt.subplots(2, len(found.classes), figsize=(12, 5.6))
    figure.suptitle(f"{title}: the leaders' spillover, at {grid(found.cells_per_unit)}")
    for row, (leader, label) in zip(axes, LEADERS.items(), strict=True):
        row[0].set_ylabel(label)
        for ax, (adjacency, shapes) in zip(row, found.classes.items(), strict=True):
            solution = getattr(shapes, leader)
            fate = "" if solution.status == "persists" else ", dies out"
            value = solution.objectives["spillover"]
            error = solution.numerical_error["spillover"]
            text = f"adjacency {adjacency}{fate}\n{value:.4f} ± {error:.4f}"
            image = draw_reserve(ax, solution.design["units"], text)
    explain_maps(image, axes)
    return figure
