"""Enforces an exact budget of evaluations on any pymoo algorithm.

pymoo's own termination overshoots to a whole batch, and misses what an algorithm evaluates by
itself. So the algorithm is given a proxy of its problem, which sends every way of evaluating
through one `EvaluationCounter`. For a fair comparison, the proxy may also show a design question
as a plain box of variables.
"""

import functools
import hashlib
import types
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems import hooks, protocols
from reserve_opt.problems.any_problem import batch_of, overridden_evaluation
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.overrides import Transparent
from reserve_opt.spaces.box import LinearBox
from reserve_opt.studies.search.history import History

_BOUNDS_SLACK = 1e-9  # The share of a variable's range that is allowed for rounding.
_FARTHEST_START = 1.5  # From the middle of the unit cube, so one whole width outside it.


class BudgetSpent(BaseException):
    """Ends an algorithm that exceeds the budget. Its own `except Exception` cannot catch this."""


class NeedsQuestion(BaseException):
    """Ends an algorithm that was given a plain box, but was written for the question itself."""


class ProblemView(NamedTuple):
    """What an algorithm is shown of a design question.

    With the parameterization "own" it gets the question itself. Otherwise it gets a plain box: of
    "all" variables, or the unit cube of the "few" parameters of the space's encoding. "sound" is
    that cube without a first guess, for an algorithm that the raw bounds would mislead. If the
    algorithm then turns out to rely on the question, `NeedsQuestion` is raised.
    """

    parameterization: Literal["own", "few", "all", "sound"] = "own"
    first_guess: bool = True
    simple_designs: bool = True


