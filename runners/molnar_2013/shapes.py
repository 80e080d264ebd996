"""The cheapest profiles, and the paper's way of annealing them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from reproduction import COLOURS, Claim, Run

import reserve_opt as ro
from molnar_2013.cases import DENSITY, SAME, case, legend_below, mortalities, panels, span

_CASES = ((0.04, 0.04, 0.5), (0.01, 0.02, 0.1), (0.04, 0.02, 0.7))
_SEXES = ("females", "males")
_OCCUPIED = 1e-3  # ξ of (S36)
_PAPER_RING = 60


def figure_7(run: Run) -> Iterator[Claim]:
    """Figure 7: the cheapest profiles"""
    models = [case(run, *rates, ring=_PAPER_RING) for rates in _CASES]
    annealing = ro.SimulatedAnnealing(preset="published", steps=500 if run.quick else None)
    annealed = [ro.solve(ro.ReleaseShape(model), annealing).front[0] for model in models]
    cheapest = [ro.solve(ro.ReleaseShape(model)).front[0] for model in models]
    figure, grid = panels(
        "Figure 7. The cheapest profiles that were found, D = 1", 3, 2, sharey=True
    )
    for column, model in enumerate(models):
        title = f"({'abc'[column]}) θ = {model.sex_ratio}, {mortalities(model)}"
        _draw(grid[column], model, annealed[column], f"{title}\nthe paper's annealing")
        _draw(grid[column + 3], model, cheapest[column], "gradient descent")
    for axes in grid[::3]:
        axes.set_ylabel(DENSITY)
    legend_below(figure, grid[0])
    run.save(figure, "figure-7")
    yield from _shape_claims(models, [_profiles(solution) for solution in cheapest])
    pairs = zip(annealed, cheapest, strict=True)
    excess = [one.objectives["cost"] / other.objectives["cost"] - 1 for one, other in pairs]
    yield Claim(
        "Figure 7",
        "The annealing of section S5 finds the cheapest shape.",
        f"With one seed{' and a shortened schedule' * run.quick}, it costs {span(excess, '.1%')} "
        f"more than gradient descent. Needs under {SAME:.1%}.",
        max(excess) < SAME,
    )


def _profiles(solution: Any) -> Any:
    return np.array([solution.design[sex] for sex in _SEXES])


def _draw(axes: Axes, model: ro.TwoSexModel, solution: Any, title: str) -> None:
    profiles = _profiles(solution)
    x = model.positions
    x = x - np.average(x, weights=profiles.sum(axis=0))  # Annealing drifts round the ring.
    for sex, name in enumerate(_SEXES):
        look = {"color": COLOURS[1 - sex], "linestyle": ("-", "--")[sex]}
        axes.plot(x, profiles[sex], drawstyle="steps-mid", label=name, **look)
        axes.axhline(model.stable_state[sex], linewidth=0.6, label=f"{name}, stable", **look)
    axes.set_title(f"{title}: cost {solution.objectives['cost']:.3f}", fontsize="medium")
    axes.set(xlabel="distance from the centre", xlim=(-8, 8))


def _shape_claims(models: list[ro.TwoSexModel], shapes: list[Any]) -> Iterator[Claim]:
    profiles = np.vstack(shapes)
    widths = (profiles > _OCCUPIED).sum(axis=1) * models[0].cell_size
    yield Claim(
        "Figure 7",
        "The cheapest profiles are confined to a short stretch.",
        f"They are {span(widths, '.1f')} long. Needs under half the habitat of {_PAPER_RING}.",
        widths.max() < _PAPER_RING / 2,
    )
    peaks = profiles.max(axis=1)
    rims = peaks / profiles[:, profiles.shape[1] // 2] - 1
    yield Claim(
        "Figure 7",
        "They are arches, highest in the middle.",
        f"{(rims > 0.01).sum()} of {len(rims)} have a rim, up to {rims.max():.0%} above the "
        "middle. Needs none over 1%.",
        rims.max() <= 0.01,
    )
    over_stable = peaks / np.ravel([model.stable_state for model in models])
    over_threshold = peaks / np.ravel([model.saddle_state for model in models])
    yield Claim(
        "Figure 7",
        "Their peaks lie between the Allee threshold and the stable density.",
        f"They are {span(over_threshold, '.1f')} times the first, and {span(over_stable, '.2f')} "
        "times the second. Needs over 1, then under 1.",
        over_threshold.min() > 1 > over_stable.max(),
    )


def section_s5(run: Run) -> Iterator[Claim]:
    """Section S5: what the annealing takes for granted"""
    model = case(run, *_CASES[0], ring=_PAPER_RING)
    triangle = np.maximum(0, 0.4 * (1 - np.abs(model.positions) / 5))  # (S34)
    flat = model.cluster(6, 0.4)
    females = [triangle, flat, model.cluster(12, 0.4)]
    males = [triangle, flat, flat / 4]
    costs = np.add(females, males).sum(axis=1) * model.cell_size
    persists = ro.simulate_release(model, females, males, backend="reference").persists
    start, before, after = (
        f"costs {cost:.2f} and {'persists' if fate else 'does not persist'}"
        for cost, fate in zip(costs, persists, strict=True)
    )
    yield Claim(
        "Section S5",
        "The starting triangle is an ample release.",
        f"In the model of Figure 7a it {start}. Needs to persist.",
        persists[0],
    )
    yield Claim(
        "Section S5",
        "A proposal that costs more than a persisting release needs no simulation.",
        f"There, one release {before}. With twice the females and a quarter of the males it "
        f"{after}. Needs the dearer to persist if the cheaper does.",
        persists[1:][costs[1:].argmax()] >= persists[1:][costs[1:].argmin()],
    )
