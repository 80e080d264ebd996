"""Describes the help that a question gives an algorithm beyond its scores, for a report's notes.

Such help is a smaller parameterization, the space's own operators, gradients, or starting designs.
"""

from collections.abc import Iterator

from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from reserve_opt.problems import hooks, protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.overrides import is_ours
from reserve_opt.studies.search.budget import ProblemView

# Our algorithms, by the names of their modules: those that search a space's few parameters, those
# that use the model's structure, and those that skip designs by objectives that need no simulation.
_ON_THE_ENCODING = ("continuous", "optuna")
_ON_THE_STRUCTURE = ("gradient", "milp", "parallel_moves", "sites")
_SKIPS_DESIGNS = ("annealing", "threshold")


def needs_sound_box(algorithm: Algorithm, problem: Problem, view: ProblemView) -> bool:
    """Whether to give a foreign algorithm the few parameters, as the raw bounds would mislead."""
    if not isinstance(problem, DesignProblem) or view.parameterization != "own":
        return False
    return not problem.space.has_sound_bounds and not _modules_of(algorithm)


def help_given(algorithm: Algorithm, problem: Problem, view: ProblemView) -> str:
    """Describe an algorithm's help. The text is empty where all are sure to get the same."""
    if not isinstance(problem, DesignProblem) or view.parameterization in ("few", "all"):
        return ""
    return ", and ".join(_kinds_of_help(_modules_of(algorithm), problem, view))


def _kinds_of_help(modules: set[str], problem: DesignProblem, view: ProblemView) -> Iterator[str]:
    space = problem.space
    is_plain = space.has_sound_bounds and space.first_guess is None and space.count is None
    parameters = space.encoding().parameters
    if view.parameterization == "sound" or (modules & set(_ON_THE_ENCODING) and not is_plain):
        logarithmic = sum(parameter.log for parameter in parameters)
        scale = f" ({logarithmic} on a log scale)" if logarithmic else ""
        yield f"the question's {len(parameters):,} parameters{scale}"
    elif is_plain:
        yield f"all {problem.n_var:,} variables"
    elif not modules:
        yield f"all {problem.n_var:,} variables, between their raw bounds"
    else:
        guess = "" if space.first_guess is None else " and its first guess"
        yield f"all {problem.n_var:,} variables, with the question's own sampling and moves{guess}"
    if modules & set(_ON_THE_STRUCTURE):
        yield "the model's gradients or inner structure"
    if modules & set(_SKIPS_DESIGNS) and _has_free_objectives(problem):
        yield "objectives that take no evaluation"
    if view.simple_designs and protocols.simple_designs_of(problem):
        yield "the simple plans to start from"


def _has_free_objectives(problem: DesignProblem) -> bool:
    design = problem.space.repair(problem.xu[None])
    return hooks.objectives_without_simulation(problem, design) is not None


def _modules_of(algorithm: Algorithm) -> set[str]:
    """Return the parts of the module paths of our own classes from which an algorithm inherits."""
    ours = filter(is_ours, type(algorithm).__mro__)
    return {name for kind in ours for name in kind.__module__.split(".")}
