"""Tests the proxies of Hu (2025), the scores that need no simulation, against simulated spillover.

Designs are classed by adjacency. Each class is enumerated, or drawn by stratified sampling, and its
spillover is compared with each proxy by Spearman's rank correlation, weighted for the sampling.
"""

import warnings
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.problem import ReserveDesign
from reserve_opt.reserves.proxies import unit_growth
from reserve_opt.validation import Count, NonNegative, Positive, Seed, checked, require_type

_PROXIES = ("adjacency", "location", "growth")
_MAX_DESIGNS = 2_000_000  # All of them are held in memory at once.


@checked
def growth_potential(
    model: PredatorPreyModel, landscape: Landscape, *, time: NonNegative = 1.0
) -> Floats:
    """Map the prey that each candidate unit would hold after logistic growth, which is stage I.

    Args:
        model: The prey and their predators.
        landscape: The map.
        time: How long the prey grow. At the default of 1, the sum over a reserve's units is its
            objective `growth`.

    Returns:
        Density × area, of shape (rows, columns). Units that are no candidates are NaN.

    Raises:
        InputError: If `time` is negative.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import reserves
        >>> landscape = ro.Landscape(prey=[[0.07, 0.03]], predators=0.1, unit_size=1)
        >>> reserves.growth_potential(ro.PredatorPreyModel(), landscape).round(3).tolist()
        [[0.142, nan]]
    """
    require_type("model", model, PredatorPreyModel)
    require_type("landscape", landscape, Landscape)
    potential = np.full(landscape.shape, np.nan)
    potential[landscape.candidates] = unit_growth(model, landscape, time)
    return potential


@dataclass(frozen=True)
class ShapeClass:
    """The designs of one adjacency. Its two solutions come from the fine grid.

    `best` spills the most among those that persist. `best_by_location` is the thesis's choice; of
    designs that tie on location, it is the one that spills the most. Either is the nearest miss,
    with the status "extinct", if none of those tried persists. `persisting_share` and the rank
    correlation of location with spillover come from the screening grid.
    """

    design_count: int
    best: Solution
    best_by_location: Solution
    persisting_share: float
    location_correlation: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ProxyComparison:
    """The shape `classes` by their adjacency, and the screening that led to them.

    `screened` has the three proxies, `spillover` and `persists`, one entry for each of `designs`.
    `correlations` has Spearman's coefficient of each proxy with that spillover, and NaN for a
    constant one. Both come from `screening_cells`, so quote spillover from the classes alone.
    """

    classes: dict[int, ShapeClass]
    correlations: dict[str, float]
    designs: Ints = field(repr=False)
    screened: dict[str, Array] = field(repr=False)
    screening_cells: int
    cells_per_unit: int


