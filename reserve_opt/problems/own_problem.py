"""What each of our own questions gives in its own words and numbers, whatever a subclass does."""

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.base import MAX_FRONT, DesignProblem
from reserve_opt.problems.solution import (
    Confirmation,
    Progress,
    Solution,
    design_columns,
    no_progress,
)
from reserve_opt.spaces.base import Space


class _UsersDesign(dict[str, Any]):
    """What a user's `describe` gave. It keeps the question's `own` words, for figures and files."""

    own: dict[str, Any]


class OwnProblem(DesignProblem):
    """A question with a quick simulation for the search, and a careful one for the report."""

    _is_parent = False

    def __init__(
        self, space: Space, objectives: Sequence[str], constraints: Sequence[str] | None = None
    ) -> None:
        """A subclass's further `CONSTRAINTS` come after the given `constraints`."""
        self._own_constraints = tuple(constraints or self._own_class().CONSTRAINTS)
        if constraints:
            constraints = list(dict.fromkeys([*constraints, *self.CONSTRAINTS]))
        super().__init__(space, objectives, constraints)

    # ---- What each question gives. All of it is in the question's own words and numbers.

    def _search_scores(self, X: Array) -> hooks.Scores:
        raise NotImplementedError

    def _constraints_at(self, X: Array, margins: Floats) -> hooks.Columns:
        """The constraints in the form that `score` gives, for designs with confirmed margins."""
        raise NotImplementedError

    def _variables_of(self, design: Mapping[str, Any]) -> Array | None:
        """The reverse of `describe`. None for a plan that the variables cannot express."""
        raise NotImplementedError

    def _confirm_in_haste(self, X: Array) -> Confirmation:
        return self._confirm(self._designs(X), no_progress)

    def _beside_simple_designs(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        return found

    # ---- What `rescoring.py` asks besides.

    def _confirm_each(self, X: Array) -> list[Confirmation]:
        """Each design by itself, and exactly as it is."""
        return [self._confirm(x[None], no_progress) for x in X]

    def _confirm_each_in_haste(self, X: Array) -> list[Confirmation]:
        return [self._confirm_in_haste(x[None]) for x in X]

    def _confirm_each_for_choice(self, X: Array) -> list[Confirmation]:
        """Where a question `is_noisy`: cautious numbers, from other replicates than the report."""
        raise NotImplementedError

    def _most_confirmed(self) -> int:
        """How many designs can be afforded at once."""
        return MAX_FRONT

    def _topped_up(self, X: Array, shortfalls: Floats) -> Array:
        """Designs to try in the place of some that passed the search and failed by this much."""
        return X[:0]

    def _has_one_rule_of_thumb(self) -> bool:
        """Whether the best of `simple_designs` is a fair rival, whatever the front is."""
        return self.n_obj == 1

    # ---- What each question gets.

    @classmethod
    def _own_class(cls) -> type[Self]:
        return next(kind for kind in cls.__mro__ if overrides.is_ours(kind))

    @classmethod
    def _own_objectives(cls, objectives: Sequence[str]) -> tuple[str, ...]:
        """The first of our own stands in for those that a subclass has added."""
        known = cls._own_class().OBJECTIVES
        first = next(iter(known))
        return tuple(dict.fromkeys(name if name in known else first for name in objectives))

    @classmethod
    def _design_cells(
        cls, solution: Solution, key: str, heading: str, in_words: Callable[[Any], str]
    ) -> dict[str, Any]:
        """For `table_row`: one key of the design in words, and any that a subclass has added."""
        cells = design_columns(solution)
        try:
            text = in_words(solution.design[key])
        except (LookupError, TypeError, ValueError):
            if overrides.users_hook(cls, "describe"):
                return cells
            raise
        return {heading: text} | {name: cell for name, cell in cells.items() if name != key}

    def _rescoring_hook(self) -> str | None:
        """The name of the user's hook that gives the reported numbers, if one does."""
        if self._is_parent:
            return None
        question = type(self)
        careful = overrides.users_hook(question, "score_carefully")
        return careful or overrides.users_hook(question, "score")

    def _searches_own_scores(self) -> bool:
        """If not, no search may rely on what the question knows of their structure."""
        return not overrides.users_hook(type(self), "score")

    def _parent(self) -> Self:
        """The question as it would be without the user's hooks. It shares the `memory`."""
        parent = copy.copy(self)
        own = self._own_class()
        objectives = self._own_objectives(self.objectives)
        directions = tuple(own.OBJECTIVES[name] for name in objectives)
        parent.__dict__.update(
            _is_parent=True,
            objectives=objectives,
            directions=directions,
            signs=np.where(np.array(directions) == "minimize", 1.0, -1.0),
            n_obj=len(objectives),
            constraints=self._own_constraints,
            n_ieq_constr=len(self._own_constraints),
            score=parent._search_scores,
            cautions=tuple,
        )
        return parent

    def _own_design(self, x: Array) -> dict[str, Any]:
        return hooks.checked_design("describe", self._own_class().describe(self, x))

    def _in_users_words(self, found: Confirmation) -> Confirmation:
        if not overrides.users_hook(type(self), "describe"):
            return found
        return _with_designs(found, self._users_design)

    def _users_design(self, own: dict[str, Any], x: Array | None = None) -> dict[str, Any]:
        if not overrides.users_hook(type(self), "describe"):
            return own
        x = self._variables_of(own) if x is None else x
        design = _UsersDesign(own if x is None else self._describe(x))
        design.own = own
        return design

    def _in_own_words(self, found: Confirmation) -> Confirmation:
        """For figures and files, which read the keys that the question itself gives a design."""
        if not overrides.users_hook(type(self), "describe"):
            return found
        return _with_designs(found, self._design_behind)

    def _design_behind(self, design: dict[str, Any]) -> dict[str, Any]:
        if isinstance(design, _UsersDesign):
            return design.own
        # It was read from a folder, and will do if it still has our keys with their meaning.
        with contextlib.suppress(LookupError, TypeError, ValueError):
            if (x := self._variables_of(design)) is not None and self._describe(x) == design:
                return self._own_design(x)
        raise InputError(
            f"A stored design cannot be drawn, since {type(self).__name__}.describe has replaced "
            "its keys. Use the figures in its folder, or solve the question again."
        )


def _with_designs(
    found: Confirmation, change: Callable[[dict[str, Any]], dict[str, Any]]
) -> Confirmation:
    def changed(solution: Solution) -> Solution:
        return replace(solution, design=change(solution.design))

    miss = found.nearest_miss
    rule = found.rule_of_thumb
    return replace(
        found,
        front=tuple(map(changed, found.front)),
        nearest_miss=miss and changed(miss),
        rule_of_thumb=rule and replace(rule, solution=changed(rule.solution)),
    )
