"""Draws the moves of one round, at sites that lie far apart, and attributes a gain to each.

A move adds an item, drops one, or shifts one to a place nearby. A *site* here is a square of
3 × 3 places, and their centres are a Poisson-disc sample. A *trial* is one simulation, with a move
at every site, and each move is credited with the change in its Voronoi cell. A round's first trials
each have moves of one kind, so that the effects which spill between cells roughly cancel. Those of
an addition and a removal would not.
"""

from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.problems.structure import changes_near
from reserve_opt.spaces.networks import Network, Sum

ADD, DROP, SHIFT = range(3)
NONE = -1

_RADIUS = 1  # A site's moves lie this near its centre, so that sites stay apart in every trial.
_TRIES = 20  # Draws for a valid move, which is enough among the nine places of a site.
_DETOUR = 3  # Contiguity is tested only this far from a move, so the test is quick on any map.


class Moves(NamedTuple):
    """The items that leave and that enter, or `NONE`, each of shape (trials, sites)."""

    leaving: Ints
    entering: Ints

    @property
    def exist(self) -> Bools:
        return np.asarray((self.leaving != NONE) | (self.entering != NONE))

    def applied(self, chosen: Bools, which: tuple[Ints, Ints] | int) -> Bools:
        """Return the choice after the moves at these (trials, sites), or after one trial's."""
        changed = np.append(chosen, False)  # NONE falls on this last place.
        changed[self.leaving[which]] = False
        changed[self.entering[which]] = True
        return changed[:-1]

    def trials(self, chosen: Bools) -> list[Bools]:
        return [self.applied(chosen, trial) for trial in range(len(self.leaving))]

    def spread_over(
        self, trials: int, which: tuple[Ints, Ints], random: np.random.Generator
    ) -> "Moves":
        """Return only the moves in `which`, dealt out at random among so many trials."""
        sites = which[1]
        dealt = random.permutation(len(sites)) % trials
        leaving, entering = np.full((2, trials, self.leaving.shape[1]), NONE)
        leaving[dealt, sites] = self.leaving[which]
        entering[dealt, sites] = self.entering[which]
        return Moves(leaving, entering)

    def change_in(self, of: Sum, network: Network, chosen: Bools) -> Floats:
        """Return the change in a sum that each move would make by itself."""
        values = np.append(of.items, 0)
        if not of.pair:
            return np.asarray(values[self.entering] - values[self.leaving])
        values[:-1] += of.pair * network.chosen_neighbours(chosen)
        beside = network.neighbours[self.entering] == self.leaving[..., None]
        return values[self.entering] - values[self.leaving] - of.pair * beside.sum(axis=-1)

    def local_changes(self, network: Network, places: Ints, by_place: Floats) -> Floats:
        """Return, for each move, the sum of its trial's changes at the places nearest to it."""
        changes = np.zeros(self.leaving.shape)
        for trial, exist in enumerate(self.exist):
            if exist.any():
                ends = np.array([self.leaving[trial, exist], self.entering[trial, exist]])
                centres = network.positions[np.where(ends == NONE, ends[::-1], ends)].mean(axis=0)
                changes[trial, exist] = changes_near(centres, places, by_place[trial])
        return changes


def draw_moves(
    network: Network,
    chosen: Bools,
    kinds: Ints,
    spacing: float,
    most_spending: float,
    random: np.random.Generator,
) -> Moves:
    """Draw a trial for each of the `kinds`. No move adds over `most_spending` to the cost."""
    may_leave = chosen & ~network.locked
    refund = network.prices[may_leave].max(initial=0)
    may_enter = ~chosen & (network.prices <= most_spending + refund)
    if network.connected:
        may_enter &= network.chosen_neighbours(chosen) > 0
    promising = may_enter & (network.prices <= most_spending)
    centres = np.flatnonzero(may_leave | promising)
    # The chosen items get more weight where they are few, or they would seldom be drawn.
    odds = np.where(may_leave[centres], max(promising.sum() / max(may_leave.sum(), 1), 1), 1)
    centres = centres[np.argsort(random.exponential(size=len(centres)) / odds)]
    places = network.positions - network.positions.min(axis=0)
    sites = _poisson_disc(places[centres], network.grid.shape, spacing)
    draws = random.random((len(kinds), len(sites), _TRIES, 2))
    graph = network.grid, places, network.neighbours
    limits = may_leave, may_enter, network.prices, most_spending, network.connected
    leaving, entering = _draw(sites, kinds, draws, *graph, chosen, *limits)
    has_moves = Moves(leaving, entering).exist.any(axis=1)
    return Moves(leaving[has_moves], entering[has_moves])


