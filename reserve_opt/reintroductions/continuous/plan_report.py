"""One plan in detail: its years, its spread, and its fate at other sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.chances import ChanceJudge
from reserve_opt.reintroductions.continuous.chain import simulator as whole_animals
from reserve_opt.reintroductions.continuous.expected import ExpectedJudge
from reserve_opt.reintroductions.continuous.scoring import BLOCK, abundances, log_ratios
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME
from reserve_opt.reintroductions.settings import Terms

QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}

_USUAL_CHANCE = 0.9
_FEWEST_MOMENTS = 8
_SNAPSHOTS = (0.04, 0.2, 0.5, 1.0)  # Shares of the time from the first release to the horizon.
_MAP_TOLERANCE = 1e-3
MOST_NEEDED = 100  # Times the plan's animals.
_SIMULATIONS_FOR_A_SITE = 3
_LATTICES = (4, 2, 1)
_MAP_SECONDS = 300  # On one core. With more to do, only some of the sites are tried.
_MAP_REPLICATES = 20  # Times those of a reported plan, for all sites together.
_MOST_MAP_REPLICATES = 80_000
_SITES_AT_ONCE = 20_000


@dataclass(frozen=True)
class SiteMap:
    """`values` fill the land's window. A block of `stride` × `stride` cells shares one."""

    name: str
    values: Floats
    stride: int
    replicates: int = 0


@dataclass(frozen=True)
class Outlook:
    """Of the design with that `number`. `years` is a table by columns. `maps` fill the window."""

    number: int
    plan: Floats
    years: dict[str, Floats]
    maps: dict[str, Floats]
    snapshots: dict[float, Floats] = field(default_factory=dict)
    by_site: SiteMap | None = None


def featured(found: Confirmation) -> tuple[int, Solution]:
    """The design that is shown in detail: the nearest to a chance of 90%, or else the cheapest."""

    def distance(solution: Solution) -> float:
        values = solution.objectives | solution.measures
        is_sought = "chance" in solution.objectives
        return abs(values["chance"] - _USUAL_CHANCE) if is_sought else values["cost"]

    return min(enumerate(found.shown, start=1), key=lambda pair: distance(pair[1]))


def outlook_of(found: Confirmation, judge: ExpectedJudge | ChanceJudge) -> Outlook:
    """A study that was told to stop gets no map of the sites, which takes a while."""
    number, solution = featured(found)
    plan = judge.terms.plan_of(solution)
    has_map = solution.confirmed and plan[:, ANIMALS].any()
    if isinstance(judge, ChanceJudge):
        seed = int(solution.measures["seed_of_replicates"])
        outlook = _with_whole_animals(
            number, plan, judge, seed, int(solution.measures["replicates"])
        )
        return replace(outlook, by_site=_chances(plan, judge, seed + 1) if has_map else None)
    outlook = _in_expected_numbers(number, plan, judge)
    return replace(outlook, by_site=_animals_needed(plan, judge) if has_map else None)


def map_seconds(judge: ExpectedJudge | ChanceJudge) -> float:
    """Roughly, on one core."""
    if isinstance(judge, ChanceJudge):
        return (judge.replicates + _map_replicates(judge) / 2) * judge.animals.seconds
    return min(len(judge.terms.cells) * _seconds_for_a_site(judge), _MAP_SECONDS)


def _in_expected_numbers(number: int, plan: Floats, judge: ExpectedJudge) -> Outlook:
    """An ensemble is shown by its mean."""
    terms = judge.terms
    land = terms.land
    engine = expected_numbers.SIMULATOR.backend(judge.numbers.backend)

    def mean_course(years: tuple[float, ...]) -> tuple[Floats, Floats]:
        due = plan[None] * (plan[:, [TIME]] < years[-1])
        members = _counted_in(judge.numbers.members, years)
        courses = [expected_numbers.run_plans(engine, each, due, True) for each in members]
        by_year, by_cell = (np.mean(part, axis=0)[0] for part in zip(*courses, strict=True))
        return by_year, by_cell.reshape(2, *land.shape) / land.area

    years = _moments(terms.horizon)
    (females, males), densities = mean_course(years)
    start = plan[:, TIME].min()
    times = [float(f"{start + share * (terms.horizon - start):.2g}") for share in _SNAPSHOTS[:-1]]
    snapshots = {
        time: mean_course((time,))[1].sum(axis=0) for time in times if time < terms.horizon
    }
    table = {
        "year": np.array(years),
        "females": females,
        "males": males,
        "abundance": females + males,
    }
    maps = {"density": densities.sum(axis=0)}
    return Outlook(number, plan, table, maps, snapshots | {terms.horizon: maps["density"]})


def _with_whole_animals(
    number: int, plan: Floats, judge: ChanceJudge, seed: int, count: int
) -> Outlook:
    """From the very replicates that gave the plan's chance."""
    terms = judge.terms
    years = _moments(terms.horizon)
    engine = whole_animals.SIMULATOR.backend(judge.animals.backend)
    members = _counted_in(judge.animals.members, years)
    fates = whole_animals.run_replicates(
        engine, members, plan[None], seed, np.arange(count)[None], with_cells=True
    )
    females, males = fates.by_year[0].mean(axis=0)
    animals = fates.by_year[0].sum(axis=1)
    table = {
        "year": np.array(years),
        "females": females,
        "males": males,
        "abundance": females + males,
    }
    table |= zip(QUANTILES, np.quantile(animals, list(QUANTILES.values()), axis=0), strict=True)
    table["at_target"] = (animals >= terms.target).mean(axis=0)
    has_future = np.logical_or.accumulate(animals[:, ::-1] > 0, axis=1)[:, ::-1]
    table["extinct"] = 1 - has_future.mean(axis=0)
    sums = fates.by_cell[0].reshape(3, *terms.land.shape) / count
    maps = {"density": (sums[0] + sums[1]) / terms.land.area, "occupancy": sums[2]}
    return Outlook(number, plan, table, maps)


