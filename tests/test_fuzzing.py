"""A short, seeded run of each target of fuzzing.py. `.ci/fuzz` runs them for longer."""

import random
import re

import pytest

import reserve_opt as ro
from tests.fuzzing import TARGETS, mutated, prepared

# Each input of these is slow to try.
THROUGH_GDAL = {"geojson", "shapefile", "netcdf", "land_cover", "layer_keys"}
THROUGH_GDAL |= {"plan_of_points", "reserve_plan"}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_every_input_gives_a_result_or_an_input_error(name, folder):
    samples, try_input = prepared(name)
    source = random.Random(1)
    for _ in range(30 if name in THROUGH_GDAL else 400):
        data = mutated(source.choice(samples), source)
        try:
            try_input(data)
        except Exception as error:
            pytest.fail(f"{data!r} raised {error!r}")


@pytest.mark.parametrize("key", ["selection_frequency", "margin"])
def test_a_result_with_a_number_of_400_digits_is_damaged(key, folder):
    (sample,), _ = prepared("result")
    edited = re.sub(rf'("{key}": [\s\[]*)[-\d.]+', rf"\g<1>{'9' * 400}", sample.decode(), count=1)
    (folder / "out" / "front.json").write_text(edited)
    with pytest.raises(ro.InputError, match="is damaged"):
        ro.read_result("out")
