"""A short, seeded run of each target of fuzzing.py. `.ci/fuzz` runs them for longer."""

import random

import pytest

from tests.fuzzing import TARGETS, mutated, prepared


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_every_input_gives_a_result_or_an_input_error(name, folder):
    samples, try_input = prepared(name)
    source = random.Random(1)
    for _ in range(400):
        data = mutated(source.choice(samples), source)
        try:
            try_input(data)
        except Exception as error:
            pytest.fail(f"{data!r} raised {error!r}")
