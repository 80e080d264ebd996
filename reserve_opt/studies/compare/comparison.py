"""`compare`, which benchmarks algorithms on problems over several seeds, with equal budgets.

It reads the problems and the algorithms, pairs them as the set-ups of `runs.py`, and runs each
set-up for every seed. Each finished run is checkpointed, so a comparison can be resumed.
`conclusion.py` then makes the tables and the report.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Unpack

from pydantic import Field

from reserve_opt.errors import InputError
from reserve_opt.problems.inputs import written
from reserve_opt.results.checkpoints import (
    read_checkpoint,
    remove_checkpoint,
    restoring,
    try_checkpoint,
)
from reserve_opt.results.comparisons import Comparison, problem_folders
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import MAX_SEEDS, Rules
from reserve_opt.studies.compare.algorithms import algorithms_of
from reserve_opt.studies.compare.conclusion import write_results
from reserve_opt.studies.compare.folder import (
    Outcome,
    is_final,
    open_folder,
    reload_setups,
    require_outcome,
)
from reserve_opt.studies.compare.problems import ComparedProblem, problems_of
from reserve_opt.studies.compare.runs import Run, RunSetup, manifest_rows, setup_of
from reserve_opt.studies.study_folder import Options, StudyFolder, executing
from reserve_opt.toml_text import read_toml
from reserve_opt.validation import Count, validated


def compare(
    path: Any,
    algorithms: Sequence[Any] | Mapping[str, Any],
    *,
    seeds: int = 10,
    max_evaluations: int | None = None,
    indicator: Literal["hypervolume", "igd_plus", "igd", "epsilon"] | None = None,
    parameterization: Literal["own", "few", "all"] = "own",
    first_guess: bool = True,
    front: Literal["evaluated", "returned"] | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Run several optimizers on the same problems with equal budgets, and test whether they differ.

    The folder gets the tables as CSV files, the pictures, and report.html. The values are those
    that the searches saw, and are not confirmed. Your objects are copied, and never changed. A run
    that raises, or whose algorithm does not fit its problem, is shown as failed. An algorithm
    that fails in every run on a problem is neither ranked nor tested there.

    Args:
        path: The problem: a study file, a `DesignProblem` or any pymoo problem. For several, give a
            list of those, or a dictionary by your own labels.
        algorithms: A list, or a dictionary by your own labels. Each is a pymoo algorithm, an Optuna
            sampler, a function that makes either from a seed, or a text. That is one of our names
            or an import path, with any keys, as in "nsga2:pop_size=20". A text that a list holds
            twice gets other seeds the second time.
        seeds: The number of runs of each algorithm on each problem. By default it is 10.
        max_evaluations: The budget of each run. By default it is the study's, or else 1,000.
        indicator: What the curves, the ranks and the tests rest on: "hypervolume", "igd_plus",
            "igd" or the additive "epsilon". By default it is IGD+ for several problems, or for one
            that knows its front. Otherwise it is the hypervolume or, with one objective, its value.
        parameterization: What the algorithms search in a design question. With "few" all get the
            few parameters that Optuna's samplers see, and with "all" every variable. With "own",
            the default, each takes what suits it, and the notes say who got what. An algorithm that
            knows only bounds then gets the few parameters, where the raw bounds would mislead it.
        first_guess: Whether, with "few" or "all", every run first tries the question's own first
            guess. By default it does.
        front: What counts as a run's front: the best of all that it "evaluated", as in `solve`, or
            what its algorithm "returned", as in pymoo's `minimize`. By default it is the first for
            a design question, and the second for any other problem.
        overrides: Keys to change in the study files, such as `{"algorithm.seed": 2}`. By default
            there are none.
        out: The folder for the results. By default a new one is made in `results/`. If it holds
            this very comparison, its finished runs are kept and the rest are made.
        **options: `tracking`, `time_limit`, `workers`, `scheduler`, `stop` and `progress`, which
            `run_study` explains. None of them changes a result.

    Returns:
        The runs, their fronts, their summary and the tests.

    Raises:
        InputError: If a problem, an algorithm or an option is not valid, no algorithm fits, or
            `out` holds something else.
        ClusterError: If the Dask cluster is lost.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.algorithms.moo.nsga2 import NSGA2
        >>> from pymoo.problems import get_problem
        >>> comparison = ro.compare(
        ...     get_problem("bnh"), {"theirs": NSGA2(pop_size=20), "ours": "annealing"}, seeds=2,
        ...     max_evaluations=90, tracking=False,
        ... )
        >>> [(row["algorithm"], row["evaluations"]) for row in comparison.summary]
        [('theirs', 90.0), ('ours', 90.0)]
    """
    seeds = validated("seeds", seeds, Annotated[Count, Field(le=MAX_SEEDS)])
    max_evaluations = validated("max_evaluations", max_evaluations, Count | None)
    rules = Rules(
        indicator=indicator, parameterization=parameterization, first_guess=first_guess, front=front
    )
    if rules.parameterization == "own" and not rules.first_guess:
        raise InputError(
            'first_guess = false needs parameterization = "few" or "all". With "own", each '
            "algorithm decides for itself."
        )
    problems = problems_of(path, overrides or {})
    chosen = algorithms_of(algorithms)
    listed = [
        each
        for place, compared in enumerate(problems)
        for each in manifest_rows(place, compared, chosen, seeds, max_evaluations)
    ]
    own = {each.label: each.own for each in chosen}
    setups = [
        setup_of(each, problems[each["problem"]], own[each["label"]], seeds, rules)
        for each in listed
    ]
    if all(map(RunSetup.refusal, setups)):
        raise InputError(f"No algorithm fits. {setups[0].refusal()}")
    arguments = {
        "seeds": seeds,
        "entrants": [each | {"algorithm": written(each["algorithm"])} for each in listed],
        "problems": [{"name": each.name, "fingerprint": each.fingerprint} for each in problems],
        "rules": dict(rules),
    }
    with executing(options) as execution:
        return complete(open_folder(execution, problems, setups, arguments, out), problems, setups)


