"""§4.1 and §6.4: does the averaged system stand for the spatial one?"""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from reproduction import Claim, Run, style

from hu_2025.averaged import ODE
from hu_2025.common import LANDSCAPE, LONG_HORIZON, MODEL, REGIMES, grid, listed
from hu_2025.designs import swept
from reserve_opt.analysis import reserves


def against_the_spatial_model(run: Run) -> Iterator[Claim]:
    """Beyond the thesis: the averaged system against the spatial one"""
    delta = reserves.scale_separation(MODEL, length=1)
    yield Claim(
        "§4.1.2",
        "Diffusion is much faster than growth, so the densities can be averaged.",
        f"With Table 1 and L = 1, δ = a L²/D_u is {delta:.3g}. Needs: far below 1, at most 0.3.",
        delta <= 0.3,
    )
    designs = [swept(run).alpha_picks[alpha].design["units"] for alpha in REGIMES]
    options = {"horizon": LONG_HORIZON, "intervals": LONG_HORIZON, "step_scale": 2}
    course = reserves.time_course(
        MODEL, LANDSCAPE, designs, cells_per_unit=2 if run.quick else 6, **options
    )
    run.save(_draw(course), "extra-averaged-against-spatial")
    yield _agreement(course)


def _stable_prey(alpha: float) -> list[float]:
    return [state.prey for state in ODE.equilibria(alpha).values() if state.stable]


def _agreement(course: Any) -> Claim:
    """Any stable state may match, so the verdict does not depend on where the ODE is started."""
    settled = course.prey[:, -LONG_HORIZON // 3 :].mean(axis=1)
    stable = [_stable_prey(alpha) for alpha in REGIMES]
    gaps = [np.abs(np.divide(ode, pde) - 1).min() for ode, pde in zip(stable, settled, strict=True)]
    offered = "; ".join(" or ".join(f"{prey:.3g}" for prey in each) for each in stable)
    return Claim(
        "§6.4",
        "The averaged system captures the dynamics of the spatial one.",
        f"With the picks for α = {listed(REGIMES)}, mean prey over the last third of "
        f"{LONG_HORIZON} time units are {listed(settled, '.3f')} ({grid(course.cells_per_unit)}). "
        f"The averaged system is stable at {offered}. Needs: a match within 25% for each α.",
        max(gaps) < 0.25,
    )


def _draw(course: Any) -> Figure:
    figure, axes = plt.subplots(1, len(REGIMES), figsize=(13, 4.4), sharey=True)
    figure.suptitle("The averaged system against the spatial one, with the reserve that α picks")
    for ax, alpha, u, v in zip(axes, REGIMES, course.prey, course.predators, strict=True):
        averaged = ODE.trajectory(alpha, u[0], v[0], horizon=LONG_HORIZON)
        ax.plot(course.times, u, label=f"spatial, {grid(course.cells_per_unit)}", **style(0))
        ax.plot(averaged.times, averaged.prey, label="averaged, from the same means", **style(1))
        if (state := ODE.equilibria(alpha)["coexistence"]).stable:
            ax.axhline(state.prey, label="averaged, stable coexistence", **style(2))
        ax.set(title=f"α = {alpha}", xlabel="time")
    axes[0].set_ylabel("mean prey density, reserve included")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
