"""Solves a question that is given as a Python object."""

import os
import tempfile
from dataclasses import replace

from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import ArraySearch, set_up
from reserve_opt.algorithms.names import algorithm_class, default_algorithm, default_settings
from reserve_opt.problems.base import DesignProblem, check_initialized
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.results.records import Result
from reserve_opt.studies.confirmation import supervised_solve
from reserve_opt.studies.objects import algorithm_table, saved_study
from reserve_opt.studies.search.control import NO_CONTROL
from reserve_opt.studies.study_file import Study
from reserve_opt.validation import Count, Seed, checked, require_type


@checked
def solve(
    problem: DesignProblem,
    algorithm: Algorithm | None = None,
    *,
    seed: Seed = 1,
    max_evaluations: Count | None = None,
    progress: Progress = no_progress,
    tracking: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> Result:
    """Search a question for its best designs, and confirm them with the careful simulation.

    Unlike pymoo's `minimize`, it gives numbers to publish. By default it writes and logs nothing.

    Args:
        problem: Any `DesignProblem`.
        algorithm: Any pymoo algorithm. It is copied, and never changed. By default the one that
            suits the problem best is taken.
        seed: The seed of the search. By default it is 1.
        max_evaluations: The most designs that the search may submit. By default the algorithm's own
            budget holds.
        progress: A function that is told a phase, the work done in it, and its total or None.
        tracking: Whether to log to MLflow what `run_study` logs, with the settings of the problem
            and the algorithm as parameters. By default it does not.
        out: A new or empty folder for the files that `run_study` writes. By default there is none.

    Returns:
        The confirmed front, and how it was found.

    Raises:
        InputError: If the algorithm does not fit the problem, or `out` already holds something.

    Warns:
        AccuracyWarning: For each of the result's `warnings`.

    Examples:
        >>> import reserve_opt as ro
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> result = ro.solve(ro.ClusterSizes(model))
        >>> result.status, round(result.front[0].objectives["cost"], 2)
        ('complete', 4.0)
    """
    require_type("problem", problem, DesignProblem)
    check_initialized(problem)
    if algorithm is None:
        name = default_algorithm(problem, max_evaluations)
        algorithm = algorithm_class(name)(**default_settings(name, problem))
    if not tracking and out is None:
        return supervised_solve(problem, algorithm, seed, max_evaluations, progress, NO_CONTROL)

    if isinstance(algorithm, ArraySearch):
        set_up(algorithm, problem, seed, max_evaluations)  # A misfit should leave no folder.
    require_type("algorithm", algorithm, Algorithm)
    budget = {"seed": seed} | ({"max_evaluations": max_evaluations} if max_evaluations else {})
    saved = saved_study(problem, type(problem).__name__, algorithm_table(algorithm) | budget)
    study = Study(
        **vars(saved),
        problem=problem,
        algorithm=algorithm,
        seed=seed,
        max_evaluations=max_evaluations,
    )
    if out is not None:
        return _run(study, out, tracking, progress)
    with tempfile.TemporaryDirectory() as scratch:
        return replace(_run(study, scratch, tracking, progress, is_kept=False), directory=None)


def _run(
    study: Study,
    out: str | os.PathLike[str],
    tracking: bool,
    progress: Progress,
    is_kept: bool = True,
) -> Result:
    from reserve_opt.studies import run, study_folder  # These load Matplotlib.

    with study_folder.executing({"tracking": tracking, "progress": progress}) as now:
        begun = study_folder.create_folder(now, "run", study, out, {"from_objects": True})
        if begun.tracking:
            begun.tracking.is_folder_kept = is_kept
        return run.complete(begun, study)