@checked
def compare_proxies(
    model: PredatorPreyModel,
    landscape: Landscape,
    *,
    size: Count = 4,
    horizon: Positive = 30.0,
    cells_per_unit: Count = 12,
    screening_cells: Count = 2,
    max_per_class: Count | None = None,
    seed: Seed = 1,
    backend: BackendName = "auto",
) -> ProxyComparison:
    """Test whether the proxies of Hu (2025) pick the reserves that spill the most prey.

    It screens every reserve of one size, and confirms the leaders of each adjacency.

    Args:
        model: The prey and their predators.
        landscape: The map.
        size: The number of units in a reserve. By default it is 4.
        horizon: The simulated time. By default it is 30.
        cells_per_unit: The cells along a unit's side, for the leaders. By default it is 12.
        screening_cells: The same for all designs. By default it is 2.
        max_per_class: The most designs to screen for each adjacency. A larger class is sampled, and
            its best is then only the best found. By default all are screened.
        seed: The seed of that sample. By default it is 1.
        backend: The simulator of the search: "cpu", "cuda", "reference", or by default "auto",
            which takes a GPU where it is faster.

    Returns:
        The `correlations` of each proxy with spillover, the `designs` with their `screened` values,
        and the `classes` by adjacency, each with its confirmed `best` and `best_by_location`.

    Raises:
        InputError: If there are fewer than 2 designs, or over 2,000,000.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import reserves
        >>> landscape = ro.Landscape.generate(seed=3, rows=4, columns=5)
        >>> model = ro.PredatorPreyModel()
        >>> found = reserves.compare_proxies(model, landscape, size=2, horizon=2, cells_per_unit=6)
        >>> list(found.correlations), list(found.classes)
        (['adjacency', 'location', 'growth'], [0, 2])
    """
    problem = ReserveDesign(
        model,
        landscape,
        objectives=("spillover",),
        size=size,
        horizon=horizon,
        cells_per_unit=cells_per_unit,
        screening_cells=screening_cells,
        backend=backend,
    )
    every = _all_designs(problem)
    proxies = _proxy_values(problem, every)
    rows, weights = stratified_sample(proxies["adjacency"], max_per_class, seed)
    X = every[rows]
    F, G = problem.evaluate(X, return_values_of=["F", "G"])
    spillover = -F[:, 0]
    screened: dict[str, Array] = {name: values[rows] for name, values in proxies.items()}
    screened |= {"spillover": spillover, "persists": G[:, 0] <= 0}

    def shape_class(adjacency: int) -> ShapeClass:
        members = proxies["adjacency"] == adjacency
        favoured = every[members & (proxies["location"] == proxies["location"][members].max())]
        sampled = members[rows]
        by_spillover, by_location = map(problem.confirm, (X[sampled], favoured))
        location = screened["location"][sampled]
        return ShapeClass(
            design_count=int(members.sum()),
            best=_leader(by_spillover, by_location),  # The screening may have missed the latter.
            best_by_location=_leader(by_location),
            persisting_share=float(screened["persists"][sampled].mean()),
            location_correlation=rank_correlation(location, spillover[sampled], weights[sampled]),
            warnings=tuple(dict.fromkeys([*by_spillover.warnings, *by_location.warnings])),
        )

    classes = {int(each): shape_class(each) for each in np.unique(proxies["adjacency"])}
    general = list(problem.cautions())  # These are about the inputs, so they are given only once.
    by_class = [
        f"Adjacency {adjacency}: {warning}"
        for adjacency, shapes in classes.items()
        for warning in shapes.warnings
        if warning not in general
    ]
    for warning in general + by_class:
        warnings.warn(warning, AccuracyWarning, stacklevel=3)
    correlations = {name: rank_correlation(screened[name], spillover, weights) for name in _PROXIES}
    designs = np.array([design["units"] for design in problem.decode(X)])
    return ProxyComparison(
        classes, correlations, designs, screened, screening_cells, cells_per_unit
    )


def _all_designs(problem: ReserveDesign) -> Ints:
    """Return every design, in lexicographic order."""
    every = problem.space.enumeration()
    if not 1 < every.size <= _MAX_DESIGNS:
        locked = problem.landscape.locked_in.sum()
        free = problem.landscape.candidates.sum() - locked
        raise InputError(
            f"size = {problem.size}, with {locked} locked-in units and {free} other candidates, "
            f"gives {Decimal(every.size):.3g} designs, and a comparison takes 2 to "
            f"{_MAX_DESIGNS:,}. Change size, the locks or candidate_min_prey."
        )
    X = every.designs(np.arange(every.size))
    return X[np.lexsort(X.T[::-1])]


def _proxy_values(problem: ReserveDesign, X: Ints) -> dict[str, Floats]:
    inputs = problem.model, problem.landscape
    unsimulated = ReserveDesign(
        *inputs, objectives=_PROXIES, size=problem.size, cells_per_unit=2, screen_persistence=False
    )
    values = unsimulated.evaluate(X, return_values_of=["F"]) * unsimulated.signs
    return dict(zip(_PROXIES, values.T, strict=True))


def _leader(*found: Confirmation) -> Solution:
    """Return the persisting solution with the most spillover, or else the nearest miss."""
    if persisting := [solution for each in found for solution in each.front]:
        return max(persisting, key=lambda solution: solution.objectives["spillover"])
    misses = [each.nearest_miss for each in found if each.nearest_miss]
    return max(misses, key=lambda solution: solution.margin)


def stratified_sample(strata: Floats, most: int | None, seed: int) -> tuple[Ints, Floats]:
    """Draw up to `most` rows of each stratum. Return them, and how many each stands for."""
    random = np.random.default_rng(seed)
    weights = np.zeros(len(strata))
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        drawn = random.permutation(members)[:most]
        weights[drawn] = len(members) / len(drawn)
    rows = np.flatnonzero(weights)
    return rows, weights[rows]


def rank_correlation(x: Floats, y: Floats, weights: Floats) -> float:
    """Spearman's coefficient, as if each row came `weights` times. NaN if x or y is constant."""
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return np.nan
    covariance = np.cov(_mid_ranks(x, weights), _mid_ranks(y, weights), aweights=weights, ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _mid_ranks(values: Floats, weights: Floats) -> Floats:
    level = np.unique(values, return_inverse=True)[1]
    counts = np.bincount(level, weights)
    return (np.cumsum(counts) - counts / 2)[level]
