"""What the sex ratio does to the stable density, and to the cost of equal clusters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.polynomial import Polynomial
from reproduction import COLOURS, Claim, Run, style

import reserve_opt as ro
from molnar_2013 import cases
from molnar_2013.cases import COST, SAME, SEX_RATIO, best_case, cost, mortalities, panels, span

_MORTALITIES = ((0.04, 0.01), (0.03, 0.03), (0.01, 0.03), (0.01, 0.01))
_SLOW_FRONT = 0.02
_FIT_REACH = 0.03
_SAME_RATIO = 0.001
_NEAR_RATIO = 0.02


class Minimum(NamedTuple):
    """Where a curve is least, measured from θ*, and the share by which it is higher at θ*."""

    offset: float
    error: float
    excess: float


def figure_4(run: Run) -> Iterator[Claim]:
    """Figure 4: critical length and cost against the sex ratio"""
    figure, (left, right) = panels("Figure 4. Equal clusters at the stable densities, D = 1", 2)
    models = [best_case(run, *pair) for pair in _MORTALITIES[: 1 if run.quick else None]]
    costs = np.array([_draw_ratios(run, left, right, *pair) for pair in enumerate(models)])
    left.set(title="(a) dots mark θ*", ylabel="critical length", ylim=0)
    right.set(title="(b) fronts stop at the thin lines", ylabel=COST, ylim=0)
    cases.legend_below(figure, left, 2)
    run.save(figure, "figure-4")
    offsets = [abs(_fitted_minimum(run, model, of_length=True).offset) for model in models]
    yield Claim(
        "Figure 4a",
        "The shortest cluster comes near θ*, the sex ratio of the densest population.",
        f"It is at most {max(offsets):.4f} away. Needs {_NEAR_RATIO}.",
        max(offsets) <= _NEAR_RATIO,
    )
    growth = costs[:, [0, -1]] / costs.min(axis=1, keepdims=True)
    (low, high) = cases.ratios_at_speed(models[0], 0)
    viable = models[0].viable_sex_ratios
    yield Claim(
        "Figure 4b",
        "The cost soars towards the ends of the viable sex ratios.",
        f"Where fronts have slowed to {_SLOW_FRONT}, it is {span(growth, '.1f')} times the least. "
        f"Needs 2. Fronts stop short of the ends: for {cases.rates(models[0])} at {low:.3f} and "
        f"{high:.3f}, not {viable[0]:.3f} and {viable[1]:.3f}.",
        growth.min() >= 2,
    )


def _draw_ratios(run: Run, left: Axes, right: Axes, number: int, model: ro.TwoSexModel) -> Any:
    # Crowded towards the ends, where the curves are steep.
    shares = np.sin(np.linspace(0, np.pi / 2, 3 if run.quick else 10)[1:])
    models = cases.across(model, cases.ratios_at_speed(model, _SLOW_FRONT), shares)
    ratios = [each.sex_ratio for each in models]
    costs = np.array([cost(each) for each in models])
    lengths = costs / [each.stable_state.total for each in models]
    for axes, values in ((left, lengths), (right, costs)):
        axes.plot(ratios, values, label=mortalities(model), **style(number))
        axes.plot(model.best_sex_ratio, values[len(shares)], "o", color=COLOURS[number])
        axes.set(xlabel=SEX_RATIO, xlim=(0, 1))
    for stop in cases.ratios_at_speed(model, 0):
        right.axvline(stop, linewidth=0.5, **style(number))
    return costs


def _fitted_minimum(run: Run, model: ro.TwoSexModel, of_length: bool = False) -> Minimum:
    """The valley is too flat to search, so fit a cubic. Its error is by leave-one-out."""
    offsets = np.linspace(-_FIT_REACH, _FIT_REACH, 5 if run.quick else 9)
    models = [model.replace(sex_ratio=model.best_sex_ratio + offset) for offset in offsets]
    values = [cost(each) / (each.stable_state.total if of_length else 1) for each in models]
    offset, excess = _cubic_minimum(offsets, values)
    others = [
        _cubic_minimum(np.delete(offsets, i), np.delete(values, i))[0] for i in range(len(values))
    ]
    return Minimum(offset, np.abs(np.subtract(others, offset)).max(), excess)


def _cubic_minimum(offsets: Any, values: Any) -> tuple[float, float]:
    curve = Polynomial.fit(offsets, values, 3)
    fine, fitted = curve.linspace(6001, [-_FIT_REACH, _FIT_REACH])
    return fine[fitted.argmin()], curve(0) / fitted.min() - 1


def figure_5(run: Run) -> Iterator[Claim]:
    """Figure 5: the cheapest sex ratio against the densest"""
    title = "Figure 5. The sex ratios of the densest population and of the cheapest equal clusters"
    figure, grid = panels(title, 3, 2, sharex=True, sharey="row")
    found: dict[ro.TwoSexModel, Minimum] = {}
    for column, (males, quick) in enumerate(((0.01, 0.04), (0.02, 0.04), (0.03, 0.01))):
        females = (quick,) if run.quick else (0.01, 0.02, 0.03, 0.04, 0.05)
        minima = {
            m: _fitted_minimum(run, m) for m in (best_case(run, each, males) for each in females)
        }
        _draw_minima(grid[column], grid[column + 3], minima)
        grid[column].set_title(rf"({'abc'[column]}) $\mu_m$ = {males}")
        found |= minima
    grid[0].set_ylabel(SEX_RATIO)
    grid[3].set_ylabel("cheapest θ less θ*, with the fit's error")
    grid[0].legend(loc="lower right")
    run.save(figure, "figure-5")
    model, worst = max(found.items(), key=lambda item: abs(item[1].offset))
    yield Claim(
        "Figure 5",
        "The cheapest sex ratio is θ* itself.",
        f"It is {worst.offset:+.5f} ± {worst.error:.5f} from θ* for {cases.rates(model)}. "
        f"Needs {_SAME_RATIO}, plus that error.",
        all(abs(each.offset) <= _SAME_RATIO + each.error for each in found.values()),
    )
    excess = max(each.excess for each in found.values())
    yield Claim(
        "Figure 5",
        "θ* is as cheap as the cheapest sex ratio.",
        f"It costs at most {excess:.3%} more. Needs under {SAME:.1%}.",
        excess < SAME,
    )


def _draw_minima(above: Axes, below: Axes, minima: dict[ro.TwoSexModel, Minimum]) -> None:
    models = list(minima)
    (offsets, errors, _) = np.transpose(list(minima.values()))
    females = [model.female_mortality for model in models]
    smooth = np.linspace(0.008, 0.052)
    best = [models[0].replace(sex_ratio=0.5, female_mortality=f).best_sex_ratio for f in smooth]
    above.plot(smooth, best, label="densest, θ*", **style(0))
    cheapest = offsets + [model.best_sex_ratio for model in models]
    above.plot(females, cheapest, "o", color=COLOURS[1], label="cheapest")
    below.axhline(0, **style(0))
    below.errorbar(females, offsets, errors, fmt="o", color=COLOURS[1], markersize=4, capsize=4)
    below.set_xlabel(r"female mortality $\mu_f$ (1 / time)")


def figure_s1(run: Run) -> Iterator[Claim]:
    """Figure S1: the stable density against the sex ratio"""
    figure, (axes,) = panels("Figure S1. The established population; dots mark θ*", 1)
    misses = []
    for number, model in enumerate(best_case(run, *pair) for pair in _MORTALITIES):
        ratios = np.linspace(*np.add(model.viable_sex_ratios, (1e-9, -1e-9)), 2001)
        totals = [model.replace(sex_ratio=ratio).stable_state.total for ratio in ratios]
        axes.plot(ratios, totals, label=mortalities(model), **style(number))
        axes.plot(model.best_sex_ratio, model.greatest_density, "o", color=COLOURS[number])
        misses.append(abs(ratios[np.argmax(totals)] - model.best_sex_ratio))
    axes.set(xlabel=SEX_RATIO, ylabel=f"total {cases.DENSITY}", xlim=(0, 1), ylim=(0.5, 1))
    axes.legend(loc="lower center")
    run.save(figure, "figure-s1")
    yield Claim(
        "Figure S1",
        "The population is densest at the θ* of (17).",
        f"The densest of {len(ratios):,} sex ratios is at most {max(misses):.4f} away. "
        f"Needs {_SAME_RATIO}.",
        max(misses) <= _SAME_RATIO,
    )