def complete(
    folder: StudyFolder, problems: Sequence[ComparedProblem] = (), setups: Sequence[RunSetup] = ()
) -> Comparison:
    """Make the runs that the folder lacks. Without `setups`, they are read from the folder."""
    if not setups and not is_final(folder.directory):
        problems, setups = reload_setups(folder)
    with folder.in_use():
        if is_final(folder.directory):
            return log(folder)
        return log(folder, write_results(folder, problems, setups, _run_all(folder, setups)))


def is_finished(directory: Path, arguments: Mapping[str, Any]) -> bool:
    return is_final(directory)


def log(folder: StudyFolder, outcome: Outcome | None = None) -> Comparison:
    """Return the comparison, by default as the folder holds it, and log it if tracking is on."""
    outcome = outcome or require_outcome(folder.directory)
    comparison = replace(outcome.comparison, directory=folder.directory)
    if not folder.tracking:
        return comparison
    folder.progress("Logging", 0, None)
    names = [row["problem"] for row in comparison.problems]
    tables = [read_toml(folder.directory / part / STUDY) for part in problem_folders(len(names))]
    studies = {}
    for each in folder.arguments["entrants"]:
        place = each.get("problem", 0)
        studies[names[place], each["label"]] = tables[place] | {"algorithm": each["algorithm"]}
    run_id = folder.tracking.log_comparison(studies, comparison, outcome.series)
    return replace(comparison, mlflow_run_id=run_id)


def _run_all(folder: StudyFolder, setups: Sequence[RunSetup]) -> list[list[Run]]:
    """Return each set-up's runs for the seeds that all have finished, so that they pair up."""
    seeds = range(folder.arguments["seeds"])  # Counted from each set-up's first.
    places = range(len(setups))
    # Seed by seed, so that a machine that changes pace treats all alike.
    names = {(place, seed): f"run-{place + 1}-{seed + 1}" for seed in seeds for place in places}
    runs = {}
    repeated = []
    for key, name in names.items():
        with restoring(path := folder.checkpoint(f"{name}-end")):
            state = read_checkpoint(path)
            stored = Run.restored(state) if state else None
        if stored and (run := setups[key[0]].reusable(stored)):
            runs[key] = run
        elif stored:
            repeated.append(setups[key[0]].label)
    if repeated:
        warnings.warn(
            f"Version 0.2.0 gave {', '.join(dict.fromkeys(repeated))} a far wider box than the "
            "others searched. So those runs are made again.",
            RuntimeWarning,
            stacklevel=1,
        )
    tasks = [
        ((place, seed), name, partial(setups[place].run, seed))
        for (place, seed), name in names.items()
        if (place, seed) not in runs
    ]
    folder.progress("Comparing", len(runs), len(names))
    for key, run in folder.run_parts(tasks):
        if try_checkpoint(folder.checkpoint(f"{names[key]}-end"), run.state()):
            remove_checkpoint(folder.checkpoint(names[key]))
        runs[key] = run
        folder.progress("Comparing", len(runs), len(names))
    whole = [seed for seed in seeds if all((place, seed) in runs for place in places)]
    return [[runs[place, seed] for seed in whole] for place in places]
