"""Makes the files of a result: its tables, its figures and the question's own files.

A question's hooks may be a user's code. One that fails gives a warning, and costs no other file.
"""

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
from reserve_opt.results.folders import STUDY, choices_file
from reserve_opt.results.records import Result
from reserve_opt.results.storage import RESULT, TABLES, write_tables
from reserve_opt.results.tables import write_csv
from reserve_opt.studies.study_file import Study


def render_result(
    study: Study, result: Result, progress: Progress
) -> tuple[Result, dict[str, bytes]]:
    """Return the result with its choices of back end, and the contents of its files by name.

    The files are not written in place, since a Dask worker may not see the results folder.
    """
    progress("Plotting", 0, None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_question_files(folder, study, result.confirmation)
        write_tables(folder, result)
        if result.shown:
            write_plots(folder, study, result)
        paths = sorted(filter(Path.is_file, folder.rglob("*")))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    return _with_backend_choices(result), files


def _with_backend_choices(result: Result) -> Result:
    """Record the choices that "auto" has made, including those for the figures' simulations."""
    choices = current_choices()
    table = choices.table
    if choices.notes and result.backend == "cpu" and not result.interrupted:
        table = dict.fromkeys(table, "cpu")  # A repeat of this result must do without a GPU too.
    return replace(result, backend_choices=table, notes=(*result.notes, *choices.notes))


def render_assessment(folder: Path, study: Study, found: Confirmation) -> None:
    """Write the files and figures of one plan that was made elsewhere."""
    with tempfile.TemporaryDirectory() as name:
        _write_question_files(Path(name), study, found)
        shutil.copytree(name, folder, dirs_exist_ok=True)
    write_csv(folder / "assessment.csv", [assessment_row(found)])
    with _warning_on_failure(f"{type(study.problem).__name__}.figures"):
        _save_all(study.problem.figures(found), folder, study.name)


def write_plots(folder: Path, study: Study, result: Result) -> None:
    """Save the front's figures and the question's own. A failure is only a warning."""
    problem = study.problem
    with _warning_on_failure("The plots of the front"):
        figures = result_figures(
            result.confirmation, result.directions, result.convergence, problem.LABELS
        )
        _save_all(figures, folder, study.name)
    with _warning_on_failure(f"{type(problem).__name__}.figures"):
        _save_all(problem.figures(result.confirmation), folder, study.name)


def _save_all(figures: Mapping[str, Figure], folder: Path, study_name: str) -> None:
    if not isinstance(figures, Mapping):
        raise TypeError("it must return a dictionary of Matplotlib figures, by their names")
    for name, figure in figures.items():
        if not isinstance(figure, Figure) or not re.fullmatch(r"\w[\w .-]*", name):
            raise TypeError(f"{name!r} must be a plain file name, and {figure!r} a Figure")
        save(figure, folder / f"{name.removesuffix('.png')}.png", study_name)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(figure)  # pyplot keeps each figure that it made until it is closed.


def _write_question_files(folder: Path, study: Study, found: Confirmation) -> None:
    """Let the question write its files, and delete any that has the name of one of ours."""
    hook = f"{type(study.problem).__name__}.write_files"
    with _warning_on_failure(hook):
        study.problem.write_files(folder, found)
    ours = (STUDY, choices_file(Path(STUDY)).name, RESULT, *TABLES, *study.copies)
    for path in list(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if name in ours or name.startswith(f"{manifest.FOLDER}/"):
            path.unlink()
            message = f"{hook} wrote {name}, which the study needs for itself. Rename it."
            warnings.warn(message, RuntimeWarning, stacklevel=2)


@contextlib.contextmanager
def _warning_on_failure(what: str) -> Iterator[None]:
    """Turn an error into a warning, so that the numbers are saved. A full disk still raises."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        message = f"{what} failed, so some files are missing: {error!r}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
