"""A stored result that was edited or damaged is read rightly, or refused with the cause."""

import json
import math
from dataclasses import replace

import pytest

import reserve_opt as ro
from reserve_opt.results.storage import write_json


@pytest.fixture(scope="module")
def result():
    model = ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04)
    return ro.solve(ro.ClusterSizes(model, equal_lengths=True))


def read_edited(result, folder, edit):
    write_json(folder, result)
    data = json.loads((folder / "front.json").read_text())
    edit(data)
    (folder / "front.json").write_text(json.dumps(data), encoding="utf-16")
    return ro.read_result(folder)


def test_a_result_that_was_saved_again_is_the_same(result, tmp_path):
    resaved = read_edited(result, tmp_path, lambda data: data.update(seed="1", seconds=2))
    assert resaved == replace(result, directory=tmp_path, seconds=2)


def test_a_quoted_false_does_not_confirm_a_design(result, tmp_path):
    read = read_edited(result, tmp_path, lambda data: data["front"][0].update(confirmed="false"))
    assert read.front[0].confirmed is False


def test_a_null_number_is_nan(result, tmp_path):
    read = read_edited(result, tmp_path, lambda data: data["front"][0].update(margin=None))
    assert math.isnan(read.front[0].margin)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data["front"][0]["objectives"].update(cost="n/a"), "'n/a' is not a number"),
        (lambda data: data.update(status=""), "status = .* is not allowed"),
        (lambda data: data.update(evaluations=None), "evaluations = None is not allowed"),
        (lambda data: data.update(notes="one note"), "notes = 'one note' is not allowed"),
        (lambda data: data["directions"].update(cost="max"), "directions.* is not allowed"),
        (lambda data: data["front"][0].update(design=None), "design = None is not allowed"),
        (lambda data: data["front"][0].update(status=0), "status = 0 is not allowed"),
        (
            lambda data: data.update(alpha_picks=[{"alpha": "half", **data["front"][0]}]),
            "'half' is not a number",
        ),
        (lambda data: data.pop("front"), "damaged .*'front'"),
        (lambda data: data.update(format=2), "format = 2 is newer .* upgrade"),
    ],
)
def test_a_damaged_result_is_refused(result, tmp_path, edit, message):
    with pytest.raises(ro.InputError, match=message):
        read_edited(result, tmp_path, edit)
