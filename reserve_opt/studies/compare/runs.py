"""The runs of a comparison. A `RunSetup` pairs an algorithm with a problem, and runs each seed.

An exception in an algorithm or a problem gives a failed `Run`, and does not stop the comparison.
A user's algorithm also repeats the start of its first run, to check that its seed decides it.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from reserve_opt.algorithms.names import takes_simple_starts
from reserve_opt.arrays import Floats, State
from reserve_opt.errors import InputError
from reserve_opt.files import without_password
from reserve_opt.problems import protocols
from reserve_opt.problems.any_problem import has_users_careful_score
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.inputs import Table, written
from reserve_opt.problems.solution import no_progress
from reserve_opt.results.manifest import Rules
from reserve_opt.studies.compare.algorithms import ComparedAlgorithm, algorithm_for, own_table
from reserve_opt.studies.compare.fairness import help_given, needs_sound_box
from reserve_opt.studies.compare.problems import ComparedProblem
from reserve_opt.studies.search.budget import NeedsQuestion, ProblemView
from reserve_opt.studies.search.control import NO_CONTROL, SearchControl, Stopped
from reserve_opt.studies.search.history import Snapshot, pack_snapshots, unpack_snapshots
from reserve_opt.studies.search.loop import Search, backend_of
from reserve_opt.studies.study_file import Study, named_algorithm, without_masked_keys
from reserve_opt.validation import settings_of

_WARM_UP_EVALUATIONS = 150  # More than pymoo's usual first population of 100, so that it breeds.
# The check of a seed repeats this share of an algorithm's evaluations over all its seeds, so it
# costs little. It repeats at least three usual populations, unless the budget is smaller.
_REPEATED_SHARE = 0.03
_LEAST_REPEATED = 300
_warm: set[tuple[type, str]] = set()  # The problem classes and algorithms that have run here.


@dataclass(frozen=True)
class Run:
    """One algorithm on one seed. A run that raised has an `error` and no snapshots.

    `repeats` says whether a second run from that seed tried the same designs, if there was one.
    `help` says what the question gave the algorithm. Version 0.2.0 did not record it.
    """

    algorithm: str
    seed: int
    seconds: float
    backend: str
    evaluations: int = 0
    snapshots: Sequence[Snapshot] = field(default=(), repr=False)
    error: str | None = None
    repeats: bool | None = None
    help: str | None = None

    def state(self) -> State:
        return {**vars(self), "snapshots": pack_snapshots(self.snapshots)}

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(**{**state, "snapshots": unpack_snapshots(state["snapshots"])})


@dataclass(frozen=True)
class RunSetup:
    """One algorithm on one problem. The manifest lists these under "entrants".

    `table` has the algorithm's name and settings, and the budget. `own` is the user's algorithm,
    if it is not one of ours. `view` says which variables and starting designs the algorithm gets.
    With `follows_algorithm`, a run's front is the one that it returns, not the best that it tried.
    """

    label: str
    problem: Problem
    table: Table
    own: object
    first_seed: int
    seeds: int
    view: ProblemView
    follows_algorithm: bool

    @property
    def budget(self) -> int:
        return int(self.table["max_evaluations"])

    def algorithm(self, seed: int) -> Algorithm:
        if self.own is not None:
            return algorithm_for(self.own, seed)
        common = ("name", "seed", "max_evaluations")
        keys = {key: value for key, value in self.table.items() if key not in common}
        return named_algorithm(self.table["name"], keys)

    def refusal(self) -> str | None:
        """Say why one of our own algorithms cannot run on this problem, or return None."""
        if self.own is None:
            try:
                self._search(self.first_seed)
            except InputError as error:
                return str(error)
        return None

    def reusable(self, run: Run) -> Run | None:
        """Return a stored run, or None if 0.2.0 made it within raw bounds that we no longer use."""
        if run.help is not None or run.error:
            return run
        algorithm = self.algorithm(run.seed)
        if needs_sound_box(algorithm, self.problem, self.view):
            return None
        return replace(run, help=help_given(algorithm, self.problem, self.view))

    def run(self, replicate: int, control: SearchControl) -> Run:
        seed = self.first_seed + replicate
        # Only our own algorithms are sure to retrace their steps from a checkpoint.
        is_question = isinstance(self.problem, DesignProblem)
        if self.own is not None or not is_question or self.follows_algorithm:
            control = replace(control, checkpoint=None)
        kinds = type(self.problem), self.table["name"]
        is_cold = kinds not in _warm and not self.table.get("storage")
        _warm.add(kinds)
        if replicate or self.own is None:
            if is_cold:  # Imports and compilation must not count in the first seed's time.
                self._attempt(self.first_seed, NO_CONTROL, limit=_WARM_UP_EVALUATIONS)
            return self._attempt(seed, control)[0]
        share = math.ceil(_REPEATED_SHARE * self.seeds * self.budget)
        hashed = min(max(share, _LEAST_REPEATED), self.budget)
        short_run, first = self._attempt(seed, control, hashed, limit=hashed)
        run, second = self._attempt(seed, control, hashed)
        return run if run.error or short_run.error else replace(run, repeats=first == second)

    def _search(self, seed: int, may_change_box: bool = True) -> tuple[Search, str]:
        """Return a new search, and the words for the help that its algorithm gets."""
        problem = copy.deepcopy(self.problem)  # A copy remembers no simulations.
        algorithm = self.algorithm(seed)
        view = self.view
        if may_change_box and needs_sound_box(algorithm, problem, view):
            view = view._replace(parameterization="sound")
        given = help_given(algorithm, self.problem, view)  # Before the search's clock starts.
        return Search(problem, algorithm, seed, self.budget, view, self.follows_algorithm), given

    def _attempt(
        self, seed: int, control: SearchControl, hashed: int = 0, limit: float = math.inf
    ) -> tuple[Run, bytes]:
        """Return the run, which may have failed, and a digest of its first `hashed` designs."""
        try:
            return self._attempt_once(seed, control, hashed, limit, may_change_box=True)
        except NeedsQuestion:  # The algorithm uses the question itself, and not only its bounds.
            return self._attempt_once(seed, control, hashed, limit, may_change_box=False)

    def _attempt_once(
        self, seed: int, control: SearchControl, hashed: int, limit: float, may_change_box: bool
    ) -> tuple[Run, bytes]:
        try:
            search, given = self._search(seed, may_change_box)
        except (Exception, SystemExit) as failure:
            return Run(self.label, seed, 0.0, backend_of(self.problem), error=_cause(failure)), b""
        counter = search.counter
        counter.designs_to_hash = hashed
        counter.limit = min(counter.limit, limit)
        error = None
        confirmed = None
        with search.controlled_by(control):
            try:
                search.run(no_progress)
                seconds = search.history.seconds
                if math.isinf(limit):
                    confirmed = _confirmed_front(search)
            except Stopped:
                raise
            except (Exception, SystemExit) as failure:
                error = _cause(failure)
                seconds = search.history.seconds
        history = search.history
        snapshots = [] if error else history.snapshots()
        if confirmed is not None:
            last = Snapshot(history.evaluations, seconds, confirmed)
            snapshots = [*snapshots[:-1], last] if len(confirmed) else []
        if counter.has_seen_nan and not snapshots:
            error = error or "The problem gave NaN, and no design was feasible."
        if not history.evaluations:
            error = error or "The algorithm ended without evaluating any design."
        run = Run(self.label, seed, seconds, search.backend, history.evaluations, snapshots, error)
        return replace(run, help=given), counter.design_hash.digest()


def manifest_rows(
    place: int,
    compared: ComparedProblem,
    algorithms: Sequence[ComparedAlgorithm],
    seeds: int,
    budget: int | None,
) -> Iterator[Table]:
    """Describe each set-up on one problem for the manifest. Passwords are not yet masked."""
    study = compared.saved if isinstance(compared.saved, Study) else None
    helps_all = bool(study and getattr(study.algorithm, "simple_starts", False)) and all(
        each.name and takes_simple_starts(each.name) for each in algorithms
    )
    for algorithm in algorithms:
        if name := algorithm.name:
            keys = dict(algorithm.keys)
            if study and study.resolved["algorithm"]["name"] == name:
                keys = {**settings_of(study.algorithm), **keys}
            if takes_simple_starts(name):
                keys["simple_starts"] = helps_all
            settings = settings_of(named_algorithm(name, keys))
            table = {"name": name, **written(settings)}
            table |= {key: value for key, value in settings.items() if isinstance(value, str)}
        else:
            table = own_table(algorithm.own)
        table |= {"seed": compared.first_seed, "max_evaluations": budget or compared.budget}
        yield {
            "label": algorithm.label,
            "algorithm": table,
            "first_seed": compared.first_seed + algorithm.repeat * seeds,
            "problem": place,
            "fingerprint": algorithm.fingerprint,
        }


def setup_of(
    listed: Table, compared: ComparedProblem, own: object, seeds: int, rules: Rules
) -> RunSetup:
    """Describe one algorithm's runs on one problem. `own` is the user's object, if any."""
    table = listed["algorithm"] if own is not None else without_masked_keys(listed["algorithm"])
    is_helped = own is None and bool(table.get("simple_starts"))
    view = ProblemView(rules.parameterization, rules.first_guess, is_helped)
    problem = compared.problem
    front = rules.front or ("evaluated" if compared.is_question else "returned")
    follows = front == "returned" and problem.n_obj > 1 and not confirms_runs(problem)
    return RunSetup(
        listed["label"], problem, table, own, listed["first_seed"], seeds, view, follows
    )


def _confirmed_front(search: Search) -> Floats | None:
    """Confirm a search's front, in pymoo's signs. It is None where the search's values will do."""
    problem = search.problem
    if not confirms_runs(problem) or not search.history.evaluations:
        return None
    front = protocols.for_ranking(problem).confirm(search.candidates()).front
    values = np.reshape([list(each.objectives.values()) for each in front], (-1, problem.n_obj))
    return np.asarray(values * problem.signs)


def confirms_runs(problem: Problem) -> bool:
    """Whether runs are confirmed: the scores are noisy, or a subclass has `score_carefully`."""
    return protocols.is_noisy(problem) or has_users_careful_score(problem)


def _cause(failure: BaseException) -> str:
    return without_password(str(failure) if isinstance(failure, InputError) else repr(failure))
