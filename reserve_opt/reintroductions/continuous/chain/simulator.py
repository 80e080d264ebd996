"""The simulator of whole animals, and how its back ends are compared."""

from collections.abc import Sequence

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.reintroductions.continuous.chain import cpu, cuda, reference
from reserve_opt.reintroductions.continuous.chain.scheme import (
    MAX_ANIMALS,
    Chain,
    Fates,
    Runs,
    chain_of,
    empty_fates,
    too_many_animals,
)
from reserve_opt.reintroductions.continuous.chain.streams import drawn_members, replicate_keys
from reserve_opt.reintroductions.continuous.simulate.sample import sample_dynamics, sample_plans
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.plans import ANIMALS, in_order

_REPLICATES_COMPARED = 16
_PERIODS = 64


def run_replicates(
    backend: Backend,
    members: Sequence[Dynamics],
    plans: Floats,
    seed: int,
    numbers: Ints,
    with_cells: bool = False,
) -> Fates:
    """`numbers` has a row of replicates for each plan. Each draws one of the `members`.

    The runs of the result are in that shape too: (plans, replicates, 2, years).
    """
    residents = max(member.land.residents.sum() for member in members)
    if plans[..., ANIMALS].sum(axis=(1, 2)).max(initial=0) + residents > MAX_ANIMALS:
        raise too_many_animals()
    which = np.repeat(np.arange(len(plans)), numbers.shape[1])
    runs = Runs(in_order(plans), which, replicate_keys(seed, numbers.astype(np.int64).flatten()))
    by_year, by_cell = empty_fates(chain_of(members[0]), runs, with_cells)
    drawn = drawn_members(runs.keys, len(members))
    for number in np.unique(drawn):
        own = drawn == number
        part = Runs(runs.plans, which[own], runs.keys[own])
        fates = backend.run(chain_of(members[number]), part, with_cells)
        by_year[own] = fates.by_year
        by_cell += fates.by_cell
    return Fates(by_year.reshape(*numbers.shape, *by_year.shape[1:]), by_cell)


def _workload(chain: Chain, runs: Runs, with_cells: bool) -> Workload:
    def trial(places: Ints, periods: int) -> tuple[Chain, Runs, bool]:
        # A replicate that is taken twice gets another key, since twins would suit a GPU too well.
        keys = runs.keys[places] + np.arange(len(places), dtype=np.uint64)
        sooner = chain._replace(years=chain.years * periods / _PERIODS)
        return sooner, Runs(runs.plans, runs.which[places], keys), with_cells

    kind = f"{len(chain.shares)} cells, {chain.years[-1]:g} years" + ", with maps" * with_cells
    return Workload(kind, len(runs.keys), _PERIODS, trial, per_thread=32, per_processor=512)


def _abundances(backend: Backend, count: int, replicates: int = 1) -> Floats:
    numbers = np.arange(count * replicates).reshape(count, replicates)
    fates = run_replicates(backend, [sample_dynamics()], sample_plans(count), 1, numbers)
    return np.asarray(fates.by_year[..., -1].sum(axis=2), dtype=float)


def _difference(one: Backend, other: Backend, count: int) -> float:
    """They draw the same numbers, so a replicate differs only where rounding turns an event."""
    ours, theirs = (_abundances(each, count, _REPLICATES_COMPARED) for each in (one, other))
    return float(np.abs(ours - theirs).sum() / theirs.sum())


SIMULATOR = Simulator(
    name="whole animals",
    home=f"{__name__}:SIMULATOR",
    reference=Backend("reference", reference.run),
    cpu=Backend("cpu", cpu.run),
    cuda=Backend("cuda", cuda.run),
    kernel=cuda.KERNEL,
    workload=_workload,
    agreement=Agreement(
        quantity="abundance",
        tolerance=0.01,
        trial=_abundances,
        difference=_difference,
        timed_designs={"reference": 1024, "cpu": 8192, "cuda": 65_536},
    ),
)
