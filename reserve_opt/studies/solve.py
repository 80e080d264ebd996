"""Solves a question that is given as a Python object, and not as a study file.

Without a folder or tracking, it only searches and confirms. With either, it takes all the steps
in `run.py`.
"""

import os
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import ArraySearch, set_up
from reserve_opt.algorithms.names import algorithm_class, default_algorithm, default_settings
from reserve_opt.problems.base import DesignProblem, check_initialized
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.results.records import Result
from reserve_opt.studies.objects import algorithm_table, saved_study
from reserve_opt.studies.search.control import NO_CONTROL
from reserve_opt.studies.search_and_confirm import confirm, run_search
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
    require_type("algorithm", algorithm, Algorithm)
    name = type(problem).__name__
    study = partial(
        Study, problem=problem, algorithm=algorithm, seed=seed, max_evaluations=max_evaluations
    )
    if not tracking and out is None:
        return confirm(run_search(study(name=name, resolved={}), NO_CONTROL, progress), progress)

    from reserve_opt.studies import run, study_folder  # These load Matplotlib, which is slow.

    if isinstance(algorithm, ArraySearch):
        set_up(algorithm, problem, seed, max_evaluations)  # Refuse it before there is a folder.
    budget = {"seed": seed} | ({"max_evaluations": max_evaluations} if max_evaluations else {})
    saved = saved_study(problem, name, algorithm_table(algorithm) | budget)
    with (
        study_folder.executing({"tracking": tracking, "progress": progress}) as execution,
        tempfile.TemporaryDirectory() if out is None else nullcontext(out) as directory,
    ):
        folder = study_folder.create_folder(
            execution, "run", saved, directory, {"from_objects": True}
        )
        if folder.tracking:
            folder.tracking.is_folder_kept = out is not None
        result = run.complete(folder, study(**vars(saved)))
    return replace(result, directory=None) if out is None else result
