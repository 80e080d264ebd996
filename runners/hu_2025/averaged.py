"""Chapter 4 and §5.3 to §5.8: the equilibria and trajectories of the averaged system."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from reproduction import COLOURS, Claim, Run, style

from hu_2025.common import REGIMES, listed
from reserve_opt.analysis import reserves

ODE = reserves.AveragedModel()
ALPHAS = np.linspace(0.2, 0.8, 601)
MOST_PREY = 0.4  # A basin of attraction is measured among the starts up to these densities.
MOST_PREDATORS = 3.0
SETTLED = 200  # The time by which a trajectory must have reached coexistence.
BASIN_COLOUR = "#CDE7F7"
NAMES = {
    "extinction": "$E_0$, extinction",
    "threshold": "$E_1$, prey at A",
    "coexistence": "$E_2$, coexistence",
    "capacity": "prey at K (not in the thesis)",
}


def phase_portraits(run: Run) -> Iterator[Claim]:
    """Figure 4: phase portraits"""
    points = 30 if run.quick else 150
    basins = {alpha: _basin(alpha, points) for alpha in REGIMES}
    run.save(_draw_portraits(basins), "figure-4-phase-portraits")
    shares = [basin.mean() for basin in basins.values()]
    yield Claim(
        "§5.5",
        "At α = 0.2, coexistence has a basin of attraction, though a small one.",
        f"Its eigenvalues have the real part {_abscissa(0.2):+.3f}, and {basins[0.2].sum()} of "
        f"{points**2:,} starts end at it. Needs: a negative real part.",
        _abscissa(0.2) < 0,
    )
    yield Claim(
        "§5.5",
        "The basin of coexistence grows with α.",
        f"At α = {listed(REGIMES)}, it holds {listed(shares, '.0%')} of the starts with prey up to "
        f"{MOST_PREY:g} and predators up to {MOST_PREDATORS:g}. Needs: rising shares.",
        (np.diff(shares) > 0).all(),
    )


def stability(run: Run) -> Iterator[Claim]:
    """Figure 5: the assumed rates, and stability against α"""
    states = [ODE.equilibria(alpha) for alpha in ALPHAS]
    run.save(_draw_stability(states), "figure-5-stability")
    yield from _equilibria(states)
    yield from _coexistence(states)


def _abscissa(alpha: float) -> float:
    """Return the largest real part of the eigenvalues at coexistence. Below 0 it is stable."""
    return ODE.equilibria(alpha)["coexistence"].eigenvalues[0].real


def _basin(alpha: float, points: int) -> np.ndarray:
    """Return which starts end within 1% of coexistence. Rows vary predators, columns prey."""
    shares = (np.arange(points) + 0.5) / points
    goal = ODE.equilibria(alpha)["coexistence"]
    starts = shares * MOST_PREY, shares[:, None] * MOST_PREDATORS
    end = ODE.trajectory(alpha, *starts, horizon=SETTLED, intervals=1)
    misses = end.prey[..., -1] / goal.prey - 1, end.predators[..., -1] / goal.predators - 1
    return np.hypot(*misses) < 0.01


def _equilibria(states: list[dict]) -> Iterator[Claim]:
    found = states[len(states) // 2]
    places = ", ".join(f"({each.prey:.3g}, {each.predators:.3g})" for each in found.values())
    yield Claim(
        "§4.5",
        "The averaged system has three equilibria.",
        f"At α = 0.5 it has {len(found)}: {places}. Needs: 3.",
        len(found) == 3,
    )
    extinct, alone = (sum(s[name].stable for s in states) for name in ("extinction", "threshold"))
    yield Claim(
        "§5.4",
        "Extinction is always stable, and prey alone at the threshold never are.",
        f"They are stable at {extinct} and at {alone} of {len(states)} values of α from 0.2 to "
        "0.8. Needs: all, and none.",
        (extinct, alone) == (len(states), 0),
    )
    eigenvalue = found["threshold"].eigenvalues[0].real
    growth = ODE.rates(0.5).prey_growth
    yield Claim(
        "(46)",
        "The unstable eigenvalue at the threshold is a(α).",
        f"At α = 0.5 it is {eigenvalue:.3f}, and a is {growth:.3f}. Needs: equal within 1%.",
        abs(eigenvalue / growth - 1) < 0.01,
    )


def _coexistence(states: list[dict]) -> Iterator[Claim]:
    present = sum("coexistence" in each for each in states)
    yield Claim(
        "§5.3",
        "Coexistence is an equilibrium at every α from 0.2 to 0.8.",
        f"It is at {present} of {len(states)} values. Needs: all.",
        present == len(states),
    )
    onset = ODE.stabilizing_alpha
    before = _abscissa(onset - 1e-5)
    after = _abscissa(onset + 1e-5)
    yield Claim(
        "§5.4",
        "Coexistence turns stable near α = 0.4.",
        f"It does at α = {onset:.5f}: 1e-5 to either side, the real part is {before:+.1e} and "
        f"{after:+.1e}. Needs: that change of sign, within 0.05 of 0.4.",
        before > 0 > after and abs(onset - 0.4) < 0.05,
    )
    leading = np.array([each["coexistence"].eigenvalues[0].real for each in states])
    yield Claim(
        "§5.4",
        "The higher α, the more negative the eigenvalues of coexistence.",
        f"The larger real part falls to {leading.min():.2f} at α = {ALPHAS[leading.argmin()]:.2f}, "
        f"and is {leading[-1]:.2f} at 0.8. Needs: it falls throughout.",
        (np.diff(leading) < 0).all(),
    )


def _draw_portraits(basins: dict[float, np.ndarray]) -> Figure:
    figure, axes = plt.subplots(1, len(basins), figsize=(13, 4.8), sharey=True)
    figure.suptitle("Figure 4: phase portraits of the averaged system")
    for ax, (alpha, basin) in zip(axes, basins.items(), strict=True):
        window = (0, MOST_PREY, 0, MOST_PREDATORS)
        ax.contourf(basin, [0.5, 1.5], colors=BASIN_COLOUR, origin="lower", extent=window)
        _draw_flow(ax, alpha)
        ax.set(xlim=(-0.01, MOST_PREY), ylim=(-0.08, MOST_PREDATORS), xlabel="mean prey density")
        ax.set_title(f"α = {alpha}: {basin.mean():.0%} of the starts reach coexistence")
    axes[0].set_ylabel("mean predator density")
    dot = {"marker": "o", "linestyle": "", "color": "black"}
    keys = [
        Patch(color=BASIN_COLOUR, label="basin of coexistence"),
        Line2D([], [], label="prey persist", **style(0)),
        Line2D([], [], label="prey die out", **style(1)),
        Line2D([], [], label="stable equilibrium", **dot),
        Line2D([], [], label="unstable equilibrium", markerfacecolor="white", **dot),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def _draw_flow(ax: Axes, alpha: float) -> None:
    prey = [0.06, 0.1, 0.2, 0.39, 0.39, 0.39, 0.39]
    predators = [0.4, 0.1, 0.9, 0.1, 1.2, 2, 2.7]
    paths = ODE.trajectory(alpha, prey, predators, horizon=60, intervals=3000)
    for u, v in zip(paths.prey, paths.predators, strict=True):
        look = style(int(u[-1] < ODE.allee_threshold))
        ax.plot(u, v, linewidth=1.2, **look)
        along = np.hypot(np.diff(u) / MOST_PREY, np.diff(v) / MOST_PREDATORS).cumsum()
        i = np.searchsorted(along, 0.08)
        arrow = {"arrowstyle": "-|>", "color": look["color"], "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (u[i + 1], v[i + 1]), (u[i], v[i]), arrowprops=arrow)
    for state in ODE.equilibria(alpha).values():
        face = "black" if state.stable else "white"
        ax.plot(state.prey, state.predators, "o", color="black", markerfacecolor=face)


def _draw_stability(states: list[dict]) -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.6))
    figure.suptitle("Figure 5: the averaged system against α")
    _draw_rates(axes[0])
    _draw_branches(axes[1], states)
    _draw_eigenvalues(axes[2], states)
    for ax in axes:
        ax.set(xlabel="α, the weight of adjacency", xlim=ALPHAS[[0, -1]])
    return figure


def _draw_rates(ax: Axes) -> None:
    labels = "a, prey growth", "b, predation", "c, predator mortality"
    for number, values in enumerate(np.transpose([ODE.rates(alpha) for alpha in ALPHAS])):
        ax.plot(ALPHAS, values, label=labels[number], **style(number))
    bounds = ODE.conversion * ODE.allee_threshold, ODE.conversion * ODE.capacity
    ax.axhspan(*bounds, color="0.93", label="$E_2$ exists for c in (dA, dK)")
    ax.set(title="The assumed rates", ylabel="rate", ylim=(0, 1.2))
    ax.legend(loc="lower right")


def _draw_branches(ax: Axes, states: list[dict]) -> None:
    for name, label in NAMES.items():
        prey, stable = np.transpose([(each[name].prey, each[name].stable) for each in states])
        colour = COLOURS[0] if name == "coexistence" else "black"
        ax.plot(ALPHAS, np.where(stable, prey, np.nan), "-", color=colour)
        ax.plot(ALPHAS, np.where(stable, np.nan, prey), "--", color=colour)
        ax.text(0.79, prey[-1] + 0.007, label, color=colour, ha="right")
    ax.axvline(ODE.stabilizing_alpha, color="0.5", linestyle=":")
    ax.set(title="Equilibria: solid if stable, dashed if not", ylabel="mean prey density")
    ax.set_ylim(-0.015, 0.385)


def _draw_eigenvalues(ax: Axes, states: list[dict]) -> None:
    parts = np.transpose([each["coexistence"].eigenvalues.real for each in states])
    for number, label in enumerate(("larger, which decides", "smaller")):
        ax.plot(ALPHAS, parts[number], label=label, **style(number))
    onset = ODE.stabilizing_alpha
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(onset, color="0.5", linestyle=":", label=f"stable from α = {onset:.5f}")
    ax.set(title="Eigenvalues of coexistence", ylabel="real part")
    ax.legend(loc="lower left", framealpha=1)
