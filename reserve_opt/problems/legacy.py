"""Keeps the questions that were written for version 0.1.0 working.

They override `_score`, `_describe` and `_confirm`, call `_minimized`, and name the class of their
[model] table in `MODEL`. So `DesignProblem` inherits those four methods from `LegacyHooks`, and
shared code reaches the public hooks through the first three, which pass the call on unless they are
overridden.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.verdicts import Status
from reserve_opt.pareto import Batch
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.confirmation import confirmation_of, solutions_of
from reserve_opt.problems.solution import Confirmation, Progress


class LegacyHooks(Problem):
    """The base of `DesignProblem`, with the hooks of version 0.1.0."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "MODEL" in vars(cls) and "TABLES" not in vars(cls):
            cls.TABLES = {**cls.TABLES, "model": vars(cls)["MODEL"]}

    def _score(self, X: Array) -> Batch:
        return hooks.call_score(self, X)

    def _describe(self, x: Array) -> dict[str, Any]:
        return hooks.call_describe(self, x)

    def _confirm(self, X: Array, progress: Progress) -> Confirmation:
        public = ("score", "score_carefully", "confirm_front")
        if any(len(overrides.authors(type(self), hook)) > 1 for hook in public):
            return hooks.call_confirm_front(self, X, progress)
        # The question has none of those hooks, so it is confirmed as it was in version 0.1.0.
        progress("Confirming", 0, len(X))
        batch = self._score(X)
        values = dict(zip(self.objectives, (batch.F * self.signs).T, strict=True))
        # In that version a NaN made a design infeasible, and was no error.
        G = np.where(np.isinf(batch.violation)[:, None], np.inf, batch.G)
        G = G if self.constraints else np.where(batch.violation > 0, np.inf, -1.0)[:, None]
        margins = 0.0 - G.max(axis=1)
        status = np.where(margins >= 0, Status.PERSISTS, Status.EXTINCT)
        return confirmation_of(self, X, solutions_of(self, X, values, status, margins))

    def _minimized(self, values: Mapping[str, Floats]) -> Floats:
        return hooks.minimized(self, values)


def is_legacy(problem: Problem) -> bool:
    """Whether the question has a `_score`. It is then spared the checks that came later."""
    return type(problem)._score is not LegacyHooks._score


def users_describe(question: type) -> str | None:
    """Return the name of a user's `describe`, in either spelling, or None if there is none."""
    return overrides.users_hook(question, "describe") or overrides.users_hook(question, "_describe")


def scores_of(problem: Problem, X: Array) -> hooks.Scores:
    """Answer the public hook `score` from the question's `_score`."""
    if not is_legacy(problem):
        raise NotImplementedError
    batch = problem._score(X)
    values = batch.F * problem.signs
    return (values, batch.G) if problem.constraints else values
