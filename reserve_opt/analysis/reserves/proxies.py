"""Tests the proxies of Hu (2025), the scores that need no simulation, against simulated spillover.

Designs are classed by adjacency. Each class is enumerated, or drawn by stratified sampling, and its
spillover is compared with each proxy by Spearman's rank correlation, weighted for the sampling.
"""

import warnings
from collections.abc import Iterator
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
    with the status "extinct", if none of its contenders persists. `persisting_share` and the rank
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
    screening = _Screening(problem, max_per_class, seed)
    classes = {adjacency: screening.shape_class(adjacency) for adjacency in screening.adjacencies}
    for warning in _warnings(problem, classes):
        warnings.warn(warning, AccuracyWarning, stacklevel=3)
    return ProxyComparison(
        classes=classes,
        correlations={name: screening.correlation(name) for name in _PROXIES},
        designs=np.array([design["units"] for design in problem.decode(screening.X)]),
        screened=screening.values,
        screening_cells=screening_cells,
        cells_per_unit=cells_per_unit,
    )


class _Screening:
    """The proxies of all designs, and the coarse spillover of the sample `X`."""

    def __init__(self, problem: ReserveDesign, max_per_class: int | None, seed: int) -> None:
        self._problem = problem
        self._all = _all_designs(problem)
        self._proxies = _proxy_values(problem, self._all)
        self.adjacencies = np.unique(self._proxies["adjacency"]).astype(int).tolist()
        rows, self._weights = stratified_sample(self._proxies["adjacency"], max_per_class, seed)
        self.X = self._all[rows]
        F, G = problem.evaluate(self.X, return_values_of=["F", "G"])
        self.values: dict[str, Array] = {name: x[rows] for name, x in self._proxies.items()}
        self.values |= {"spillover": -F[:, 0], "persists": G[:, 0] <= 0}

    def correlation(self, proxy: str, rows: Array | slice = slice(None)) -> float:
        x = self.values[proxy]
        y = self.values["spillover"]
        return rank_correlation(x[rows], y[rows], self._weights[rows])

    def shape_class(self, adjacency: int) -> ShapeClass:
        members = self._proxies["adjacency"] == adjacency
        location = self._proxies["location"]
        favoured = self._all[members & (location == location[members].max())]
        sampled = self.values["adjacency"] == adjacency
        by_spillover, by_location = map(self._problem.confirm, (self.X[sampled], favoured))
        return ShapeClass(
            design_count=int(members.sum()),
            best=_leader(by_spillover, by_location),  # The screening may have missed the latter.
            best_by_location=_leader(by_location),
            persisting_share=float(self.values["persists"][sampled].mean()),
            location_correlation=self.correlation("location", sampled),
            warnings=tuple(dict.fromkeys([*by_spillover.warnings, *by_location.warnings])),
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


def _warnings(problem: ReserveDesign, classes: dict[int, ShapeClass]) -> Iterator[str]:
    """Yield the warnings about the inputs once, and then those of each class."""
    yield from (general := list(problem.cautions()))
    for adjacency, shapes in classes.items():
        yield from (f"Adjacency {adjacency}: {w}" for w in shapes.warnings if w not in general)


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
