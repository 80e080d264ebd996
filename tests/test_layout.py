"""Shared code names no question. import-linter holds the order of the imports."""

import re

from reserve_opt.problems.kinds import BUILT_IN, KINDS
from tests.support import ROOT

PACKAGE = ROOT / "reserve_opt"
QUESTIONS = [KINDS[kind] for kind in BUILT_IN]
FOLDERS = {question.__module__.split(".")[1] for question in QUESTIONS}
MAY_NAME_THEM = {*FOLDERS, "analysis", "__init__.py", "problems/kinds.py"}
SHARED = [
    name
    for name in sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    if not {name, name.split("/")[0]} & MAY_NAME_THEM
]


def code_of(name):
    """Without the product's own name, and without the examples in the docstrings of exports."""
    text = (PACKAGE / name).read_text(encoding="utf-8")
    return re.sub(r'(?s)reserve[-_]opt|\n +Examples:\n.*?"""', "", text)


def matches(pattern):
    """Those in the shared code, by file."""
    found = {name: re.findall(pattern, code_of(name)) for name in SHARED}
    return {name: words for name, words in found.items() if words}


def test_shared_code_names_no_question_and_none_of_its_tables():
    words = {*BUILT_IN, *FOLDERS}
    for question in QUESTIONS:
        words |= {question.__name__, *(kind.__name__ for kind in question.TABLES.values())}
    words -= {"tuple", "Habitat"}  # Every map has a habitat: the cells with data.
    assert matches(rf"(?i)\b(?:{'|'.join(words)})\b") == {}


def test_shared_code_looks_up_no_objective_of_a_question():
    """It may speak of a cost or a chance, which are also the words of optimization."""
    names = {name for question in QUESTIONS for name in question.OBJECTIVES}
    assert matches(rf"""["'](?:{"|".join(names)})["']""") == {}


def test_nothing_tests_the_class_of_a_space():
    pattern = r"(isinstance|issubclass)\(.*\b(Box|Shapes|Subsets)\b|type\((self\.)?space"
    assert matches(pattern) == {}


def test_the_tests_have_the_folders_of_the_package():
    folders = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert [name for name in folders if not any((ROOT / "tests" / name).rglob("test_*.py"))] == []
