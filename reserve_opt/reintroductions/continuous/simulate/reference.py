"""The equations as they are written, in double precision on the whole map."""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    KEPT_IN_THIRD_STAGE,
    Course,
    Dynamics,
    Steps,
    empty_course,
)
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME


def run(dynamics: Dynamics, steps: Steps, plans: Floats, with_cells: bool) -> Course:
    course = empty_course(dynamics, len(plans), with_cells)
    for number, plan in enumerate(plans):
        course.by_year[number], final = _simulate(dynamics, steps, plan)
        if with_cells:
            course.by_cell[number] = final.reshape(2, -1)
    return course


def _simulate(dynamics: Dynamics, steps: Steps, plan: Floats) -> tuple[Floats, Floats]:
    """The state is the females and the males in each cell."""
    animals = dynamics.land.residents.copy()
    equations = _Equations(dynamics)
    moments = steps.moments_of(plan[:, TIME])
    totals = []
    for moment, length in enumerate(steps.lengths):
        for release in plan[moments == moment]:
            animals.reshape(2, -1)[:, int(release[CELL])] += (1 - dynamics.loss) * release[ANIMALS]
        totals.append(animals.sum(axis=(1, 2)))
        first = equations.euler(animals, length / 2)
        second = equations.euler(first, length / 2)
        third = equations.euler(second, length / 2)
        blend = KEPT_IN_THIRD_STAGE * animals + (1 - KEPT_IN_THIRD_STAGE) * third
        animals = equations.euler(blend, length / 2)
    totals.append(animals.sum(axis=(1, 2)))
    return np.transpose(totals)[:, steps.recorded], animals


class _Equations:
    def __init__(self, dynamics: Dynamics) -> None:
        species = self._species = dynamics.species
        land = self._land = dynamics.land
        preference = land.preference
        jumps = species.jump_rates(land.side)[:, None, None]
        self._across = jumps * np.minimum(preference[:, 1:], preference[:, :-1])
        self._down = jumps * np.minimum(preference[1:], preference[:-1])
        self._preference = np.where(land.is_open, preference, 1)
        self._deaths = np.multiply.outer(species.mortalities, land.hazard)
        self._exits = jumps * np.minimum(land.beyond, preference).sum(axis=0)
        self._most = np.maximum(land.capacity * land.area, 1e-100)
        self._sex_shares = np.reshape([species.sex_ratio, 1 - species.sex_ratio], (2, 1, 1))

    def euler(self, animals: Floats, length: float) -> Floats:
        females, males = animals
        room = np.maximum(1 - (females + males) / self._most, 0)
        mated = self._species.mated(males / self._land.area)
        births = self._species.fecundity * females * mated * room
        change = self._sex_shares * births - self._deaths * animals

        # Jumps carry animals down the slope of their number over the preference.
        pressure = animals / self._preference
        change -= self._exits * pressure
        westward = self._across * np.diff(pressure, axis=2)
        northward = self._down * np.diff(pressure, axis=1)
        change[:, :, :-1] += westward
        change[:, :, 1:] -= westward
        change[:, :-1] += northward
        change[:, 1:] -= northward
        return np.asarray(animals + length * change)
