"""The entry to the simulator of whole animals, an exact continuous-time Markov chain.

`run_replicates` runs a batch on one back end. `SIMULATOR` holds the three back ends, with the
trials by which "auto" times them and by which a GPU is checked against the cpu.
"""

from collections.abc import Sequence

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.reintroductions.continuous.chain import cpu, cuda, reference, scheme
from reserve_opt.reintroductions.continuous.chain.scheme import Chain, Counts, ReplicateBatch
from reserve_opt.reintroductions.continuous.chain.streams import drawn_members, replicate_keys
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.simulate.simulator import sample_dynamics, sample_plans
from reserve_opt.reintroductions.plans import ANIMALS, in_order

_REPLICATES_COMPARED = 16  # For each plan, so that one replicate that diverges weighs little.
_PERIODS = 64  # The chain has no time steps, so a timing trial runs some 64ths of the horizon.


def run_replicates(
    backend: Backend,
    members: Sequence[Dynamics],
    plans: Floats,
    seed: int,
    numbers: Ints,
    with_cells: bool = False,
) -> Counts:
    """Simulate each plan once for each replicate number in its row of `numbers`.

    A replicate's random draws depend only on `seed` and its number, and so does the one of the
    ensemble's `members` that it uses. The result's `by_year` has the shape (plans, replicates, 2,
    years). Its `by_cell` is filled in if `with_cells`.
    """
    residents = max(member.grid.residents.sum() for member in members)
    if plans[..., ANIMALS].sum(axis=(1, 2)).max(initial=0) + residents > scheme.MAX_ANIMALS:
        raise scheme.too_many_animals()
    plan_index = np.repeat(np.arange(len(plans)), numbers.shape[1])
    keys = replicate_keys(seed, numbers.astype(np.int64).flatten())
    batch = ReplicateBatch(in_order(plans), plan_index, keys)
    by_year, by_cell = scheme.empty_counts(scheme.chain_of(members[0]), batch, with_cells)
    drawn = drawn_members(keys, len(members))
    for number in np.unique(drawn):
        group = drawn == number
        part = ReplicateBatch(batch.plans, plan_index[group], keys[group])
        result = backend.run(scheme.chain_of(members[number]), part, with_cells)
        by_year[group] = result.by_year
        by_cell += result.by_cell
    return Counts(by_year.reshape(*numbers.shape, *by_year.shape[1:]), by_cell)


def _workload(chain: Chain, batch: ReplicateBatch, with_cells: bool) -> Workload:
    """Describe a batch for timing. A trial runs some of its replicates to an earlier horizon."""

    def trial(indices: Ints, periods: int) -> tuple[Chain, ReplicateBatch, bool]:
        # A replicate that is taken twice gets a new key. Identical threads never diverge, which
        # would make the GPU seem faster than it is.
        keys = batch.keys[indices] + np.arange(len(indices), dtype=np.uint64)
        shorter = chain._replace(years=chain.years * periods / _PERIODS)
        return shorter, ReplicateBatch(batch.plans, batch.plan_index[indices], keys), with_cells

    kind = f"{len(chain.shares)} cells, {chain.years[-1]:g} years" + ", with maps" * with_cells
    return Workload(kind, len(batch.keys), _PERIODS, trial, per_thread=32, per_processor=512)


def _abundances(backend: Backend, count: int, replicates: int = 1) -> Floats:
    numbers = np.arange(count * replicates).reshape(count, replicates)
    result = run_replicates(backend, [sample_dynamics()], sample_plans(count), 1, numbers)
    return np.asarray(result.by_year[..., -1].sum(axis=2), dtype=float)


def _difference(one: Backend, other: Backend, count: int) -> float:
    """Return the mean absolute difference in abundance, as a share of the mean abundance.

    Back ends draw the same numbers, so a replicate differs only where rounding changes an event.
    """
    ours, theirs = (_abundances(each, count, _REPLICATES_COMPARED) for each in (one, other))
    return float(np.abs(ours - theirs).sum() / theirs.sum())


_AGREEMENT = Agreement(
    quantity="abundance",
    tolerance=0.01,
    trial=_abundances,
    difference=_difference,
    timed_designs={"reference": 1024, "cpu": 8192, "cuda": 65_536},
)
SIMULATOR = Simulator("whole animals", __name__, (reference, cpu, cuda), _AGREEMENT, _workload)
