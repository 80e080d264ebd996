"""Random archipelagos, and a brute force that shares only the simulator with `site-search`."""

import itertools
from dataclasses import dataclass, replace

import moocore
import numpy as np

import reserve_opt as ro
from reserve_opt.reintroductions.continuous.expected import abundances
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years

SIDE = 3.0
HORIZON = 12
_SPANS = (0.6, 0.2, 0.07, 0.02)  # Of the finer and finer grids, in the logarithm of an amount.


@dataclass(frozen=True)
class Archipelago:
    """`islands` has the cells of each, and `members` the pairs of a species and a habitat."""

    islands: list
    members: list
    fees: np.ndarray
    settings: dict

    def with_limits(self, **limits):
        return replace(self, settings=self.settings | limits)

    def problem(self):
        ensemble = self.members if len(self.members) > 1 else ()
        settings = {"horizon": HORIZON, "objectives": ["cost"], **self.settings}
        return ro.Reintroduction(*self.members[0], ensemble, **settings)

    def abundances(self, plans):
        """By member, for plans whose rows are a cell, a time, females and males."""
        members = [Dynamics(each, own.grid, whole_years(HORIZON)) for each, own in self.members]
        return abundances(members, "cpu", np.asarray(plans, dtype=float))

    def costs(self, releases):
        prices = (self.settings["female_price"], 1)
        return releases[:, 2:] @ prices + self.fees[releases[:, 0].astype(int)]


def random_archipelago(seed):
    """Two to five islands. By turns, the species is fast, and members differ or need an island.

    The sea is a barrier, or else land that feeds none and that few animals enter.
    """
    random = np.random.default_rng(seed)
    count = random.integers(2, 6)
    capacity = np.zeros((2, 3 * count))
    numbers = np.full(capacity.shape, -1)
    for number in range(count):
        island = np.s_[:, 3 * number : 3 * number + 2]
        numbers[island] = number
        capacity[island] = random.uniform(1, 4) * random.uniform(0.6, 1.4, (2, 2))
    preference = np.where(numbers >= 0, random.uniform(0.5, 1, capacity.shape), 0)
    preference[numbers < 0] = random.choice([0, 0, 0.001])
    fees = random.choice([0, 1, 4]) * random.random(capacity.shape)
    speed = random.uniform(3, 5) if seed % 2 else 1
    species = ro.Species(
        fecundity=speed * random.uniform(0.9, 1.4),
        sex_ratio=random.uniform(0.45, 0.6),
        female_mortality=speed * random.uniform(0.12, 0.25),
        male_mortality=speed * random.uniform(0.15, 0.45),
        female_dispersal=np.sqrt(speed) * random.uniform(2, 4),
        male_dispersal=np.sqrt(speed) * random.uniform(2, 5),
        mating_range=random.uniform(1.5, 2.5),
    )
    pairs = [(species, capacity)]
    sites = int(random.integers(1, min(count, 4) + 1))
    if seed // 2 % 3 == 1:
        frail = species.replace(male_mortality=1.3 * species.male_mortality)
        pairs.append((frail, capacity * random.uniform(0.7, 1.5, count + 1)[numbers]))
    elif seed // 2 % 3 == 2:
        owners = random.permutation(count) % max(min(sites, 3), 2)
        pairs = [
            (species, capacity * np.where(owners[numbers] == owner, 1, 0.01))
            for owner in range(owners.max() + 1)
        ]
        sites = max(sites, len(pairs))
    members = [
        (each, ro.Habitat(own, preference, site_cost=fees, cell_size=SIDE, aggregate=1))
        for each, own in pairs
    ]
    islands = [np.flatnonzero(numbers == number) for number in range(count)]
    settings = {"sites": sites, "female_price": random.choice([1, 1, 3])}
    case = Archipelago(islands, members, fees.ravel(), settings)
    by_hand = [[cells[0], 0, 15, 10] for cells in random.permutation(islands)[:sites]]
    if seed // 2 % 3 == 2:
        by_hand = [[islands[list(owners).index(owner)][0], 0, 15, 10] for owner in set(owners)]
    reached = case.abundances([by_hand]).min()
    return case.with_limits(target=max(float(random.uniform(0.6, 0.97) * reached), 5))


def brute_force(case):
    """The cheapest plan in year 0 with at most one site on each island, and its cost.

    Every set of islands is tried with every cell and a grid of females and males on each. Islands
    add up, so each is simulated alone. The grids are then refined round the best plans.
    """
    grid = list(itertools.product(np.geomspace(0.5, 40, 12), np.geomspace(0.2, 30, 9)))
    tables = [_table(case, cells, grid) for cells in case.islands]
    found = [
        (*_cheapest_sum(case, [tables[number] for number in chosen]), chosen)
        for size in range(1, case.settings["sites"] + 1)
        for chosen in itertools.combinations(range(len(tables)), size)
    ]
    for span in _SPANS:
        least = min(cost for cost, *_ in found)
        if np.isinf(least):
            return np.inf, None
        steps = np.exp(span * np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=2))))
        rivals = sorted(
            (each for each in found if each[0] < least * (1 + span)), key=lambda f: f[0]
        )
        found = []
        for _, plan, chosen in rivals[:6]:
            finer = [
                _table(
                    case, case.islands[number] if span > 0.5 else release[:1], release[2:] * steps
                )
                for number, release in zip(chosen, plan, strict=True)
            ]
            found.append((*_cheapest_sum(case, finer), chosen))
    cost, plan, _ = min(found, key=lambda each: each[0])
    if case.abundances([plan]).min() < case.settings["target"]:  # Some animals cross the sea.
        return np.inf, None
    return cost, plan


def _supplies(case):
    return np.array([case.settings.get(name) or np.inf for name in ("max_females", "max_males")])


def _table(case, cells, amounts):
    """Releases, and for each its cost, its animals, and less its abundance in each member."""
    amounts = np.unique(np.minimum(amounts, _supplies(case)), axis=0)
    releases = np.array([[cell, 0, *each] for cell in cells for each in amounts])
    found = case.abundances(releases[:, None])
    return releases, np.column_stack([case.costs(releases), releases[:, 2:], -found])


def _cheapest_sum(case, tables):
    """The least cost and the plan, of all that take one release from each table."""
    target = case.settings["target"]
    supplies = _supplies(case)
    plans = np.empty((1, 0, 4))
    sums = np.zeros((1, tables[0][1].shape[1]))
    for releases, values in tables:
        kept = _undominated(values, supplies, target)
        old, new = (each.ravel() for each in np.meshgrid(np.arange(len(sums)), kept))
        sums = sums[old] + values[new]
        kept = _undominated(sums, supplies, target)
        plans = np.hstack([plans[old[kept]], releases[new[kept], None]])
        sums = sums[kept]
    costs = np.where((sums[:, 3:] <= -target).all(axis=1), sums[:, 0], np.inf)
    return (costs.min(), plans[costs.argmin()]) if len(costs) else (np.inf, None)


def _undominated(values, supplies, target):
    """The rows within the supplies that no other beats, in steps of a thousandth of the target."""
    rows = np.flatnonzero((values[:, 1:3] <= supplies).all(axis=1))
    lacks = np.ceil(1000 * np.maximum(values[rows, 3:] / target + 1, 0))
    criteria = np.column_stack([values[rows, 0], values[rows, 1:3][:, supplies < np.inf], lacks])
    return rows[moocore.is_nondominated(criteria)] if len(rows) else rows
