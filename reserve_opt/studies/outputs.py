"""Solves a study, and makes its files wherever that runs."""

import contextlib
import errno
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from reserve_opt.backends.auto import current_choices
from reserve_opt.plots.fronts import result_figures
from reserve_opt.plots.style import save
from reserve_opt.problems.solution import Confirmation, Progress, assessment_row
from reserve_opt.results import manifest
from reserve_opt.results.backend_choices import choices_file
from reserve_opt.results.folders import STUDY
from reserve_opt.results.records import Result
from reserve_opt.results.storage import RESULT
from reserve_opt.results.tables import TABLES, write_csv, write_tables
from reserve_opt.studies.confirmation import supervised_solve
from reserve_opt.studies.search.control import SearchControl
from reserve_opt.studies.study_file import Study


def solve_and_render(
    study: Study, progress: Progress, supervision: SearchControl
) -> tuple[Result, dict[str, bytes]]:
    """The result and its files by name, since a worker may not see the results folder."""
    result = supervised_solve(
        study.problem, study.algorithm, study.seed, study.max_evaluations, progress, supervision
    )
    progress("Plotting", 0, None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_own_files(folder, study, result.confirmation)
        write_tables(folder, result)
        if result.shown:
            write_plots(folder, study, result)
        paths = sorted(filter(Path.is_file, folder.rglob("*")))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    return _with_backend_choices(result), files


def _with_backend_choices(result: Result) -> Result:
    """Those of the figures are among them."""
    choices = current_choices()
    table = choices.table
    if choices.notes and result.backend == "cpu" and not result.interrupted:
        table = dict.fromkeys(table, "cpu")  # A repeat of this result must do without a GPU too.
    return replace(result, backend_choices=table, notes=(*result.notes, *choices.notes))


def render_assessment(folder: Path, study: Study, found: Confirmation) -> None:
    """The files and figures of one plan that was made elsewhere."""
    with tempfile.TemporaryDirectory() as name:
        _write_own_files(Path(name), study, found)
        shutil.copytree(name, folder, dirs_exist_ok=True)
    write_csv(folder / "assessment.csv", [assessment_row(found)])
    with _tolerating(f"{type(study.problem).__name__}.figures"):
        _save_all(study.problem.figures(found), folder, study.name)


def write_plots(folder: Path, study: Study, result: Result) -> None:
    problem = study.problem
    with _tolerating("The plots of the front"):
        figures = result_figures(
            result.confirmation, result.directions, result.convergence, problem.LABELS
        )
        _save_all(figures, folder, study.name)
    with _tolerating(f"{type(problem).__name__}.figures"):
        _save_all(problem.figures(result.confirmation), folder, study.name)


def _save_all(figures: Mapping[str, Figure], folder: Path, study_name: str) -> None:
    if not isinstance(figures, Mapping):
        raise TypeError("it must return a dictionary of Matplotlib figures, by their names")
    for name, figure in figures.items():
        if not isinstance(figure, Figure) or not re.fullmatch(r"\w[\w .-]*", name):
            raise TypeError(f"{name!r} must be a plain file name, and {figure!r} a Figure")
        save(figure, folder / f"{name.removesuffix('.png')}.png", study_name)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(figure)  # It would keep the figure for ever, if it made it.


def _write_own_files(folder: Path, study: Study, found: Confirmation) -> None:
    hook = f"{type(study.problem).__name__}.write_files"
    with _tolerating(hook):
        study.problem.write_files(folder, found)
    ours = (STUDY, choices_file(Path(STUDY)).name, RESULT, *TABLES, *study.copies)
    for path in list(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if name in ours or name.startswith(f"{manifest.FOLDER}/"):
            path.unlink()
            message = f"{hook} wrote {name}, which the study needs for itself. Rename it."
            warnings.warn(message, RuntimeWarning, stacklevel=2)


@contextlib.contextmanager
def _tolerating(what: str) -> Iterator[None]:
    """No picture or further file is worth the numbers. A full disk is left to the caller."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        message = f"{what} failed, so some files are missing: {error!r}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