class EvaluationCounter:
    """Evaluates for the algorithm up to a `limit`, and adds each batch to the history.

    `counted_problem` is the proxy to give to the algorithm, and its copies share this counter. The
    first `designs_to_hash` designs go into `design_hash`, which shows whether a seed repeats.
    Where results `will_be_confirmed`, the search must see the values that `score` gives.
    """

    def __init__(self, problem: Problem, history: History, view: ProblemView) -> None:
        self.limit: float = np.inf
        self.designs_to_hash = 0
        self.design_hash = hashlib.sha256()
        self.will_be_confirmed = False
        self.has_seen_nan = False
        self.view = view
        self._problem = problem
        self._history = history
        self._is_question = isinstance(problem, DesignProblem)
        self._override = overridden_evaluation(problem)
        self._decode: Callable[[Array], Array] | None = None
        self._may_need_question = view.parameterization == "sound"
        is_boxed = self._is_question and view.parameterization != "own"
        shown = self._plain_box(problem, view) if is_boxed else problem
        self.counted_problem = _blank_counted(type(shown))
        vars(self.counted_problem).update(vars(shown), _counter=self)

    def evaluate(
        self,
        X: Any,
        *args: Any,
        return_values_of: list[str] | None = None,
        return_as_dictionary: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Act as pymoo's `evaluate`. Of a batch that exceeds the limit, the first designs count."""
        needed = ["F", *"G"[: self._problem.n_ieq_constr], *"H"[: self._problem.n_eq_constr]]
        wanted = return_values_of or needed
        is_single = isinstance(X, dict) or (np.ndim(X) == 1 and not isinstance(X[0], dict))
        rows = np.asarray([X] if is_single else X)
        if self._may_need_question and (
            set(wanted) - {"F", "G", "H"} or not self._fits_the_box(rows)
        ):
            raise NeedsQuestion
        allowed = rows[: int(min(self.limit - self._history.seen, len(rows)))]
        if len(allowed) or not len(rows):
            values = list(dict.fromkeys([*wanted, *needed]))
            scores = self._scores(allowed, *args, return_values_of=values, **kwargs)
        if len(allowed) < len(rows):
            raise BudgetSpent
        if is_single:
            scores = {key: value[0] for key, value in scores.items()}
        if return_as_dictionary:
            return scores
        return scores[wanted[0]] if len(wanted) == 1 else tuple(scores[key] for key in wanted)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def _fits_the_box(self, rows: Array) -> bool:
        """Return False for integers, another length or a far start: those suit the question."""
        if rows.dtype.kind != "f" or rows.shape[1:] != (self.counted_problem.n_var,):
            return not len(rows)
        return self._history.seen > 0 or not (np.abs(rows - 0.5) > _FARTHEST_START).any()

    def _scores(self, X: Array, *args: Any, **kwargs: Any) -> dict[str, Floats]:
        is_numeric = X.dtype.kind in "biuf"
        if is_numeric and np.count_nonzero(np.isnan(X)):
            raise InputError(
                "The algorithm gave a design with NaN: every variable must be a number."
            )
        if (unhashed := self.designs_to_hash - self._history.seen) > 0:
            self.design_hash.update(
                X[:unhashed].tobytes() if is_numeric else repr(list(X[:unhashed])).encode()
            )
        designs = self._decode(X) if self._decode else X
        scores: dict[str, Floats] = self._problem.evaluate(
            designs, *args, return_as_dictionary=True, **kwargs
        )
        if len(X):
            batch = batch_of(self._problem, designs, scores)
            if self._override and self.will_be_confirmed:
                self._check_override(batch)
            self._history.add(batch if self._is_question else self._with_faults_marked(batch))
        return scores

    def _with_faults_marked(self, batch: Batch) -> Batch:
        """Mark as infeasible each design that is out of bounds, or has a value not finite."""
        is_faulty = ~np.isfinite(batch.F).all(axis=1)
        self.has_seen_nan |= bool(np.isnan(batch.F).any())
        lower, upper = self._problem.xl, self._problem.xu
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and batch.X.ndim == 2:
            slack = _BOUNDS_SLACK * np.nan_to_num(upper - lower, posinf=1)
            is_faulty |= ((lower - slack > batch.X) | (upper + slack < batch.X)).any(axis=1)
        G = np.column_stack([batch.G, np.where(is_faulty, np.inf, 0)])
        return Batch(np.empty((len(batch), 0)), batch.F, G)  # Only its values are reported.

    def _check_override(self, seen: Batch) -> None:
        """Refuse an overridden evaluation that changes values, since confirmation ignores it."""
        scored = hooks.search_scores(self._problem, self._problem.space.repair(seen.X))
        pairs = ((seen.F, scored.F), (seen.G, scored.G))
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            raise InputError(
                f"{self._override} changes the values, and confirming a design would pass it by. "
                "Write a DesignProblem whose score and score_carefully give those values. To see "
                "only the search's own, use compare or pymoo's minimize."
            )

    def _plain_box(self, problem: DesignProblem, view: ProblemView) -> Problem:
        space = problem.space
        if view.parameterization != "all":
            encoding = space.encoding()
            self._decode = lambda shares: encoding.designs_at(shares.clip(0, 1))
            size = len(encoding.parameters)
            guess = encoding.guessed_shares() if view.first_guess else None
            box = LinearBox(np.zeros(size), np.ones(size), start=guess)
        else:
            guess = space.first_guess if view.first_guess else None
            box = LinearBox(space.lower, space.upper, space.has_whole_numbers, guess)
        plain = (_SubstituteBox if self._may_need_question else Problem)(
            n_var=len(box.lower),
            n_obj=problem.n_obj,
            n_ieq_constr=problem.n_ieq_constr,
            xl=box.lower,
            xu=box.upper,
            vtype=int if box.integer else float,
        )
        if self._may_need_question:
            plain.lacks = frozenset(name for name in dir(problem) if not name.startswith("_"))
        plain.space = _MissingSpace() if self._may_need_question else box
        return plain


class _SubstituteBox(Problem):
    """A plain box in a question's place. Reading an attribute that it `lacks` shows a need."""

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("lacks", ()):
            raise NeedsQuestion
        raise AttributeError(f"The problem has no attribute {name!r}")


class _MissingSpace:
    """Stands for the question's `space`. `Search` itself fetches that, so only a use counts."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise NeedsQuestion


class _Counted(Transparent):
    """A mixin for any pymoo problem, which sends every way of evaluating it through a counter."""

    _counter: EvaluationCounter

    def evaluate(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        return self._counter.evaluate(X, *args, **kwargs)

    def do(self, X: Array, return_values_of: list[str], *args: Any, **kwargs: Any) -> Any:
        kwargs |= {"return_values_of": return_values_of, "return_as_dictionary": True}
        return self.evaluate(X, *args, **kwargs)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out.update(self.do(X, list(out), *args, **kwargs))

    def __reduce_ex__(self, _: object) -> tuple[Any, ...]:
        # Its class is made at run time, so a copy cannot find it by name.
        return _blank_counted, (type(self).__bases__[-1],), vars(self)


class _CountedQuestion(_Counted):
    """The same for a `DesignProblem`, which has further ways to score a design."""

    def score(self, X: Array) -> Any:
        self.evaluate(X)
        return self._counter._problem.score(X)

    def count_probes(self, count: int) -> None:
        self._counter._history.count_probes(count)

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        if not self._counter.view.simple_designs:
            return {}
        return protocols.simple_designs_of(self._counter._problem, budget)


@functools.cache
def _counted_class(kind: type) -> type:
    """Return the proxy's class. It is a subclass, since algorithms test their problem's class."""
    mixin = _CountedQuestion if issubclass(kind, DesignProblem) else _Counted
    return types.new_class(
        kind.__name__, (mixin, kind), {}, lambda body: body.update(__module__=__name__)
    )


def _blank_counted(kind: type) -> Problem:
    return object.__new__(_counted_class(kind))
