"""Describes the help that a question gives an algorithm beyond its scores, for a report's notes.

Such help is a smaller parameterization, the space's own operators, gradients, or starting designs.
"""

from collections.abc import Iterator

from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from reserve_opt.algorithms.names import algorithm_class
from reserve_opt.problems import hooks, protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.overrides import is_ours
from reserve_opt.studies.search.budget import ProblemView

# Our algorithms, by their names in a study. An Optuna sampler also searches the few parameters.
_ON_FEW_PARAMETERS = ("de", "cmaes")
_USE_THE_STRUCTURE = ("gradient", "milp", "parallel-moves", "site-search", "racing")
_SKIP_DESIGNS = ("annealing", "threshold")  # They test objectives that need no simulation first.


def needs_sound_box(algorithm: Algorithm, problem: Problem, view: ProblemView) -> bool:
    """Whether to give a foreign algorithm the few parameters, as the raw bounds would mislead."""
    if not isinstance(problem, DesignProblem) or view.parameterization != "own":
        return False
    return not problem.space.has_sound_bounds and not _knows_spaces(algorithm)


def help_given(algorithm: Algorithm, problem: Problem, view: ProblemView) -> str:
    """Describe an algorithm's help. The text is empty where all are sure to get the same."""
    if not isinstance(problem, DesignProblem) or view.parameterization in ("few", "all"):
        return ""
    return ", and ".join(_kinds_of_help(algorithm, problem, view))


def _kinds_of_help(
    algorithm: Algorithm, problem: DesignProblem, view: ProblemView
) -> Iterator[str]:
    space = problem.space
    is_plain = space.has_sound_bounds and space.first_guess is None and space.count is None
    parameters = space.encoding().parameters
    if view.parameterization == "sound" or (not is_plain and _searches_few_parameters(algorithm)):
        logarithmic = sum(parameter.log for parameter in parameters)
        scale = f" ({logarithmic} on a log scale)" if logarithmic else ""
        yield f"the question's {len(parameters):,} parameters{scale}"
    elif is_plain:
        yield f"all {problem.n_var:,} variables"
    elif not _knows_spaces(algorithm):
        yield f"all {problem.n_var:,} variables, between their raw bounds"
    else:
        guess = "" if space.first_guess is None else " and its first guess"
        yield f"all {problem.n_var:,} variables, with the question's own sampling and moves{guess}"
    if _is_one_of(algorithm, _USE_THE_STRUCTURE):
        yield "the model's gradients or inner structure"
    if _is_one_of(algorithm, _SKIP_DESIGNS) and _has_free_objectives(problem):
        yield "objectives that take no evaluation"
    if view.simple_designs and protocols.simple_designs_of(problem):
        yield "the simple plans to start from"


def _has_free_objectives(problem: DesignProblem) -> bool:
    design = problem.space.repair(problem.xu[None])
    return hooks.objectives_without_simulation(problem, design) is not None


def _knows_spaces(algorithm: Algorithm) -> bool:
    return any(map(is_ours, type(algorithm).__mro__))


def _is_one_of(algorithm: Algorithm, names: tuple[str, ...]) -> bool:
    return isinstance(algorithm, tuple(map(algorithm_class, names)))


def _searches_few_parameters(algorithm: Algorithm) -> bool:
    from reserve_opt.optuna.search import OptunaSearch  # It loads Optuna.

    return isinstance(algorithm, OptunaSearch) or _is_one_of(algorithm, _ON_FEW_PARAMETERS)
