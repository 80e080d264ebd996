"""The reference back end of expected numbers, against which the tuned ones are tested.

It takes the SSP Runge-Kutta steps of scheme.py with plain NumPy, in double precision and on the
whole map.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.reintroductions.continuous.simulate import scheme
from reserve_opt.reintroductions.continuous.simulate.scheme import Abundances, Dynamics, TimeSteps
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME


def run(dynamics: Dynamics, steps: TimeSteps, plans: Floats, with_cells: bool) -> Abundances:
    result = scheme.empty_abundances(dynamics, len(plans), with_cells)
    for number, plan in enumerate(plans):
        result.by_year[number], final = _simulate(dynamics, steps, plan)
        if with_cells:
            result.by_cell[number] = final.reshape(2, -1)
    return result


def _simulate(dynamics: Dynamics, steps: TimeSteps, plan: Floats) -> tuple[Floats, Floats]:
    """Return one plan's females and males: their totals by year, and their maps at the horizon."""
    animals = dynamics.grid.residents.copy()
    equations = _Equations(dynamics)
    release_steps = steps.index_of(plan[:, TIME])
    totals = []
    for step, length in enumerate(steps.lengths):
        for release in plan[release_steps == step]:
            animals.reshape(2, -1)[:, int(release[CELL])] += (1 - dynamics.loss) * release[ANIMALS]
        totals.append(animals.sum(axis=(1, 2)))
        first = equations.euler(animals, length / 2)
        second = equations.euler(first, length / 2)
        third = equations.euler(second, length / 2)
        average = scheme.THIRD_STAGE_WEIGHT * animals + (1 - scheme.THIRD_STAGE_WEIGHT) * third
        animals = equations.euler(average, length / 2)
    totals.append(animals.sum(axis=(1, 2)))
    return np.transpose(totals)[:, steps.recorded], animals


class _Equations:
    """The rates of birth, death and dispersal in each cell, for a state of (2, rows, columns)."""

    def __init__(self, dynamics: Dynamics) -> None:
        species = self._species = dynamics.species
        grid = self._land = dynamics.grid
        preference = grid.preference
        jumps = species.jump_rates(grid.side)[:, None, None]
        self._across = jumps * np.minimum(preference[:, 1:], preference[:, :-1])
        self._down = jumps * np.minimum(preference[1:], preference[:-1])
        self._preference = np.where(grid.is_open, preference, 1)
        self._deaths = np.multiply.outer(species.mortalities, grid.hazard)
        self._exits = jumps * np.minimum(grid.beyond, preference).sum(axis=0)
        self._capacity = np.maximum(grid.capacity * grid.area, 1e-100)
        self._sex_shares = np.reshape([species.sex_ratio, 1 - species.sex_ratio], (2, 1, 1))

    def euler(self, animals: Floats, length: float) -> Floats:
        """Return the state after a forward Euler step of this length."""
        females, males = animals
        room = np.maximum(1 - (females + males) / self._capacity, 0)
        mated = self._species.mated(males / self._land.area)
        births = self._species.fecundity * females * mated * room
        change = self._sex_shares * births - self._deaths * animals

        # The net flux between two cells follows the difference in animals / preference.
        potential = animals / self._preference
        change -= self._exits * potential
        westward = self._across * np.diff(potential, axis=2)
        northward = self._down * np.diff(potential, axis=1)
        change[:, :, :-1] += westward
        change[:, :, 1:] -= westward
        change[:, :-1] += northward
        change[:, 1:] -= northward
        return np.asarray(animals + length * change)
