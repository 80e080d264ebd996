"""The costs of the strategies, side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from reproduction import COLOURS, Claim, Run, style

import reserve_opt as ro
from molnar_2013 import cases
from molnar_2013.cases import COST, SAME, SEX_RATIO, SMALL, case, cost, panels, span
from reserve_opt.analysis import releases

_LABELS = {
    "equal_clusters": "equal clusters",
    "sex_specific_clusters": "sex-specific clusters",
    "free_shape": "free shape",
    "critical_nucleus": "aperiodic stationary solution",
}
_STRONG_BIAS = 0.25  # How far from θ* a sex ratio must be, to count as strongly biased.


def figure_6(run: Run) -> Iterator[Claim]:
    """Figure 6: what a length for each sex saves"""
    title = "Figure 6. Sex-specific against equal clusters, D = 1; dots mark θ*"
    figure, grid = panels(title, 2, sharey=True)
    savings = {}
    for axes, letter, females, quick in zip(grid, "ab", (0.01, 0.03), (0.03, 0.01), strict=True):
        for number, males in enumerate((quick,) if run.quick else (0.01, 0.02, 0.03)):
            model = cases.best_case(run, females, males)
            savings[model] = 1 - _draw_relative_costs(run, axes, number, model)
        axes.set(title=rf"({letter}) $\mu_f$ = {females}", xlabel=SEX_RATIO, xlim=(0, 1))
        axes.legend(loc="lower center")
    grid[0].set_ylabel("cost over that of equal clusters")
    run.save(figure, "figure-6")
    at_best = {model: curve[len(curve) // 2] for model, curve in savings.items()}
    model = max(at_best, key=at_best.__getitem__)
    yield Claim(
        "Figure 6",
        "At θ*, a length for each sex saves nothing.",
        f"It saves up to {at_best[model]:.3%}, for {cases.rates(model)}. Needs under {SAME:.1%}.",
        at_best[model] < SAME,
    )
    ends = np.array(list(savings.values()))[:, [0, -1]]
    yield Claim(
        "Figure 6",
        "Far from θ*, a length for each sex saves much.",
        f"It saves {span(ends, '.0%')} at the ends of the curves. Needs over {SMALL:.0%}.",
        ends.min() > SMALL,
    )


def _draw_relative_costs(run: Run, axes: Axes, number: int, model: ro.TwoSexModel) -> Any:
    shares = np.linspace(0, 1, 2 if run.quick else 7)[1:]
    # Beyond these, the cluster of the rarer sex outgrows the ring.
    ends = np.clip(cases.ratios_at_speed(model, 0.08), 0.08, 0.92)
    models = cases.across(model, ends, shares)
    relative = np.array([cost(m, "sex_specific_clusters") / cost(m) for m in models])  # (18)
    label = rf"$\mu_m$ = {model.male_mortality}"
    axes.plot([each.sex_ratio for each in models], relative, label=label, **style(number))
    axes.plot(model.best_sex_ratio, relative[len(shares)], "o", color=COLOURS[number])
    return relative


def figure_8(run: Run) -> Iterator[Claim]:
    """Figure 8: the strategies for like sexes"""
    mortalities = np.linspace(0.01, 0.05, 2 if run.quick else 9)
    costs = _costs([case(run, mu, mu) for mu in mortalities])
    del costs["sex_specific_clusters"]
    figure, (left, right) = panels("Figure 8. The cost of each strategy for like sexes, D = 1", 2)
    _draw_costs(left, mortalities, costs)
    excess = {name: values / costs["free_shape"] - 1 for name, values in costs.items()}
    _draw_costs(right, mortalities, {n: 100 * v for n, v in excess.items() if n != "free_shape"})
    left.set(xlabel="mortality μ (1 / time)", ylabel=COST, ylim=0)
    right.set(xlabel="mortality μ (1 / time)", ylabel="cost above the free shape (%)", yscale="log")
    for axes in (left, right):
        axes.locator_params(axis="x", nbins=5)
    cases.legend_below(figure, left)
    run.save(figure, "figure-8")
    nucleus = costs["critical_nucleus"] / costs["equal_clusters"] - 1
    yield Claim(
        "Figure 8",
        "The aperiodic solution is a costly release.",
        f"It costs {span(nucleus, '.0%')} more than a flat cluster. Needs over {SMALL:.0%}.",
        nucleus.min() > SMALL,
    )
    yield Claim(
        "Figure 8",
        "For like sexes, a flat cluster is about as cheap as any shape.",
        f"It costs {span(excess['equal_clusters'], '.2%')} more. Needs under {SMALL:.0%}.",
        excess["equal_clusters"].max() < SMALL,
    )


def figure_9(run: Run) -> Iterator[Claim]:
    """Figure 9: the strategies against the sex ratio"""
    figure, grid = panels("Figure 9. The cost of each strategy against the sex ratio, D = 1", 2)
    found = []
    biases = []
    for axes, letter, mu, reach in zip(grid, "ab", (0.02, 0.03), (0.35, 0.3), strict=True):
        bias = (
            np.array([-reach, -0.2, -0.1]) if run.quick else np.arange(-reach, reach + 0.01, 0.05)
        )
        costs = _costs([case(run, mu, mu, round(0.5 + each, 2)) for each in bias], nucleus=False)
        _draw_costs(axes, 0.5 + bias, costs)
        axes.set(title=f"({letter}) μ = {mu}", xlabel=SEX_RATIO, ylabel=COST, xlim=(0, 1), ylim=0)
        found.append(list(costs.values()))
        biases += list(abs(bias).round(2))
    cases.legend_below(figure, grid[0])
    run.save(figure, "figure-9")
    yield from _bias_claims(np.array(biases), *np.hstack(found))


def _bias_claims(bias: Any, equal: Any, specific: Any, free: Any) -> Iterator[Claim]:
    near = (1 - free / equal)[bias <= 0.1].max()
    yield Claim(
        "Figure 9",
        "Near θ*, the strategy matters little.",
        f"Within 0.1 of θ*, a free shape saves at most {near:.1%} on equal clusters. "
        f"Needs under {SMALL:.0%}.",
        near < SMALL,
    )
    mild, strong = (
        (1 - free / specific)[side] for side in (bias < _STRONG_BIAS, bias >= _STRONG_BIAS)
    )
    yield Claim(
        "Figure 9",
        "A free shape beats sex-specific clusters by much only at a strong bias.",
        f"It saves up to {mild.max():.1%} less than {_STRONG_BIAS} from θ*, and up to "
        f"{strong.max():.0%} farther out. Needs under, then over, {SMALL:.0%}.",
        mild.max() < SMALL < strong.max(),
    )


def _costs(models: list[ro.TwoSexModel], nucleus: bool = True) -> dict[str, Any]:
    names = list(_LABELS)[: None if nucleus else -1]
    rows = [releases.strategy_costs(model, strategies=names) for model in models]
    return {name: np.array([row[name] for row in rows]) for name in names}


def _draw_costs(axes: Axes, x: Any, costs: dict[str, Any]) -> None:
    for name, values in costs.items():
        axes.plot(x, values, label=_LABELS[name], **style(list(_LABELS).index(name), marked=True))
