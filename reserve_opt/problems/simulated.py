"""The base of our own questions, which makes them obey the hooks of a user's subclass.

A question confirms designs in its own way, which knows its scores. Where a subclass has changed
those, it is *rescored*, and `rescoring.py` confirms it through the public hooks instead.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive
from reserve_opt.problems import hooks, overrides, rescoring
from reserve_opt.problems.base import MAX_FRONT, RUNNER_UP_FRONTS
from reserve_opt.problems.own_problem import OwnProblem
from reserve_opt.problems.solution import (
    Confirmation,
    Progress,
    no_progress,
)


class SimulatedProblem(OwnProblem):
    """Its public methods take the question's own way, unless it is rescored."""

    def score(self, X: Array) -> hooks.Scores:
        if careful := rescoring.in_place_of_score(self):
            values, constraints = careful.scores(X)
            known = self._own_class().OBJECTIVES
            return {name: values[name] for name in values if name in known}, constraints
        return self._search_scores(X)

    def score_carefully(self, X: Array) -> hooks.Scores:
        return rescoring.careful_scores(self, np.asarray(X))

    def confirm(self, X: ArrayLike, progress: Progress = no_progress) -> Confirmation:
        if self._rescoring_hook():
            return rescoring.confirm(self, self._designs(X), progress)
        return self._in_users_words(super().confirm(X, progress))

    def confirm_in_haste(self, X: Array) -> Confirmation:
        if self._rescoring_hook():
            return rescoring.confirm_in_haste(self, self._designs(X))
        return self._in_users_words(self._confirm_in_haste(X))

    def beside_simple_designs(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        if self._rescoring_hook():
            return rescoring.beside_simple_designs(self, found, progress)
        found = self._beside_simple_designs(self._in_own_words(found), may_adopt, progress)
        return self._in_users_words(found)

    def new_archive(self) -> Archive:
        if self._rescoring_hook():
            return Archive(depth=RUNNER_UP_FRONTS, misses=RUNNER_UP_FRONTS, capacity=MAX_FRONT)
        return Archive(capacity=MAX_FRONT)

    def _assessed(self, found: Confirmation) -> Confirmation:
        """For `assess_plan`: the question's own verdict on a plan, as a subclass would have it."""
        (solution,) = found.shown
        rescores = self._rescoring_hook()
        if not (hook := rescores or overrides.users_hook(type(self), "describe")):
            return found
        if (x := self._variables_of(solution.design)) is not None:
            return rescoring.reassess(self, x, found) if rescores else self._in_users_words(found)
        reason = f"{hook} takes the study's variables, and these cannot express the plan."
        if rescores:
            remedy = "Change the study so that it allows the plan."
            raise InputError(" ".join([reason, *found.warnings, remedy]))
        doubt = f"{reason} It is shown in the words of {self._own_class().__name__}."
        return self._in_users_words(replace(found, warnings=(*found.warnings, doubt)))