def _animals_needed(plan: Floats, judge: ExpectedJudge) -> SiteMap:
    """With the plan's own mix and times, whatever the limits. NaN where it takes too many."""
    terms = judge.terms
    tried, stride, of_site = _sampled_sites(terms, _MAP_SECONDS / _seconds_for_a_site(judge))
    cells = np.unravel_index(tried, terms.land.shape)
    factors = np.ones(len(tried))
    reaches = np.zeros(len(tried), dtype=bool)
    is_done = np.zeros(len(tried), dtype=bool)
    # From a coarse lattice to a fine one, so that each site starts from its neighbours' answer.
    for spacing in _LATTICES:
        is_due = ~is_done & (np.floor_divide(cells, stride) % spacing == 0).all(axis=0)
        if is_done.any():
            guesses = _local_means(
                np.log(factors), is_done, cells, spacing * stride, terms.land.shape
            )
            factors[~is_done] = np.exp(guesses[~is_done])
        for rows in np.array_split(np.flatnonzero(is_due), len(tried) // _SITES_AT_ONCE + 1):
            if len(rows):
                factors[rows], reaches[rows] = _multiples(plan, tried[rows], factors[rows], judge)
        is_done |= is_due
    needed = np.where(reaches, factors * plan[:, ANIMALS].sum(), np.nan)
    return SiteMap("animals_needed", _on_land(terms, needed[of_site]), stride)


def _local_means(
    values: Floats, is_known: Bools, cells: tuple[Ints, ...], spacing: int, shape: tuple[int, int]
) -> Floats:
    """At each cell, that of the known values within about that spacing."""
    blurred = []
    for layer in (values * is_known, is_known):
        grid = np.zeros(shape)
        grid[cells] = layer
        blurred.append(ndimage.gaussian_filter(grid, 0.6 * spacing)[cells])
    return np.asarray(blurred[0] / np.maximum(blurred[1], 1e-30))


def _multiples(
    plan: Floats, cells: Ints, guesses: Floats, judge: ExpectedJudge
) -> tuple[Floats, Bools]:
    """The multiple of the plan that each cell needs, and whether any will do."""

    def margins(question: tuple[Ints, Floats]) -> Floats:
        rows, factors = question
        plans = _at_each(plan, cells[rows])
        plans[..., ANIMALS] *= (guesses[rows] * factors)[:, None, None]
        by_member = abundances(judge.numbers.members, judge.numbers.backend, plans)
        return log_ratios(by_member.min(axis=1), judge.terms.target)

    search = least_factors(MOST_NEEDED / guesses, _MAP_TOLERANCE, estimates=True)
    factors, reached = run_coroutine(search, margins)
    return guesses * factors, reached >= 0


def _chances(plan: Floats, judge: ChanceJudge, seed: int) -> SiteMap:
    terms = judge.terms
    total = _map_replicates(judge)
    tried, stride, of_site = _sampled_sites(terms, total / (2 * BLOCK))
    count = int(np.clip(total // len(tried), 2 * BLOCK, max(judge.replicates, 2 * BLOCK)))
    count -= count % BLOCK
    animals = judge.animals.abundances(_at_each(plan, tried), seed, count)
    chances = (animals >= terms.target).mean(axis=1)
    return SiteMap("chance_by_site", _on_land(terms, chances[of_site]), stride, count)


def _map_replicates(judge: ChanceJudge) -> int:
    return min(_MAP_REPLICATES * judge.replicates, _MOST_MAP_REPLICATES)


def _seconds_for_a_site(judge: ExpectedJudge) -> float:
    return _SIMULATIONS_FOR_A_SITE * judge.numbers.seconds("cpu")


def _sampled_sites(terms: Terms, most: float) -> tuple[Ints, int, Ints]:
    """The cells to try, the side of the blocks that they stand for, and each site's place in them.

    A block's cell is its most central. A block that lies in several patches has one for each.
    """
    places = terms.space.places
    stride = max(math.ceil(math.sqrt(len(places) / max(most, 1))), 1)
    keys = np.column_stack([places // stride, terms.land.patches[terms.allowed]])
    blocks = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(np.abs(places % stride - (stride - 1) / 2).sum(axis=1), kind="stable")
    return terms.cells[order[np.unique(blocks[order], return_index=True)[1]]], stride, blocks


def _at_each(plan: Floats, cells: Ints) -> Floats:
    plans = np.tile(plan, (len(cells), 1, 1))
    plans[..., CELL] = cells[:, None]
    return plans


def _on_land(terms: Terms, by_site: Floats) -> Floats:
    grid = np.full(terms.land.shape, np.nan)
    grid[terms.allowed] = by_site
    return grid


def _moments(horizon: float) -> tuple[float, ...]:
    """Each year or, over only a few, enough moments for a curve."""
    if horizon >= _FEWEST_MOMENTS:
        return whole_years(horizon)
    return tuple(np.linspace(0, horizon, 3 * _FEWEST_MOMENTS + 1).tolist())


def _counted_in(members: Sequence[Dynamics], years: tuple[float, ...]) -> list[Dynamics]:
    return [replace(member, years=years) for member in members]
