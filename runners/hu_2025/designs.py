"""Chapter 3 and §5.2: stage I, and the designs that each weight α picks."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from pymoo.optimize import minimize
from reproduction import COLOURS, Claim, Run
from scipy import ndimage

import reserve_opt as ro
from hu_2025.common import LANDSCAPE, MODEL, draw_reserve, explain_maps, listed
from reserve_opt.analysis import reserves

OBJECTIVES = ("adjacency", "location")
SIZE = 4

Layouts = dict[float, list[list[int]]]


def stage_one(run: Run) -> Iterator[Claim]:
    """Figure 2: growth potential in stage I"""
    starts = LANDSCAPE.prey
    potential = reserves.growth_potential(MODEL, LANDSCAPE)
    X = np.array(list(itertools.combinations(range(LANDSCAPE.candidates.sum()), SIZE)))
    problem = ro.ReserveDesign(MODEL, LANDSCAPE, objectives=("growth",))
    scores = -problem.evaluate(X, return_values_of=["F"])[:, 0]
    at_threshold = (starts[LANDSCAPE.candidates][X] == MODEL.allee_threshold).sum(axis=1)
    groups = [scores[at_threshold == count] for count in range(SIZE + 1)]
    run.save(_draw_growth(potential, groups), "figure-2-growth-potential")
    ends = potential / LANDSCAPE.unit_size**2
    low, high = (ends[starts == level].mean() - level for level in (0.05, 0.07))
    gains = f"By t = 1, a density of 0.05 gains {low:.3f}, and one of 0.07 gains {high:.3f}."
    yield Claim(
        "§3.3", "Prey grow in every candidate.", f"{gains} Needs: both above 0.", min(low, high) > 0
    )
    yield Claim(
        "§5.2",
        "Units at the threshold do only middling, and those at 0.05 respond strongly.",
        f"{gains} Needs: the first gains more.",
        low > high,
    )
    spread = max(np.ptp(group) / group.mean() for group in groups)
    yield Claim(
        "§5.2",
        "How a reserve's units are arranged affects its stage I score.",
        f"The {len(X):,} designs have {len(np.unique(scores))} different scores. Those with the "
        f"same starting densities differ by {spread:.2g} of theirs. Needs: more than 1e-9.",
        spread > 1e-9,
    )


@functools.cache
def swept(run: Run) -> Any:
    """The thesis's trade-off, solved once for all the parts that use its picks."""
    cells = 4 if run.quick else 12
    problem = ro.ReserveDesign(MODEL, LANDSCAPE, objectives=OBJECTIVES, cells_per_unit=cells)
    return ro.solve(problem, ro.AlphaSweep())


def alpha_sweep(run: Run) -> Iterator[Claim]:
    """Figure 3: the layouts that each α picks"""
    scaled = {alpha: pick.design["units"] for alpha, pick in swept(run).alpha_picks.items()}
    problem = ro.ReserveDesign(MODEL, LANDSCAPE, objectives=OBJECTIVES)
    picks = minimize(problem, ro.AlphaSweep(literal=True)).algorithm.picks
    literal = {alpha: problem.decode(x)["units"] for alpha, x in picks.items()}
    run.save(_draw_layouts(scaled, literal), "figure-3-layouts")
    run.save(_draw_front(swept(run)), "extra-front-of-the-proxies")
    yield _shift("§3.7", "with both objectives scaled and maximized", scaled)
    yield _shift("(14)", "with the sum minimized as printed", literal)


def _pieces(units: list[list[int]]) -> int:
    return ndimage.label(LANDSCAPE.mask(units))[1]


def _shift(where: str, how: str, layouts: Layouts) -> Claim:
    pieces = {alpha: _pieces(units) for alpha, units in layouts.items()}
    return Claim(
        where,
        f"Low α picks a scattered reserve and high α a connected one, {how}.",
        f"At α = {listed(pieces)}, the picks have {listed(pieces.values())} pieces. "
        "Needs: several below 0.4, and one above 0.6.",
        all(n > 1 for alpha, n in pieces.items() if alpha < 0.4)
        and all(n == 1 for alpha, n in pieces.items() if alpha > 0.6),
    )


def _draw_growth(potential: np.ndarray, groups: list[np.ndarray]) -> Figure:
    figure, (units, designs) = plt.subplots(1, 2, figsize=(11, 4.4))
    figure.suptitle("Figure 2 (§5.2): stage I, the prey after logistic growth to t = 1")
    image = units.imshow(potential, "cividis", vmin=0)
    figure.colorbar(image, label="prey in the unit (density × area)")
    units.set(title="Each candidate (white: no candidate)", xlabel="column", ylabel="row")
    bars = designs.bar(range(len(groups)), [group.mean() for group in groups], color=COLOURS[0])
    designs.bar_label(bars, [f"{len(group):,}\ndesigns" for group in groups], padding=2)
    designs.margins(y=0.17)
    designs.set(
        title="All designs: one score for each mix of densities",
        xlabel="units that start at 0.07, not 0.05",
        ylabel="J, prey in the reserve (density × area)",
    )
    return figure


def _draw_layouts(scaled: Layouts, literal: Layouts) -> Figure:
    figure, axes = plt.subplots(2, len(scaled), figsize=(14, 4.6))
    figure.suptitle("Figure 3: the reserve that each α picks. α weighs adjacency, 1 − α location")
    rows = {"scaled and\nmaximized": scaled, "(14) as printed:\nminimized": literal}
    for row, (label, layouts) in zip(axes, rows.items(), strict=True):
        for ax, (alpha, units) in zip(row, layouts.items(), strict=True):
            count = _pieces(units)
            image = draw_reserve(ax, units, f"α = {alpha}: {count} piece{'s' * (count > 1)}")
        row[0].set_ylabel(label)
    explain_maps(image, axes)
    return figure


def _draw_front(result: Any) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 4.4))
    figure.suptitle("The whole front of the two proxies, and what the weighted sums pick of it")
    front = np.unique([list(each.objectives.values()) for each in result.front], axis=0)
    ax.plot(*front.T, "o:", color=COLOURS[0], label="Pareto front")
    picked: dict[tuple[float, ...], list[float]] = {}
    for alpha, pick in result.alpha_picks.items():
        picked.setdefault(tuple(pick.objectives.values()), []).append(alpha)
    ring = {"color": COLOURS[1], "markersize": 12, "fillstyle": "none"}
    ax.plot(*np.transpose(list(picked)), "s", label="picked by some α", **ring)
    for point, alphas in picked.items():
        ax.annotate(f"α = {listed(alphas)}", point, (10, 8), textcoords="offset points")
    ax.margins(0.1)
    ax.set(xlabel="adjacency (touching pairs × 2)", ylabel="location score", xlim=(-0.5, 11))
    ax.set_xticks(range(0, 9, 2))
    ax.legend(loc="lower left")
    return figure
