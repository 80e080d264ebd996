"""The problems of a comparison: study files, design questions, and any other pymoo problems."""

import copy
import os
import socket
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.problems.base import DesignProblem, check_initialized
from reserve_opt.studies.objects import fingerprint, saved_study
from reserve_opt.studies.study_file import SavedStudy, Study, load_study

DEFAULT_EVALUATIONS = 1000

_SECONDS_TO_FETCH = 10  # pymoo downloads some fronts, and sets no timeout itself.


@dataclass(frozen=True)
class ComparedProblem:
    """One problem, with the study to save for it. One given as an object has a `fingerprint`."""

    name: str
    problem: Problem
    saved: SavedStudy
    first_seed: int = 1
    budget: int = DEFAULT_EVALUATIONS
    fingerprint: str | None = None

    @classmethod
    def of_study(cls, name: str | None, study: Study) -> Self:
        budget = study.max_evaluations or DEFAULT_EVALUATIONS
        return cls(name or study.name, study.problem, study, study.seed, budget)

    @property
    def is_question(self) -> bool:
        return isinstance(self.problem, DesignProblem)

    def known_front(self) -> Floats | None:
        """Return the problem's own `pareto_front` in pymoo's signs, or None if it has none."""
        problem = copy.deepcopy(self.problem)
        # pymoo draws the fronts of its WFG problems with no seed, and offers no way to give one.
        if draw := getattr(problem, "_rand_optimal_position", None):
            problem._rand_optimal_position = partial(draw, random_state=np.random.default_rng(1))
        usual = socket.getdefaulttimeout()
        socket.setdefaulttimeout(usual or _SECONDS_TO_FETCH)
        try:
            front = np.asarray(problem.pareto_front(), dtype=float)
        except Exception:  # A front may need arguments, a network, or a file.
            return None
        finally:
            socket.setdefaulttimeout(usual)
        is_front = front.ndim == 2 and len(front) and front.shape[1] == self.problem.n_obj
        return front if is_front and np.isfinite(front).all() else None


def problems_of(given: object, overrides: Mapping[str, Any]) -> list[ComparedProblem]:
    """`given` is one problem, a list of them, or a dictionary by their labels."""
    is_one = isinstance(given, str | os.PathLike | Problem)
    problems = [
        _problem_of(*pair, overrides) for pair in labelled("problems", [given] if is_one else given)
    ]
    if overrides and all(compared.fingerprint for compared in problems):
        raise InputError(
            f"overrides = {dict(overrides)} change study files, and none is compared. "
            "Leave them out."
        )
    names = unique_names([compared.name for compared in problems])
    return [replace(each, name=name) for each, name in zip(problems, names, strict=True)]


def labelled(what: str, given: object) -> list[tuple[str | None, Any]]:
    """Pair each item of a dictionary with its label, or each item of a list with None."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
        for label in given:
            if not isinstance(label, str) or not label.strip():
                raise InputError(f"{what} has the label {label!r}: each must be a text.")
    else:
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        pairs = [(None, item) for item in given] if is_list else []  # type: ignore[attr-defined]
    if not pairs:
        raise InputError(
            f"{what} = {given!r} must be a list, or a dictionary by their labels, "
            "with at least one."
        )
    return pairs


def unique_names(names: list[str]) -> list[str]:
    """Add a number to each name that has come before."""
    taken: list[str] = []
    for name in names:
        choices = (name, *(f"{name} #{number}" for number in range(2, len(names) + 2)))
        taken.append(next(each for each in choices if each not in taken))
    return taken


def _problem_of(label: str | None, given: object, overrides: Mapping[str, Any]) -> ComparedProblem:
    if isinstance(given, str | os.PathLike):
        return ComparedProblem.of_study(label, load_study(Path(given), overrides))
    if not isinstance(given, Problem):
        raise InputError(
            f"{label or 'A problem'} is {given!r}. Give a study file, a DesignProblem or a pymoo "
            'problem, such as get_problem("zdt1").'
        )
    if isinstance(given, DesignProblem):
        check_initialized(given)
    name = label or type(given).__name__
    problem = copy_of(name, given)
    return ComparedProblem(
        name, problem, saved_study(problem, name, {}), fingerprint=fingerprint(given)
    )


def copy_of(label: str, given: Any, copier: Callable[[Any], Any] = copy.deepcopy) -> Any:
    try:
        return copier(given)
    except Exception as error:  # Whatever the object holds decides the kind.
        raise InputError(
            f"{label} cannot be copied ({error!r}), and each run needs a copy of its own. Keep "
            "open files, locks and pools out of its attributes."
        ) from None
