"""The models, thresholds and axes that the figures share."""

import functools
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from reproduction import Run
from scipy.optimize import brentq

import reserve_opt as ro
from reserve_opt.analysis import releases

# The paper puts no number on "the same" or "small", so every claim uses these two.
SAME = 0.001  # Five times the margin that a search keeps.
SMALL = 0.05

COST = "cost (capacity × length)"
DENSITY = "density (share of capacity)"
SEX_RATIO = "sex ratio θ (share born female)"


def case(
    run: Run, females: float, males: float, sex_ratio: float = 0.5, ring: float = 120
) -> ro.TwoSexModel:
    """A model with these mortalities. The default ring is twice the paper's, to count as large."""
    return ro.TwoSexModel(
        sex_ratio=sex_ratio,
        female_mortality=females,
        male_mortality=males,
        habitat_length=ring,
        habitat_cells=round(ring / (0.5 if run.quick else 0.1)),
    )


def best_case(run: Run, females: float, males: float) -> ro.TwoSexModel:
    model = case(run, females, males)
    return model.replace(sex_ratio=model.best_sex_ratio)


@functools.cache
def cost(model: ro.TwoSexModel, strategy: str = "equal_clusters") -> float:
    return releases.strategy_costs(model, strategies=[strategy])[strategy]


def ratios_at_speed(model: ro.TwoSexModel, speed: float) -> list[float]:
    """The sex ratios on either side of θ* at which fronts are this slow."""

    def excess(ratio: float) -> float:
        return model.replace(sex_ratio=ratio).front_speed - speed

    best = model.best_sex_ratio
    ends = (end + 1e-3 * (best - end) for end in model.viable_sex_ratios)
    return [brentq(excess, end, best, xtol=1e-5) for end in ends]


def across(model: ro.TwoSexModel, ends: Iterable[float], shares: Any) -> list[ro.TwoSexModel]:
    """Models at these shares of the way from θ* to each end. The middle one is at θ*."""
    best = model.best_sex_ratio
    (low, high) = ends
    ratios = np.interp([*-np.flip(shares), 0, *shares], [-1, 0, 1], [low, best, high])
    return [model.replace(sex_ratio=ratio) for ratio in ratios]


def panels(title: str, columns: int, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    size = max(4.4 * columns, 6.5), 3.4 * rows + 0.8
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, **options)
    figure.suptitle(title)
    return figure, axes.ravel()


def legend_below(figure: Figure, axes: Any, columns: int = 4) -> None:
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)


def mortalities(model: ro.TwoSexModel) -> str:
    return rf"$\mu_f$ = {model.female_mortality:g}, $\mu_m$ = {model.male_mortality:g}"


def rates(model: ro.TwoSexModel) -> str:
    """Return the mortalities as plain text, for the table of claims."""
    return f"(μf, μm) = ({model.female_mortality:g}, {model.male_mortality:g})"


def span(values: Any, form: str) -> str:
    """Format the range of some values, or the one value if both ends look the same."""
    low, high = (format(value, f"z{form}") for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"
