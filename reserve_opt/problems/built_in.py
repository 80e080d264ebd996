"""The base of this package's own questions, which lets a user subclass them and override hooks.

A built-in `confirm_front` and the figures rely on the built-in scores and on the built-in keys of a
design, which a subclass may have changed. So they run on the *original*: a shallow copy of the
question that has the built-in class. A call to a method that confirms designs first reaches the
decorator `obeys_subclass`, which takes one of three paths.

1. The subclass overrides `score` or `score_carefully`. The call goes to the method of the same name
   in `rescoring.py`, which runs the user's hook on the best designs. When that hook calls
   `super()`, the original confirms those designs, and their numbers are returned to the hook: by
   `score_carefully` below, or by `rescorable` for `score`. What the hook then returns is reported.
   So a `score` that adds a fee to `super().score(X)` reports the confirmed cost plus the fee.
2. Of these hooks it overrides only `describe`. The method runs on the original, and the user's
   `describe` is then applied to each design that it returns.
3. It overrides none of them. The method runs as it is written.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import Simulator
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive
from reserve_opt.problems import hooks, legacy, overrides, protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.confirmation import MAX_FRONT, with_cautions
from reserve_opt.problems.rescoring import ConstraintsAt, Rescoring, confirmed_scores
from reserve_opt.problems.solution import (
    Confirmation,
    Solution,
    design_columns,
    no_progress,
    with_solutions,
)
from reserve_opt.spaces.base import Space

Question = TypeVar("Question", bound="BuiltInProblem")
Arguments = ParamSpec("Arguments")


def rescorable(
    score: Callable[[Question, Array], hooks.Scores],
) -> Callable[[Question, Array], hooks.Scores]:
    """Decorates `score`, to give confirmed numbers when `rescoring.py` runs a user's `score`."""

    @functools.wraps(score)
    def search_or_confirmed_scores(self: Question, X: Array) -> hooks.Scores:
        return confirmed_scores(self, X) or score(self, X)

    return search_or_confirmed_scores


def obeys_subclass(
    hook: Callable[Concatenate[Question, Arguments], Confirmation],
) -> Callable[Concatenate[Question, Arguments], Confirmation]:
    """Decorates a method that confirms designs. `Rescoring` must have one of the same name.

    The designs of a `Confirmation` among its arguments are passed on with the built-in keys.
    """

    @functools.wraps(hook)
    def obeying(self: Question, /, *args: Arguments.args, **keys: Arguments.kwargs) -> Confirmation:
        if self._rescoring_hook():
            found: Confirmation = getattr(Rescoring(self), hook.__name__)(*args, **keys)
            return found
        if not self._has_users_describe():
            return hook(self, *args, **keys)
        own: Any = [self._in_original_words(a) if isinstance(a, Confirmation) else a for a in args]
        return self._in_users_words(hook(self._original(), *own, **keys))

    return obeying


class _UsersDesign(dict[str, Any]):
    """What a user's `describe` gave. It keeps the `original` design, for figures and files."""

    original: dict[str, Any]


