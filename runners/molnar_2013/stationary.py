"""The stationary solutions of the symmetric model."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from reproduction import COLOURS, DASHES, Claim, Run, style

import reserve_opt as ro
from molnar_2013.cases import DENSITY, SAME, case, panels
from reserve_opt.analysis import releases


def figure_1(run: Run) -> Iterator[Claim]:
    """Figure 1: the phase plane and the aperiodic solutions"""
    figure, (portrait, profiles) = panels("Figure 1. Stationary solutions for like sexes, D = 1", 2)
    _draw_portrait(portrait, releases.PhasePlane(case(run, 0.05, 0.05)))
    models = [case(run, mu, mu) for mu in (0.01, 0.02, 0.03, 0.04, 0.05)]
    x = np.arange(-400, 401)
    for number, model in enumerate(models):
        density = releases.PhasePlane(model).profile(0, x / 10)
        profiles.plot(x / 10, density, label=f"μ = {model.female_mortality}", **style(number))
    profiles.set(title="(b) along $S_2$", xlabel="distance from the centre", ylabel=DENSITY)
    profiles.legend(fontsize="small")
    run.save(figure, "figure-1")
    divided = [_divides_fates(model) for model in models]
    yield Claim(
        "Figure 1",
        "The aperiodic solution divides extinction from restoration.",
        f"With 1% fewer animals it dies out, and with 1% more it persists, for {sum(divided)} of "
        f"{len(divided)} mortalities. Needs all.",
        all(divided),
    )


def _draw_portrait(axes: Axes, plane: releases.PhasePlane) -> None:
    u, v = np.meshgrid(np.linspace(-0.13, 0.5, 500), np.linspace(-0.06, 0.06, 400))
    energy = plane.energy(u, v)
    (first, second, third) = plane.separatrices
    unbounded = third * np.array([-2.5, -1.2, 0.3, 0.65, 1.6, 2.5, 3.6])
    periodic = first * np.array([0.85, 0.6, 0.3])
    axes.contour(u, v, energy, unbounded, colors="0.7", linewidths=0.6, linestyles="-")
    inside = np.ma.masked_where((u < 0) | (u > plane.model.stable_state.females), energy)
    axes.contour(u, v, inside, periodic, colors=COLOURS[4], linewidths=0.9, linestyles="-")
    for number, level in enumerate((first, second, third)):
        axes.contour(u, v, energy, [level], colors=COLOURS[number], linestyles=[DASHES[number]])
        axes.plot([], label=f"$S_{number + 1}$", **style(number))
    axes.plot([], color=COLOURS[4], linewidth=0.9, label="periodic")
    points = 0, plane.model.saddle_state.females, plane.model.stable_state.females
    axes.plot(points, [0, 0, 0], "ko", markersize=4, label="$P_1$, $P_2$, $P_3$")
    axes.set(title="(a) μ = 0.05", xlabel=f"u, {DENSITY}", ylabel="slope du/dx", ylim=(-0.06, 0.09))
    axes.legend(ncols=3, fontsize="small", loc="upper center", frameon=False)


def _divides_fates(model: ro.TwoSexModel) -> bool:
    nudged = np.outer([0.99, 1.01], model.critical_nucleus(model.positions))
    fates = ro.simulate_release(model, nudged, nudged).status
    return list(fates) == [ro.Status.EXTINCT, ro.Status.PERSISTS]


def figure_s3(run: Run) -> Iterator[Claim]:
    """Figure S3: the period of the periodic solutions"""
    plane = releases.PhasePlane(case(run, 0.05, 0.05))
    energies = plane.separatrices[0] * np.geomspace(1 - 1e-6, 1e-6, 300)
    periods = np.array([plane.period(energy) for energy in energies])
    least = plane.least_period
    figure, (axes,) = panels("Figure S3. Periodic solutions for μ = 0.05, D = 1", 1)
    axes.plot(energies * 1e4, periods, label="period", **style(0))
    axes.axhline(least, label=f"least period $L^*$ = {least:.2f}", **style(1))
    axes.set(xlabel="energy E × 10⁴, from $E_1$ to $E_2$ = 0", ylabel="period (length)", ylim=0)
    axes.legend()
    run.save(figure, "figure-s3")
    rises = np.diff(periods) > 0
    yield Claim(
        "Figure S3",
        "The period rises with the energy, from the least period of (S32) rather than from 0.",
        f"It rises in {rises.sum()} of {len(rises)} steps, from {periods[0]:.3f} to "
        f"{periods[-1]:.1f}. Needs all, and a start within {SAME:.1%} of {least:.3f}.",
        rises.all() and abs(periods[0] / least - 1) < SAME,
    )
