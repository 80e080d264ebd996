"""The manual's Python examples run, its links resolve, and it names every key."""

import re
from unittest import mock

from reserve_opt.algorithms.names import ALGORITHMS, algorithm_class
from reserve_opt.analysis import reserves
from reserve_opt.problems.kinds import KINDS
from reserve_opt.studies.study_file import load_study
from reserve_opt.validation import keywords_of
from tests.manual.pages import PAGES, blocks, each_page
from tests.support import ROOT


@each_page("python")
def test_python_examples_run(page, folder, capsys):
    with mock.patch.dict(KINDS):
        exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert capsys.readouterr().out


def test_the_example_study_loads(folder):
    (text,) = blocks(ROOT / "docs" / "studies.md", "toml")
    (folder / "study.toml").write_text(text, encoding="utf-8")
    assert load_study(folder / "study.toml", {}).name == "Skewed births"


@each_page()
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    assert [p.name for p in pages if f"(docs/{p.name})" not in readme.read_text("utf-8")] == []


def test_every_key_of_a_study_is_in_the_manual():
    """The exports are in the reference, which test_docstrings.py checks."""
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = {*ALGORITHMS, *KINDS, *reserves.AveragedModel.model_fields}
    for kind in KINDS.values():
        names |= {*kind.OBJECTIVES, *kind.TABLES["model"].model_fields}
    for kind in (*KINDS.values(), *map(algorithm_class, ALGORITHMS)):
        names |= set(keywords_of(kind.__init__).model_fields)
    assert [name for name in names if not re.search(rf'[`".]{name}\b', manual)] == []


@each_page()
def test_a_page_is_plain_markdown(page):
    assert not re.search(r"(?m)^(:::|!!!|--8<--)", page.read_text("utf-8"))


def test_the_architecture_page_names_every_folder_and_only_real_files():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    package = ROOT / "reserve_opt"
    folders = [path.parent.name for path in package.glob("*/__init__.py")]
    assert [name for name in folders if f"`{name}/`" not in text] == []
    files = re.findall(r"`([\w/]+\.(?:py|cu))`", text)
    assert [
        name for name in files if not (any(package.rglob(name)) or (ROOT / name).exists())
    ] == []
