"""The limits on a study file, and the typos that are named with their line."""

import pytest

import reserve_opt as ro
from reserve_opt.studies.study_file import load_study, parse_override
from reserve_opt.studies.sweep import parse_axis
from reserve_opt.toml_text import MAX_STUDY_BYTES, parse_toml
from tests.support import CLUSTER_STUDY

MAP_STUDY = '[problem]\nkind = "reserve"\n[landscape]\npredators = 0.06\n'
DEEP = 100_000


def load(folder, text, **overrides):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return load_study(folder / "study.toml", overrides)


@pytest.mark.parametrize(
    "line",
    [
        "a = " + "[" * DEEP,
        "a = " + "{a = " * DEEP,
        "a." * DEEP + "a = 1",
        '"a" . ' * DEEP + "a = 1",
        "[" + "a." * DEEP + "a]",
        "a = " + "{a.a.a.a.a = " * 10 + "1" + "}" * 10,
    ],
    ids=range(6),
)
def test_deep_nesting_is_refused(folder, line):
    with pytest.raises(ro.InputError, match="more than 16 deep"):
        load(folder, CLUSTER_STUDY + line)


def test_so_it_is_on_the_command_line(folder):
    for parse in (parse_override, parse_axis):
        with pytest.raises(ro.InputError, match="more than 16 deep"):
            parse("name=" + "[" * DEEP)
    with pytest.raises(ro.InputError, match="more than 16 deep"):
        load(folder, CLUSTER_STUDY, **{"a." * DEEP: 1})


def test_brackets_and_dots_in_text_and_comments_do_not_count():
    noise = "[{a." * 50
    text = f'a = \'{noise}\' # {noise}\nb = "\\"{noise}"\nc = """\n{noise}"""\nd = [{"0.5, " * 50}]'
    assert parse_toml(text, "")["c"] == noise


def test_a_large_file_and_a_long_number_are_refused(folder):
    with pytest.raises(ro.InputError, match="the limit is 10,000,000"):
        load(folder, CLUSTER_STUDY + "#" * MAX_STUDY_BYTES)
    with pytest.raises(ro.InputError, match="thousands of digits"):
        load(folder, CLUSTER_STUDY + "a = " + "1" * 5000)


@pytest.mark.parametrize(
    ("line", "typo"),
    [
        (r'prey = "maps\rabbits.tif"', "a backslash"),
        (r'prey = "maps\new.tif"', "a backslash"),
        (r'prey = "C:\Users\maps\prey.tif"', "a backslash"),
        (r'prey = { path = "maps\\prey.tif" }', "a backslash"),
        (r"prey = 'maps\prey.tif'", "a backslash"),
        ("prey\xa0= 0.06", "a no-break space"),
        ('prey = "my\xa0map.tif"', "a no-break space"),
        ("prey = \u201cprey.tif\u201d", "a curly quote"),
        ('prey = "prey.tif\u201d', "a curly quote"),
        ("prey = 6e\u22122", "a typographic dash"),
    ],
)
def test_a_typo_is_named_with_its_line(folder, line, typo):
    with pytest.raises(ro.InputError, match=f"Line 5 has {typo}") as caught:
        load(folder, MAP_STUDY + line + "\n")
    assert str(caught.value).isprintable()


def test_the_same_marks_are_welcome_in_a_name_and_a_comment(folder):
    text = 'name = "\u201cA\u201d\xa0\\tB" # C:\\maps\n' + CLUSTER_STUDY
    assert load(folder, text).name == "\u201cA\u201d\xa0\tB"
    with pytest.raises(ro.InputError) as caught:
        load(folder, text + "female_diffusion = -1")
    assert "Line" not in str(caught.value)
