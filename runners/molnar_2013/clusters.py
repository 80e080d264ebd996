"""The critical length against diffusion and against the density of the release."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from reproduction import COLOURS, Claim, Run, style

import reserve_opt as ro
from molnar_2013.cases import COST, SMALL, case, cost, legend_below, mortalities, panels, span
from reserve_opt.analysis import releases

# For each panel: its title, whether the females' diffusion varies too, and their length.
_SCALINGS = (
    ("(a) one length, $D_f = D_m$", True, None),
    ("(b) one length, $D_f$ = 1", False, None),
    ("(c) female length 1, $D_f = D_m$", True, 1.0),
    ("(d) female length 1, $D_f$ = 1", False, 1.0),
)
_EXPONENT_ERROR = 0.05
_SLIGHTLY_BELOW = 0.75


def figure_2(run: Run) -> Iterator[Claim]:
    """Figure 2: critical length against diffusion"""
    diffusions = np.geomspace(0.25, 4, 3 if run.quick else 5)
    cases = [(0.01, 0.01, 0.5), (0.005, 0.01, 0.4), (0.015, 0.01, 0.5)][: 1 if run.quick else None]
    models = [case(run, *rates, ring=160) for rates in cases]
    lengths = np.array(
        [
            [[_length_at(model, D, both, given) for D in diffusions] for model in models]
            for _, both, given in _SCALINGS
        ]
    )
    _draw_scalings(run, models, diffusions, lengths)
    for panel, whose in enumerate(("both sexes' diffusion", "one sex's diffusion alone")):
        exponents = np.polyfit(np.log(diffusions), np.log(lengths[panel].T), 1)[0]
        yield Claim(
            f"Figure 2{'ab'[panel]}",
            f"A common critical length grows as the square root of {whose}.",
            f"From D = 0.25 to 4 the exponent is {span(exponents, '.3f')}. "
            f"Needs 0.5 ± {_EXPONENT_ERROR}.",
            (abs(exponents - 0.5) <= _EXPONENT_ERROR).all(),
        )
    growth = lengths[2:, :, 1:] / lengths[2:, :, :-1]
    yield Claim(
        "Figure 2c, d",
        "With the females' length fixed, faster diffusion needs a longer cluster of males.",
        f"Each step up in D multiplies it by {span(growth, '.2f')}. Needs over 1.",
        (growth > 1).all(),
    )


def _length_at(model: ro.TwoSexModel, diffusion: float, both: bool, given: float | None) -> float:
    model = model.replace(male_diffusion=diffusion, female_diffusion=diffusion if both else 1)
    return releases.critical_length(
        model, female_density=0.45, male_density=0.45, female_length=given
    )


def _draw_scalings(run: Run, models: list[ro.TwoSexModel], diffusions: Any, lengths: Any) -> None:
    figure, grid = panels("Figure 2. Critical length against diffusion, at densities of 0.45", 2, 2)
    for axes, (title, _, given), curves in zip(grid, _SCALINGS, lengths, strict=True):
        for number, (model, curve) in enumerate(zip(models, curves, strict=True)):
            label = f"θ = {model.sex_ratio}, {mortalities(model)}"
            axes.loglog(diffusions, curve, label=label, **style(number, marked=True))
        guide = np.median(curves[0]) * np.sqrt(diffusions)
        axes.loglog(diffusions, guide, color="0.8", linewidth=5, zorder=0, label="slope ½")
        axes.set(title=title, xlabel="male diffusion $D_m$ (length² / time)")
        axes.set_ylabel("critical male length" if given else "critical length")
        _set_decimal_ticks(axes.xaxis, [0.25, 0.5, 1, 2, 4])
        _set_decimal_ticks(axes.yaxis, [0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8])
    legend_below(figure, grid[0], 2)
    run.save(figure, "figure-2")


def _set_decimal_ticks(axis: Any, ticks: Any) -> None:
    low, high = axis.get_view_interval()
    shown = [tick for tick in ticks if low <= tick <= high]
    axis.set_ticks(shown, [f"{tick:g}" for tick in shown])
    axis.set_minor_formatter(NullFormatter())


def figure_3(run: Run) -> Iterator[Claim]:
    """Figure 3: critical length and cost against the density of the release"""
    figure, (left, middle, right) = panels("Figure 3. The density of the release, θ = 0.5", 3)
    models = [case(run, mu, mu, ring=200) for mu in ((0.04,) if run.quick else (0.02, 0.03, 0.04))]
    curves = [_draw_densities(run, left, middle, *pair) for pair in enumerate(models)]
    unlike = case(run, 0.04, 0.03)
    optima = [_cheapest_densities(model) for model in (*models, unlike)]
    _draw_landscape(run, right, unlike, optima[-1][0])
    run.save(figure, "figure-3")
    growth = [curve[0] / curve[-1] for curve in curves]
    falls = np.diff(curves) < 0
    yield Claim(
        "Figure 3a",
        "The critical length soars as the density falls to the Allee threshold.",
        f"It grows in {falls.sum()} of {falls.size} steps down from a total of 1, and "
        f"{span(growth, '.0f')} times by 10% above the threshold. Needs all, and 5 times.",
        falls.all() and min(growth) > 5,
    )
    yield from _density_claims([*models, unlike], optima)


def _draw_densities(run: Run, left: Axes, right: Axes, number: int, model: ro.TwoSexModel) -> Any:
    threshold = model.saddle_state.total
    stable = model.stable_state.total
    totals = threshold + np.geomspace(0.1 * threshold, 1 - threshold, 5 if run.quick else 16)
    lengths = np.array([_length(model, total / 2, total / 2) for total in totals])
    for axes, values, marked in (
        (left, lengths, cost(model) / stable),
        (right, lengths * totals, cost(model)),
    ):
        axes.plot(totals, values, label=f"μ = {model.female_mortality}", **style(number))
        axes.plot(stable, marked, "o", color=COLOURS[number])
        axes.axvline(threshold, color=COLOURS[number], linewidth=0.6, linestyle=":")
        axes.set(xlabel="total density, half of each sex", xlim=(0, 1.02))
        axes.legend(title="dot: stable state\ndotted: Allee threshold", title_fontsize="small")
    left.set(title="(a)", ylabel="critical length")
    right.set(title="(b)", ylabel=COST)
    return lengths


def _length(model: ro.TwoSexModel, females: float, males: float) -> float:
    return releases.critical_length(model, female_density=females, male_density=males)


def _cheapest_densities(model: ro.TwoSexModel) -> tuple[tuple[float, float], float]:
    (best,) = ro.solve(ro.ClusterSizes(model, equal_lengths=True, free_densities=True)).front
    return (best.design["female_density"], best.design["male_density"]), best.objectives["cost"]


def _draw_landscape(run: Run, axes: Axes, model: ro.TwoSexModel, cheapest: Any) -> None:
    densities = np.linspace(0.2, 0.6, 3 if run.quick else 11)
    costs = [(f + m) * _length(model, f, m) for m, f in itertools.product(densities, repeat=2)]
    filled = axes.contourf(densities, densities, np.reshape(costs, (len(densities), -1)), 14)
    axes.figure.colorbar(filled, label=COST)
    axes.plot(*model.stable_state, "wX", markeredgecolor="k", markersize=9, label="stable state")
    axes.plot(*cheapest, "wo", markeredgecolor="k", label="cheapest")
    axes.set(title=f"(c) {mortalities(model)}", xlabel="female density", ylabel="male density")
    axes.legend(fontsize="small", loc="lower right")


def _density_claims(models: list[ro.TwoSexModel], optima: list[Any]) -> Iterator[Claim]:
    pairs = list(zip(models, optima, strict=True))
    shares = [sum(densities) / model.stable_state.total for model, (densities, _) in pairs]
    savings = [1 - least / cost(model) for model, (_, least) in pairs]
    yield Claim(
        "Figure 3b, c",
        "The cheapest density is a little below the stable one.",
        f"Its total is {span(shares, '.0%')} of the stable total. "
        f"Needs {_SLIGHTLY_BELOW:.0%} to 100%.",
        min(shares) >= _SLIGHTLY_BELOW and max(shares) < 1,
    )
    yield Claim(
        "Figure 3b, c",
        "Releasing at the stable densities wastes little.",
        f"The cheapest densities save {span(savings, '.2%')}. Needs under {SMALL:.0%}.",
        max(savings) < SMALL,
    )
