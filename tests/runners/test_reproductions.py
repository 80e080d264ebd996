"""Both reproductions, in their quick mode."""

import ast
import csv
import os
import subprocess
import sys

import pytest

from tests.support import ROOT

RUNNERS = ROOT / "runners"
FIGURES = {
    "molnar_2013": [f"figure-{name}" for name in (*range(1, 10), "s1", "s3")],
    "hu_2025": [
        *("figure-2-extinction", "figure-2-growth-potential", "figure-3-layouts"),
        *("figure-4-phase-portraits", "figure-5-stability"),
        *("extra-proxies-logistic", "extra-proxies-allee"),
    ],
}
# Words of a claim, a number that theory or a separate solver gives for it, and the verdict.
VERDICTS = {
    "molnar_2013": [
        ("square root of both sexes", "exponent is 0.50", "yes"),
        ("square root of one sex", "exponent is 0.2", "NO"),
        ("cheapest sex ratio is θ* itself", "-0.007", "NO"),
        ("period rises", "35.743", "yes"),
        ("starting triangle", "costs 4.00 and does not persist", "NO"),
    ],
    "hu_2025": [
        ("both species die out", "t = 300", "yes"),
        ("turns stable", "α = 0.42045", "yes"),
        ("three equilibria", "it has 4", "NO"),
        ("can be averaged", "is 4.", "NO"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("paper", FIGURES)
def test_a_quick_run_draws_every_figure_and_judges_the_claims(paper, folder):
    script = [RUNNERS / f"reproduce_{paper}.py", "--quick", "--no-tracking"]
    command = [sys.executable, "-m", "tests.runners.checked_run", *script]
    paths = {"PYTHONPATH": f"{ROOT}{os.pathsep}{RUNNERS}"}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | paths)
    assert done.returncode == 0, done.stderr
    (out,) = (folder / "results").iterdir()
    assert set(FIGURES[paper]) <= {path.stem for path in out.glob("*.png")}
    faults = {png.stem: png.with_suffix(".faults").read_text("utf-8") for png in out.glob("*.png")}
    assert not {name: found for name, found in faults.items() if found}
    with (out / "claims.csv").open(encoding="utf-8") as file:
        claims = list(csv.DictReader(file))
    assert f"{sum(row['holds'] == 'yes' for row in claims)} of {len(claims)} claims" in done.stdout
    for words, number, holds in VERDICTS[paper]:
        (row,) = (row for row in claims if words in row["claim"])
        assert (number in row["computed"], row["holds"]) == (True, holds), row


@pytest.mark.parametrize("paper", FIGURES)
def test_only_the_public_api_is_used(paper):
    sources = [RUNNERS / "reproduction.py", *(RUNNERS / paper).glob("*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    ours = {module for module in modules if module.startswith("reserve_opt")}
    assert ours <= {
        "reserve_opt",
        "reserve_opt.analysis",
        "reserve_opt.analysis.releases",
        "reserve_opt.analysis.reserves",
    }
