"""§5.1: both species die out where nothing is protected."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from reproduction import COLOURS, Claim, Run
from scipy.stats import spearmanr

import reserve_opt as ro
from hu_2025.common import LONG_HORIZON, MODEL, grid
from reserve_opt.analysis import reserves

TIMES = np.arange(LONG_HORIZON + 1)
LATE = 50  # The last stretch of time, over which a final rate is measured.


def without_a_reserve(run: Run) -> Iterator[Claim]:
    """Figure 2: extinction without a reserve"""
    cells = 1 if run.quick else 3
    landscapes = [_landscape(seed) for seed in range(30 if run.quick else 100)]
    with ThreadPoolExecutor() as pool:
        courses = list(pool.map(partial(_course, cells=cells), landscapes))
    prey, predators, peak = np.stack(courses, axis=1)
    cases = f"{len(landscapes)} landscapes, {grid(cells)}"
    run.save(_draw(prey, predators, peak, cases), "figure-2-extinction")
    yield _both_die(prey, predators, peak, cases)
    yield from _decline_rates(prey, predators)
    yield _clumping(landscapes, prey[:, -1])


def _landscape(seed: int) -> ro.Landscape:
    """§5.1 starts prey at the two upper levels alone, which is the harder case for extinction."""
    drawn = ro.Landscape.generate(seed=seed)
    return ro.Landscape(np.where(drawn.candidates, 0.07, 0.05), drawn.predators)


def _course(landscape: ro.Landscape, cells: int) -> np.ndarray:
    options = {"horizon": LONG_HORIZON, "intervals": LONG_HORIZON, "step_scale": 2}
    course = reserves.time_course(MODEL, landscape, [[]], cells_per_unit=cells, **options)
    return np.vstack([course.prey, course.predators, course.peak_prey])


def _both_die(prey: np.ndarray, predators: np.ndarray, peak: np.ndarray, cases: str) -> Claim:
    left = [(each[:, -1] / each[:, 0]).max() for each in (prey, predators)]
    return Claim(
        "§5.1",
        "Without a reserve, both species die out.",
        f"At t = {LONG_HORIZON}, at most {left[0]:.2%} of the prey and {left[1]:.5%} of the "
        f"predators are left, and no cell has prey above {peak[:, -1].max():.2g} ({cases}). "
        "Needs: under 1%, and below A.",
        max(left) < 0.01 and peak[:, -1].max() < MODEL.allee_threshold,
    )


def _decline_rates(prey: np.ndarray, predators: np.ndarray) -> Iterator[Claim]:
    prey_loss, predator_loss = (-np.diff(np.log(each)) for each in (prey, predators))
    rises = int((prey_loss <= 0).sum())
    yield Claim(
        "§5.1",
        "Prey decline all the time.",
        f"Their mean fails to fall in {rises} of {prey_loss.size:,} intervals. Needs: none.",
        rises == 0,
    )
    early = prey_loss[:, :10].mean()
    late = prey_loss[:, -LATE:].mean()
    yield Claim(
        "§5.1",
        "The prey's decline speeds up as they near zero.",
        f"The loss per head is {early:.3f} up to t = 10, and {late:.3f} from t = "
        f"{LONG_HORIZON - LATE}. Needs: the later is larger.",
        late > early,
    )
    rates = predator_loss[:, -LATE:]
    yield Claim(
        "§5.1",
        "In the end, predators decay at their mortality c.",
        f"From t = {LONG_HORIZON - LATE} the rate is {rates.min():.4f} to {rates.max():.4f}. "
        f"Needs: within 5% of c = {MODEL.predator_mortality}.",
        np.abs(rates / MODEL.predator_mortality - 1).max() < 0.05,
    )


def _clumping(landscapes: list[ro.Landscape], left: np.ndarray) -> Claim:
    prey, predators = (
        spearmanr(
            [_morans_i(getattr(each, name)) for each in landscapes], left, alternative="greater"
        )
        for name in ("prey", "predators")
    )
    return Claim(
        "§5.1",
        "Extinction is slower from a more clumped start.",
        f"The prey left and Moran's I have a rank correlation of {prey.statistic:.2f} for the "
        f"prey's map (one-sided p = {prey.pvalue:.2g}) and {predators.statistic:.2f} for the "
        f"predators' (p = {predators.pvalue:.2g}). The prey left differ by "
        f"{left.max() / left.min() - 1:.1%} at most. Needs: either p under 0.025.",
        min(prey.pvalue, predators.pvalue) < 0.025,
    )


def _morans_i(layer: np.ndarray) -> float:
    """Return Moran's I: the spatial autocorrelation between units that share a side."""
    z = layer - layer.mean()
    return np.append(z[1:] * z[:-1], z[:, 1:] * z[:, :-1]).mean() / z.var()


def _draw(prey: np.ndarray, predators: np.ndarray, peak: np.ndarray, cases: str) -> Figure:
    figure, (early, whole, phase) = plt.subplots(1, 3, figsize=(13, 4.2))
    figure.suptitle(f"Figure 2 (§5.1): extinction without a reserve. One line each for {cases}")
    series = (
        (peak, "prey, densest cell", {"color": COLOURS[5], "linestyle": ":"}),
        (prey, "prey, mean", {"color": COLOURS[0]}),
        (predators, "predators, mean", {"color": COLOURS[1], "linestyle": "--"}),
    )
    for ax, end in ((early, 41), (whole, None)):
        for values, label, look in series:
            ax.plot(TIMES[:end], values[:, :end].T, linewidth=1, **look)[0].set_label(label)
        ax.axhline(MODEL.allee_threshold, color="black", linewidth=0.8, label="Allee threshold")
        ax.set(xlabel="time", ylabel="density")
    early.set(title="The start", ylim=0)
    whole.set(title="The whole run", yscale="log")
    early.legend()
    phase.plot(prey.T, predators.T, color=COLOURS[0], linewidth=1)
    phase.plot(prey[:, 0], predators[:, 0], "s", color="black", label="start")
    phase.plot(0, 0, "o", color="black", label="extinction")
    phase.set(title="Phase plane", xlabel="mean prey density", ylabel="mean predator density")
    phase.legend()
    return figure
