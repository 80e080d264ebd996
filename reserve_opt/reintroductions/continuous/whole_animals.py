"""The replicates of the Markov chain of whole animals, and how many of them a study can afford.

The work of a replicate is its number of events: births, deaths and jumps. That is forecast from one
run in expected numbers.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.problems.memory import Memory
from reserve_opt.reintroductions.chances import Replicates
from reserve_opt.reintroductions.continuous.chain.scheme import EXPECTED_NUMBERS, MAX_ANIMALS
from reserve_opt.reintroductions.continuous.chain.simulator import SIMULATOR, run_replicates
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.plans import ANIMALS, Sites

# A search tries plans far larger than the one that the forecast is made from.
MOST_IN_A_STUDY = MAX_ANIMALS // 4

_SECONDS_FOR_AN_EVENT = 3e-8  # Roughly, on one core.
_AFFORDABLE_EVENTS = 6e8  # For the replicates of one reported plan: 18 seconds at that rate.
_REPLICATES = (10_000, 4000, 2000, 1000)  # Round numbers, of which the default is one.
# To keep the forecast quick, it tries only a few members, and follows each for the longer of these
# spans. The population is taken to stay as it then is.
_MOST_MEMBERS_TRIED = 8
_STEPS_FOLLOWED = 2000
_LIFETIMES_FOLLOWED = 20


def chain_replicates(
    members: Sequence[Dynamics], backend: str, memory: Memory, events: float
) -> Replicates:
    """Each replicate draws one of the `members`, and has roughly so many `events`."""
    simulate = functools.partial(_abundances, tuple(members), backend)
    label = f"on cells of {members[0].grid.side:g}"
    return Replicates(simulate, memory, label, events * _SECONDS_FOR_AN_EVENT, backend, SIMULATOR)


def on_finer_cells(coarse: Replicates, members: Sequence[Dynamics], ratio: float) -> Replicates:
    """Return replicates on cells `ratio` times smaller, where animals jump `ratio`² as often."""
    events = coarse.seconds / _SECONDS_FOR_AN_EVENT * ratio**2
    return chain_replicates(members, coarse.backend, coarse.memory, events)


def _abundances(
    members: Sequence[Dynamics], backend: str, plans: Floats, seed: int, numbers: Ints
) -> Floats:
    runs = run_replicates(SIMULATOR.backend(backend), members, plans, seed, numbers)
    return np.asarray(runs.by_year[..., -1].sum(axis=2))


def events_in_a_replicate(sites: Sites, members: Sequence[Dynamics], best_site: int) -> float:
    """Forecast the events of a generous plan at `best_site`. Refuse too large a population."""
    settings, space = sites.settings, sites.space
    start, horizon = settings.times[0], settings.horizon
    plan = np.array([[[sites.locations[best_site], start, 1, 1]]], dtype=float)
    plan[..., ANIMALS] = np.minimum(space.usual[1] / 6, np.multiply(space.most, space.times))
    engine = expected_numbers.SIMULATOR.cpu
    events = []
    for member in members[:: -(-len(members) // _MOST_MEMBERS_TRIED)]:
        species = member.species
        lifetimes = _LIFETIMES_FOLLOWED * species.lifetime(horizon)
        end = min(start + max(_STEPS_FOLLOWED * member.longest_step, lifetimes), horizon)
        shortened = replace(member, years=tuple(np.linspace(0, end, 11).tolist()))
        by_year = expected_numbers.run_plans(engine, shortened, plan).by_year[0]
        if (peak := max(by_year.sum(axis=0).max(), settings.target)) > MOST_IN_A_STUDY:
            raise InputError(
                f"The population would reach about {peak:,.0f} animals, and a study can follow "
                f"{MOST_IN_A_STUDY:,} one by one. {EXPECTED_NUMBERS}"
            )
        jumps = 4 * species.jump_rates(member.grid.side)
        rates = jumps + species.mortalities + (species.fecundity, 0)
        events.append(rates @ (by_year.mean(axis=1) * end + by_year[:, -1] * (horizon - end)))
    return max(float(np.mean(events)), 100)


def affordable_replicates(events: float, seeks_front: bool) -> int:
    """Return the default for `replicates`. A front has many plans, so each gets fewer."""
    affordable = _AFFORDABLE_EVENTS / events / (2.5 if seeks_front else 1)
    choices = _REPLICATES[1:] if seeks_front else _REPLICATES
    return next((count for count in choices if count <= affordable), choices[-1])
