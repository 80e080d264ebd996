"""The manual's shell commands run, in the order of their page, and print what it shows."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from reserve_opt.cli import main, ui
from tests.manual.pages import blocks, each_page
from tests.support import ROOT, SIMULATORS, needs

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]

# A command whose output the page does not show gets these arguments, to end within seconds.
SHORTENED = {
    r"(run|check|compare) (problems/reserve|island/|reserve)": "--set problem.horizon=3 "
    "--set problem.cells_per_unit=3 --set algorithm.max_evaluations=40",
    r"(run|evaluate) (valley/|reintro)": "--set problem.horizon=4 --set problem.target=30",
    r"(run|evaluate) (valley/|reintro)(?!.*expected)": "--set problem.replicates=50",
    r"run (valley/|reintro).*front": "--set algorithm.max_evaluations=100",
    r"--time-limit": "--time-limit 1h",  # Or a cold start might leave no design to report.
    r"compare ": "--seeds 2",
    r"--max-evaluations 500": "--max-evaluations 100",
    r"--workers 2": "--workers 1",  # tests/studies/cluster has several.
    r"restoration_time": "--set algorithm.max_evaluations=200 --set algorithm.pop_size=10",
    r"sweep problems/cluster": "--set problem.equal_lengths=true",
    r"runners/reproduce_": "--help",  # tests/runners runs them.
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
@each_page("sh")
def test_commands_run(page, folder, monkeypatch, capsys):
    shutil.copytree(ROOT / "problems", "problems")
    own_algorithm = blocks(ROOT / "docs" / "tutorial-compare.md", "python")[0]
    Path("mine.py").write_text(own_algorithm, encoding="utf-8")  # The README asks for it.
    monkeypatch.syspath_prepend(ROOT / "runners")
    monkeypatch.setattr(ui, "serve", lambda port: 0)  # tests/tracking/test_ui.py serves it.
    for simulator in SIMULATORS.values():  # `check` need not time them accurately.
        for backend in simulator.agreement.timed_designs:
            monkeypatch.setitem(simulator.agreement.timed_designs, backend, 4)
    pattern = r"```sh\n(.*?)```(?:\s*```text\n(.*?)```)?"
    for commands, shown in re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL):
        capsys.readouterr()
        for line in re.split(r"\n| && ", commands.strip()):
            line = re.sub(r"(--over \S+):7 ", r"\1:2 ", line)  # The ends of a range will do.
            extra = [more for start, more in SHORTENED.items() if re.search(start, line)]
            words = shlex.split(line, comments=True) + shlex.split(" ".join(extra) * (not shown))
            carry_out(words, monkeypatch)
        assert_printed(shown, capsys.readouterr().out)


def carry_out(words, monkeypatch):
    match words:
        case ["reserve-opt", *_]:
            monkeypatch.setattr(sys, "argv", words)
            assert exit_code(main) == 0, words
        case ["python", script, *arguments]:
            monkeypatch.setattr(sys, "argv", [script, *arguments])
            assert exit_code(lambda: runpy.run_path(ROOT / script, run_name="__main__")) == 0, words
        case ["make", target]:  # It would install everything afresh, so it only says how.
            needs(shutil.which("make"), "make")
            recipe = subprocess.check_output(["make", "-nC", ROOT, target], text=True)
            assert all(Path(study).exists() for study in re.findall(r"problems/\S+", recipe))
        case ["pip", "install", requirement]:  # .ci/package does install it.
            assert requirement in [".", *(f".[{extra}]" for extra in EXTRAS)]
        case ["python3", "-m", "venv", _] | [".", _] | ["pytest"] | ["export", _]:
            pass  # These set up a shell, and use nothing of ours.
        case _:
            pytest.fail(f"No test knows how to run: {words}")


def exit_code(program):
    try:
        program()
    except SystemExit as stop:
        return stop.code or 0
    return 0


def assert_printed(shown, printed):
    """Row by row. Another processor may move the lengths a little along a flat valley."""
    rows = [numbers_in(line) for line in printed.splitlines()]
    for expected in filter(None, map(numbers_in, shown.splitlines())):
        like = [row for row in rows if row == pytest.approx(expected, rel=0.03)]
        assert [row[:3] for row in like] == [pytest.approx(expected[:3], rel=0.01)], printed
        assert like[0][1] == pytest.approx(expected[1], rel=5e-4)


def numbers_in(line):
    return [float(number) for number in re.findall(r"\d+\.?\d*", line)]