@compiled()
def _poisson_disc(places: Ints, shape: tuple[int, int], spacing: float) -> Ints:
    """Keep each place in turn, unless one that was kept is nearer than `spacing`."""
    is_near = np.zeros(shape, np.bool_)
    kept = np.zeros(len(places), np.bool_)
    reach = int(spacing)
    for index in range(len(places)):
        row = places[index, 0]
        column = places[index, 1]
        if not is_near[row, column]:
            kept[index] = True
            for r in range(max(row - reach, 0), min(row + reach + 1, shape[0])):
                for c in range(max(column - reach, 0), min(column + reach + 1, shape[1])):
                    is_near[r, c] |= (r - row) ** 2 + (c - column) ** 2 < spacing**2
    return places[kept]


@compiled()
def _draw(
    sites: Ints,
    kinds: Ints,
    draws: Floats,
    grid: Ints,
    places: Ints,
    neighbours: Ints,
    chosen: Bools,
    may_leave: Bools,
    may_enter: Bools,
    prices: Floats,
    most_spending: float,
    connected: bool,
) -> tuple[Ints, Ints]:
    """Return the items that leave and enter, by rejection sampling. No site repeats a move."""
    leaving = np.full((len(kinds), len(sites)), NONE)
    entering = np.full((len(kinds), len(sites)), NONE)
    for site in range(len(sites)):
        removable = _around(grid, sites[site], may_leave)
        addable = _around(grid, sites[site], may_enter)
        for trial, kind in enumerate(kinds):
            if (kind != ADD and not removable) or (kind != DROP and not addable):
                continue
            for attempt in range(_TRIES):
                draw = draws[trial, site, attempt]
                out = NONE if kind == ADD else removable[int(draw[0] * len(removable))]
                into = NONE if kind == DROP else addable[int(draw[1] * len(addable))]
                rise = (prices[into] if into != NONE else 0) - (prices[out] if out != NONE else 0)
                is_new = True
                for earlier in range(trial):
                    is_new &= leaving[earlier, site] != out or entering[earlier, site] != into
                if rise > most_spending or not is_new:
                    continue
                may_split = connected and out != NONE
                if not may_split or _stays_connected(neighbours, places, chosen, out, into):
                    leaving[trial, site] = out
                    entering[trial, site] = into
                    break
    return leaving, entering


@compiled()
def _around(grid: Ints, centre: Ints, marked: Bools) -> list[int]:
    found = []
    rows, columns = grid.shape
    for row in range(max(centre[0] - _RADIUS, 0), min(centre[0] + _RADIUS + 1, rows)):
        for column in range(max(centre[1] - _RADIUS, 0), min(centre[1] + _RADIUS + 1, columns)):
            if grid[row, column] < len(marked) and marked[grid[row, column]]:
                found.append(grid[row, column])
    return found


@compiled()
def _stays_connected(neighbours: Ints, places: Ints, chosen: Bools, out: int, into: int) -> bool:
    """Say whether the neighbours of `out` still reach each other and `into`, by a short way."""
    none = len(chosen)
    needed = [item for item in neighbours[out] if item != none and chosen[item]]
    if not needed:
        return False
    if into != NONE:
        needed.append(into)
    reached = [needed[0]]
    done = 0
    while done < len(reached):
        for item in neighbours[reached[done]]:
            if item in (none, out) or not (chosen[item] or item == into) or item in reached:
                continue
            rows = abs(places[item, 0] - places[out, 0])
            if max(rows, abs(places[item, 1] - places[out, 1])) <= _DETOUR:
                reached.append(item)
        done += 1
    missing = 0
    for item in needed:
        missing += item not in reached
    return missing == 0