class BuiltInProblem(DesignProblem):
    """A question with a quick simulation for the search, and a careful one for the report.

    It decorates its `score` with `rescorable`, and each method that confirms designs with
    `obeys_subclass`. It offers the protocol `HasSlowConfirmation`.

    Attributes:
        SIMULATOR: The simulator whose back ends `backend` chooses among.
        SEARCH_NOTE: What a comparison should say of the values of `score`, if anything.
    """

    SIMULATOR: Simulator
    SEARCH_NOTE: ClassVar[str] = ""
    REMEMBERS_SCORES = False  # Only the simulations take time, and those are remembered.

    def __init__(
        self, space: Space, objectives: Sequence[str], constraints: Sequence[str] | None = None
    ) -> None:
        """A subclass's further `CONSTRAINTS` come after the given `constraints`."""
        self._built_in_constraints = tuple(constraints or self._built_in_class().CONSTRAINTS)
        if constraints:
            constraints = list(dict.fromkeys([*constraints, *self.CONSTRAINTS]))
        super().__init__(space, objectives, constraints)

    def score_carefully(self, X: Array) -> hooks.Scores:
        return Rescoring(self).score_carefully(np.asarray(X))

    def new_archive(self) -> Archive:
        return protocols.usual_archive(is_rescored=bool(self._rescoring_hook()))

    @obeys_subclass
    def confirm_in_haste(self, X: Array) -> Confirmation:
        return self.confirm_front(X, no_progress)

    def confirmation_seconds(self) -> float:
        return protocols.usual_confirmation_seconds(self)

    # ---- What `rescoring.py` asks of the original. Each question overrides what it needs.

    def _constraints_at(self, X: Array, margins: Floats) -> hooks.Columns:
        """Return the constraints as `score` does, for designs with these confirmed margins."""
        raise NotImplementedError

    def _variables_of(self, design: Mapping[str, Any]) -> Array | None:
        """Invert `describe`. Return None for a plan that the variables cannot express."""
        raise NotImplementedError

    def _confirm_each(self, X: Array) -> list[Confirmation]:
        """Confirm each design by itself, and exactly as it is."""
        return [self.confirm_front(x[None], no_progress) for x in X]

    def _confirm_each_in_haste(self, X: Array) -> list[Confirmation]:
        return [self.confirm_in_haste(x[None]) for x in X]

    def _confirm_each_for_choice(self, X: Array) -> list[Confirmation]:
        """Confirm a noisy question's designs only to choose among them, and not for the report.

        It uses other replicates than the report, which avoids selection bias, and takes the lower
        confidence bound of each chance.
        """
        raise NotImplementedError

    def _most_confirmed(self) -> int:
        """Return the most designs on one shortlist, which `Rescoring` confirms together."""
        return MAX_FRONT

    def _enlarged_after_failing(self, X: Array, shortfalls: Floats) -> Array:
        """Return larger designs to try for `X`, whose margins fell `shortfalls` below 0."""
        return X[:0]

    def _has_one_rule_of_thumb(self) -> bool:
        """Whether one simple design can be the baseline for the whole front.

        `Rescoring` reports a rule of thumb only then. It ranks them by the first objective alone.
        """
        return bool(self.n_obj == 1)

    # ---- The original.

    @classmethod
    def _rescoring_hook(cls) -> str | None:
        """Return the name of the user's hook that gives the reported numbers, if one does."""
        return overrides.users_hook(cls, "score_carefully") or overrides.users_hook(cls, "score")

    @classmethod
    def _built_in_class(cls) -> Any:
        """Return the nearest of our classes, skipping the proxy that counts evaluations."""
        ours = filter(overrides.is_ours, cls.__mro__)
        return next(kind for kind in ours if not issubclass(kind, overrides.Transparent))

    @classmethod
    def _built_in_objectives(cls, objectives: Sequence[str]) -> tuple[str, ...]:
        """Return the original's objectives. It cannot compute those that a subclass has added.

        The first built-in one is a placeholder for those, so that the original has at least one.
        """
        known = cls._built_in_class().OBJECTIVES
        first = next(iter(known))
        return tuple(dict.fromkeys(name if name in known else first for name in objectives))

    def _original(self) -> Self:
        """Return the question as it would be without the subclass. It shares the `memory`."""
        question = self._built_in_class()
        objectives = self._built_in_objectives(self.objectives)
        directions = tuple(question.OBJECTIVES[name] for name in objectives)
        # Copy the attributes, since `__init__` would read and check every input again.
        original: Self = object.__new__(question)
        original.__dict__.update(
            vars(self),
            objectives=objectives,
            directions=directions,
            signs=hooks.signs_of(directions),
            n_obj=len(objectives),
            constraints=self._built_in_constraints,
            n_ieq_constr=len(self._built_in_constraints),
        )
        return original

    def _for_subclass(
        self, found: Confirmation, constraints_at: ConstraintsAt | None = None
    ) -> Confirmation:
        """Finish `assess_plan`: apply a subclass's hooks to what the original `found` of a plan.

        `constraints_at` takes the place of `_constraints_at`, if it is given.
        """
        (solution,) = found.shown
        rescoring_hook = self._rescoring_hook()
        hook = rescoring_hook or legacy.users_describe(type(self))
        x = self._original()._variables_of(solution.design) if hook else None
        if hook and x is None:
            reason = f"{hook} takes the study's variables, and these cannot express the plan."
            if rescoring_hook:
                remedy = "Change the study so that it allows the plan."
                raise InputError(" ".join([reason, *found.warnings, remedy]))
            warning = f"{reason} It is shown in the words of {self._built_in_class().__name__}."
            found = replace(found, warnings=(*found.warnings, warning))
        elif rescoring_hook and x is not None:
            found = Rescoring(self, constraints_at).reassess(x, found)
        return with_cautions(self, self._in_users_words(found))

    # ---- Converting designs between the built-in keys and those of a subclass's `describe`.

    @classmethod
    def _has_users_describe(cls) -> bool:
        return bool(legacy.users_describe(cls))

    @classmethod
    def _design_cells(
        cls, solution: Solution, key: str, heading: str, in_words: Callable[[Any], str]
    ) -> dict[str, Any]:
        """For `table_row`: one key of the design in words, and any that a subclass has added."""
        cells = design_columns(solution)
        try:
            text = in_words(solution.design[key])
        except (LookupError, TypeError, ValueError):
            if cls._has_users_describe():
                return cells
            raise
        return {heading: text} | {name: cell for name, cell in cells.items() if name != key}

    def _users_design(self, design: dict[str, Any], x: Array | None) -> dict[str, Any]:
        """Return the original's `design` of the variables `x`, as the subclass describes it."""
        if not self._has_users_describe():
            return design
        users = _UsersDesign(design if x is None else hooks.design_of(self, x))
        users.original = design
        return users

    def _in_users_words(self, found: Confirmation) -> Confirmation:
        """Describe the original's designs again, by a subclass's `describe`."""
        if not self._has_users_describe():
            return found
        original = self._original()

        def described(design: dict[str, Any]) -> dict[str, Any]:
            if isinstance(design, _UsersDesign):
                return design
            return self._users_design(design, original._variables_of(design))

        return with_solutions(found, lambda each: replace(each, design=described(each.design)))

    def _in_original_words(self, found: Confirmation) -> Confirmation:
        """Undo `_in_users_words`, for figures and files, which read the built-in keys."""
        if not self._has_users_describe():
            return found
        original = self._original()

        def restored(design: dict[str, Any]) -> dict[str, Any]:
            if isinstance(design, _UsersDesign):
                return design.original
            # A design from a results folder has no `original`. Rebuild that from its variables, if
            # the user's `describe` turns those variables into this same design.
            with contextlib.suppress(LookupError, TypeError, ValueError):
                x = original._variables_of(design)
                if x is not None and hooks.design_of(self, x) == design:
                    return hooks.design_of(original, x)
            raise InputError(
                f"A stored design cannot be drawn, since {type(self).__name__}.describe has "
                "replaced its keys. Use the figures in its folder, or solve the question again."
            )

        return with_solutions(found, lambda each: replace(each, design=restored(each.design)))
