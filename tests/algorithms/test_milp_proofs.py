"""No false proof: thousands of small programs, each held to the enumeration of all its choices."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest
from scipy import ndimage

from reserve_opt.algorithms.milp import reduction
from reserve_opt.algorithms.milp.program import Task, digit_rows
from reserve_opt.spaces.networks import Network, Sum

SHAPES = [(3, 4), (2, 6), (3, 3), (2, 5)]
PROGRAMS_IN_A_TEST = 250


class Program(NamedTuple):
    """`values` has the objective of every choice that keeps to the limits, by its bytes."""

    network: Network
    task: Task
    values: dict[bytes, float]


@functools.cache
def all_choices(shape):
    """Each with its touching pairs, and whether it is one piece."""
    grids = np.reshape(list(itertools.product([False, True], repeat=np.prod(shape))), (-1, *shape))
    pairs = (grids[:, 1:] & grids[:, :-1]).sum((1, 2))
    pairs += (grids[:, :, 1:] & grids[:, :, :-1]).sum((1, 2))
    is_one_piece = np.array([ndimage.label(grid)[1] == 1 for grid in grids])
    return grids.reshape(len(grids), -1), pairs, is_one_piece


def neighbours_on(shape):
    items = np.prod(shape)
    framed = np.pad(np.arange(items).reshape(shape), 1, constant_values=items)
    sides = framed[2:, 1:-1], framed[1:-1, 2:], framed[:-2, 1:-1], framed[1:-1, :-2]
    return np.vstack([np.column_stack([side.ravel() for side in sides]), np.full(4, items)])


def random_terms(random, items):
    terms = [
        random.lognormal(0, 0.7, items),
        random.lognormal(0, 0.7, items).astype(np.float32).astype(float),
        random.lognormal(0, 3, items),
        random.integers(1, 6, items) * 1.0,
        random.integers(0, 8, items) * 0.1,
        1 + random.normal(0, 10 ** random.uniform(-8, -3), items),
    ][random.integers(6)]
    if random.random() < 0.1:
        terms[random.integers(items)] = 10 ** random.uniform(4, 13)
    return terms * random.choice([1e-6, 1, 1e6])


def just_under(random, value):
    """By a share at which some solver's tolerance lies."""
    return value - 10 ** random.uniform(-11, -4) * abs(value)


def random_program(seed):
    random = np.random.default_rng(seed)
    shape = SHAPES[random.integers(len(SHAPES))]
    choices, pairs, is_one_piece = all_choices(shape)
    items = choices.shape[1]
    locked = np.isin(np.arange(items), random.choice(items, random.integers(4)))
    connected = bool(random.random() < 0.15)
    least, most = max(locked.sum(), 1), items
    if random.random() < 0.3:
        least = most = random.integers(least, items - 2)
    count, prices = Sum(np.ones(items)), random_terms(random, items)
    growth = Sum(-random_terms(random, items))
    perimeter = Sum(np.full(items, 0.48), -0.24)
    objective = [growth, growth, growth, growth, perimeter, Sum(0 * prices, -2), Sum(prices)][
        random.integers(7)
    ]

    def totals(of):
        return choices @ of.items + of.pair * pairs

    sizes = totals(count)
    fits = choices[:, locked].all(axis=1) & (sizes >= least) & (sizes <= most)
    fits &= is_one_piece | (not connected)
    limits = [(count.times(-1), -float(least)), (count, float(most))]
    others = [growth, perimeter][: random.choice([0, 0, 0, 1, 2])]
    for limit in (Sum(prices), *others):
        # The limit lies beside the very choice that would be best under a looser one.
        rows = np.flatnonzero(fits) if fits.any() else np.arange(len(fits))
        rows = rows[totals(limit)[rows] <= totals(limit)[random.choice(rows)]]
        best = rows[totals(objective)[rows].argmin()]
        value = totals(limit)[best]
        is_last = value <= totals(limit)[rows].min() + 1e-4 * abs(value)
        is_met = random.random() < (0.85 if is_last else 0.15)
        limits.append((limit, value + 1e-9 * abs(value) if is_met else just_under(random, value)))
        fits &= totals(limit) <= limits[-1][1]
    positions = np.argwhere(np.ones(shape))
    network = Network(
        positions,
        neighbours_on(shape),
        locked,
        range(least, most + 1),
        prices,
        limits[2][1],
        connected,
    )
    values = dict(zip(map(bytes, choices[fits]), totals(objective)[fits], strict=True))
    return Program(network, Task(objective, limits), values)


def gap_after_checks(program, answer):
    """None if there is no choice. It fails on a choice that breaks a limit, or a false bound."""
    if not program.values:
        assert answer.chosen is None
        return None
    best = min(program.values.values())
    assert answer.bound <= best + 1e-12 * abs(best)
    if answer.chosen is None:
        return 1.0
    return reduction.gap_of(program.values[bytes(answer.chosen)], answer.bound)


def programs_from(first):
    for seed in range(first, first + PROGRAMS_IN_A_TEST):
        print("seed", seed)
        yield random_program(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 1500, PROGRAMS_IN_A_TEST))
def test_a_whole_program_is_solved_and_its_proof_is_true(first):
    gaps = []
    for program in programs_from(first):
        answer = reduction.solve_whole(program.network, program.task, [], 60)
        gaps.append(gap_after_checks(program, answer))
    solved = np.array([gap for gap in gaps if gap is not None])
    assert len(solved) > PROGRAMS_IN_A_TEST / 2
    assert (solved <= 1e-8).mean() > 0.97  # Or else a bound of no use would pass.


@pytest.mark.slow
@pytest.mark.parametrize("first", range(1500, 2000, PROGRAMS_IN_A_TEST))
def test_the_bound_of_a_reduced_program_is_true(first, monkeypatch):
    for name in ("_CORE", "_CORE_WITH_PAIRS"):
        monkeypatch.setattr(reduction, name, 6)
    gaps = []
    for program in programs_from(first):
        answer = reduction.solve_reduced(program.network, program.task, [], 60)
        gaps.append(gap_after_checks(program, answer))
    solved = np.array([gap for gap in gaps if gap is not None])
    assert (solved <= 1e-8).mean() > 0.3


@pytest.mark.parametrize("seed", range(40))
def test_the_rows_of_digits_allow_just_the_choices_that_the_limit_allows(seed):
    random = np.random.default_rng(seed)
    choices = all_choices((3, 3))[0]
    terms = random_terms(random, 9) * random.choice([-1, 1], 9)
    totals = choices @ terms
    most = just_under(random, random.choice(totals))
    rows, _, limits = digit_rows(terms, most)
    assert abs(rows).max() <= 2**14
    assert (rows == rows.round()).all()
    carry = 0
    for row, limit in zip(rows, limits, strict=True):
        excess = choices @ row + carry - limit
        carry = np.maximum(np.ceil(excess / 2**14), 0)
    assert (excess[totals <= most] <= 0).all()
    assert (excess[totals > most + 9e-12 * abs(terms).max()] > 0).all()
