"""Solves a study, and makes its files wherever that runs."""

import tempfile
import warnings
from pathlib import Path

from reserve_opt.files.plans import write_plans
from reserve_opt.files.results import write_tables
from reserve_opt.problems.solution import Progress
from reserve_opt.reporting.plots import write_plots
from reserve_opt.result import Result
from reserve_opt.studies.solve import supervised_solve
from reserve_opt.studies.study_file import Study
from reserve_opt.studies.supervision import Supervision


def solve_and_render(
    study: Study, progress: Progress, supervision: Supervision
) -> tuple[Result, dict[str, bytes]]:
    """The result and its files by name, since a worker may not see the results folder."""
    result = supervised_solve(
        study.problem, study.algorithm, study.seed, study.max_evaluations, progress, supervision
    )
    progress("Plotting", 0, None)
    with tempfile.TemporaryDirectory() as name:
        _write(folder := Path(name), study, result)
        paths = sorted(filter(Path.is_file, folder.rglob("*")))
        return result, {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _write(folder: Path, study: Study, result: Result) -> None:
    write_tables(folder, result)
    if study.problem.HAS_LANDSCAPE:
        write_plans(folder, study.problem.landscape, result)
    try:
        if result.shown:
            write_plots(folder, study.name, study.problem, result)
    except Exception as error:  # No picture is worth the numbers.
        warnings.warn(f"Some plots could not be drawn: {error!r}.", RuntimeWarning, stacklevel=2)
