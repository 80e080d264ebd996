"""Writes the notes of a comparison, which tell its reader how it was run, measured and tested."""

import math
from collections.abc import Iterator, Sequence

from reserve_opt.pareto import MOST_EXACT_OBJECTIVES
from reserve_opt.problems import protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.protocols import structure_of
from reserve_opt.results.comparisons import (
    NOT_RANKED,
    NOT_RANKED_OVERALL,
    SIGNIFICANCE,
    UNEQUAL_HELP,
    indicator_name,
)
from reserve_opt.results.manifest import Rules
from reserve_opt.studies.compare.problems import ComparedProblem
from reserve_opt.studies.compare.runs import Run, RunSetup, confirms_runs
from reserve_opt.studies.compare.statistics import FEWEST_FOR_A_SIGN_TEST, Ranking
from reserve_opt.studies.compare.tables import ProblemTables


def problem_notes(
    compared: ComparedProblem,
    setups: Sequence[RunSetup],
    runs: Sequence[Run],
    table: ProblemTables,
    origin: str,
    rules: Rules,
) -> Iterator[str]:
    """`origin` says where the reference front came from."""
    problem = compared.problem
    yield (
        f"Each run may use {setups[0].budget:,} evaluations. Every design submitted counts, "
        "repeats too, and so does every gradient. An algorithm that converges may use fewer."
    )
    for run in (run for run in runs if run.repeats is False):
        yield (
            f"{run.algorithm} does not repeat from its seed: two runs with the seed {run.seed} "
            "tried different designs, so its rows cannot be reproduced."
        )
    yield from _failure_notes(runs, table)
    if compared.is_question:
        yield from _help_notes(compared, setups, runs, rules)
        yield _values_note(problem)
    yield f"The reference is {origin}."
    if problem.n_obj == 1:
        yield "With one objective, IGD+ is the gap to the reference, as a share of its value."
        return
    yield (
        "A run's front is the one that its algorithm returns, as under pymoo's minimize."
        if setups[0].follows_algorithm
        else "A run's front is the best of all the designs that it evaluated."
    )
    yield (
        "Each objective is scaled so that the reference spans 0 to 1 or, where it has no extent, "
        "to shares of its value. The hypervolume's corner is at 1.1, and a run beyond it scores 0."
    )
    if problem.n_obj > MOST_EXACT_OBJECTIVES:
        yield f"With over {MOST_EXACT_OBJECTIVES} objectives, the hypervolume is an estimate."
    if table.has_runs_without_volume:
        yield (
            "Some runs have no hypervolume. They rank below all others, and among themselves by "
            "IGD+. The indicator igd_plus would show them in the curves too."
        )


def statistics_notes(
    indicator: str, seeds: int, tables: Sequence[ProblemTables], ranking: Ranking
) -> Iterator[str]:
    """Yield the notes that explain the tests, and say if there are too few seeds for them."""
    name = indicator_name(indicator)
    yield (
        f"The curves, the ranks and the tests all rest on {name}. The summary gives medians, and a "
        "failed or infeasible run counts as the worst."
    )
    yield (
        "Each pair is tested seed by seed with Wilcoxon's signed-rank test, and Holm's correction "
        f"within a problem, at {SIGNIFICANCE:g}. The effect size is the rank-biserial correlation: "
        "1 if the first wins every seed, and -1 if the second does."
    )
    if pairs := math.comb(max(len(table.ranked) for table in tables), 2):
        needed = math.ceil(math.log2(2 * pairs / SIGNIFICANCE))
        if seeds < needed:
            yield f"With {seeds} seeds no difference can be shown: that takes {needed} or more."
    if len(tables) > 1:
        yield from _ranking_notes(tables, ranking)


def _ranking_notes(tables: Sequence[ProblemTables], ranking: Ranking) -> Iterator[str]:
    ranked = dict.fromkeys(name for table in tables for name in table.ranked)
    if partial := [name for name in ranked if name not in ranking.algorithms]:
        yield f"{NOT_RANKED_OVERALL} {', '.join(partial)}, which did not run on every problem."
    skipped = [table.name for table in tables if table.name not in ranking.problems]
    if skipped and ranked:
        yield f"{NOT_RANKED_OVERALL} {', '.join(skipped)}, on which too few algorithms ran."
    problems, algorithms = ranking.ranks.shape
    if problems > 1 and algorithms == 2:
        yield (
            "Each problem ranks the two algorithms by their medians. With two, Friedman's test is "
            "the sign test, and its p and the critical difference are exact. It takes "
            f"{FEWEST_FOR_A_SIGN_TEST} problems without a tie to show any difference."
        )
    elif problems > 1 and algorithms > 2:
        yield (
            "Each problem ranks the algorithms by their medians. Friedman's test asks whether the "
            "mean ranks differ at all, and Nemenyi's critical difference which do. Both are rough "
            "with fewer than about ten problems."
        )


def _values_note(problem: DesignProblem) -> str:
    if protocols.is_noisy(problem):
        return (
            "Each run's last value is confirmed on fresh seeds, so luck wins nothing. The curves "
            "before it are the search's own, and are too hopeful."
        )
    if confirms_runs(problem):
        return (
            f"Each run's last value is that of {type(problem).__name__}.score_carefully. The "
            "curves before it are the search's own, and are not confirmed."
        )
    return (
        "All values are the search's own, and are not confirmed. "
        f"{getattr(problem, 'SEARCH_NOTE', '')}Solve the study for numbers about designs."
    )


def _help_notes(
    compared: ComparedProblem, setups: Sequence[RunSetup], runs: Sequence[Run], rules: Rules
) -> Iterator[str]:
    space = compared.problem.space
    if rules.parameterization != "own":
        is_few = rules.parameterization == "few"
        count = len(space.encoding().parameters) if is_few else len(space.lower)
        has_guess = rules.first_guess and space.first_guess is not None
        yield (
            f"Every algorithm searched the same {count:,} "
            f"{'parameters' if is_few else 'variables'}, "
            f"{'from the same first guess' if has_guess else 'with no first guess'}, and knew "
            "nothing else of the problem."
        )
        return
    helped: dict[str, dict[str, None]] = {}
    for run in (run for run in runs if run.help and run.evaluations):
        helped.setdefault(str(run.help), {})[run.algorithm] = None
    if len(helped) > 1:
        parts = (f"{', '.join(names)} got {given}." for given, names in helped.items())
        yield (
            f"{UNEQUAL_HELP} {' '.join(parts)} parameterization = few or all gives every algorithm "
            "the same."
        )
    elif helped:
        yield f"Every algorithm got {next(iter(helped))}."
    if structure_of(compared.problem):
        is_helped = all(setup.view.simple_designs for setup in setups)
        yield f"{'Every' if is_helped else 'No'} algorithm started from the simple plans."


def _failure_notes(runs: Sequence[Run], table: ProblemTables) -> Iterator[str]:
    failed = list(dict.fromkeys(run.algorithm for run in runs if run.error))
    if absent := [name for name in failed if name not in table.ranked]:
        yield f"{NOT_RANKED} {', '.join(absent)}, of which every run failed."
    if unsteady := [name for name in failed if name in table.ranked]:
        yield f"Some runs of {', '.join(unsteady)} failed, and count as the worst."
