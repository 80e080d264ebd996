"""One algorithm on one problem of a comparison, and its run for one seed."""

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
from reserve_opt.studies.compare.contenders import Contender, algorithm_for, own_table
from reserve_opt.studies.compare.contests import Contest
from reserve_opt.studies.compare.help import help_given, needs_sound_box
from reserve_opt.studies.search.budget import NeedsQuestion, ProblemView
from reserve_opt.studies.search.control import NO_CONTROL, SearchControl, Stopped
from reserve_opt.studies.search.history import Snapshot, pack_snapshots, unpack_snapshots
from reserve_opt.studies.search.loop import Search, backend_of
from reserve_opt.studies.study_file import Study, named_algorithm, without_masked_keys
from reserve_opt.validation import settings_of

_WARM_UP_EVALUATIONS = 150
_LEAST_REPEATED = 300
_REPEATED_SHARE = 0.03  # Of an algorithm's evaluations over all its seeds.
_warm: set[tuple[type, str]] = set()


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
class Entrant:
    """`table` has the algorithm's name and settings, and the budget. `own` is as in `Contender`."""

    label: str
    problem: Problem
    table: Table
    own: object
    first_seed: int
    seeds: int
    offer: ProblemView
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

    def misfit(self) -> str | None:
        """Why one of our own algorithms cannot run on this problem, if it cannot."""
        if self.own is None:
            try:
                self._search(self.first_seed)
            except InputError as error:
                return str(error)
        return None

    def kept(self, run: Run) -> Run | None:
        """A stored run, unless version 0.2.0 made it in a raw box that is no longer given."""
        if run.help is not None or run.error:
            return run
        algorithm = self.algorithm(run.seed)
        if needs_sound_box(algorithm, self.problem, self.offer):
            return None
        return replace(run, help=help_given(algorithm, self.problem, self.offer))

    def run(self, turn: int, supervision: SearchControl) -> Run:
        seed = self.first_seed + turn
        # Only our own algorithms are sure to retrace their steps from a checkpoint.
        if (
            self.own is not None
            or not isinstance(self.problem, DesignProblem)
            or self.follows_algorithm
        ):
            supervision = replace(supervision, checkpoint=None)
        if turn or self.own is None:
            self._warm_up()
            return self._attempt(seed, supervision)[0]
        share = math.ceil(_REPEATED_SHARE * self.seeds * self.budget)
        traced = min(max(share, _LEAST_REPEATED), self.budget)
        _warm.add(self._kinds)
        rehearsal, first = self._attempt(seed, supervision, traced, limit=traced)
        run, second = self._attempt(seed, supervision, traced)
        return run if run.error or rehearsal.error else replace(run, repeats=first == second)

    @property
    def _kinds(self) -> tuple[type, str]:
        return type(self.problem), self.table["name"]

    def _warm_up(self) -> None:
        """Imports and compilation would otherwise count against the first seed of each process."""
        if self._kinds not in _warm and not self.table.get("storage"):
            _warm.add(self._kinds)
            self._attempt(self.first_seed, NO_CONTROL, limit=_WARM_UP_EVALUATIONS)

    def _search(self, seed: int, may_change_box: bool = True) -> tuple[Search, str]:
        """With the help that the algorithm gets."""
        problem = copy.deepcopy(self.problem)  # A copy remembers no simulations.
        algorithm = self.algorithm(seed)
        offer = self.offer
        if may_change_box and needs_sound_box(algorithm, problem, offer):
            offer = offer._replace(parameterization="sound")
        given = help_given(algorithm, self.problem, offer)  # Before the search's clock starts.
        return Search(problem, algorithm, seed, self.budget, offer, self.follows_algorithm), given

    def _attempt(
        self, seed: int, supervision: SearchControl, traced: int = 0, limit: float = math.inf
    ) -> tuple[Run, bytes]:
        """The run, and a digest of its first `traced` designs. A failure is a result too."""
        try:
            return self._attempt_once(seed, supervision, traced, limit, may_change_box=True)
        except NeedsQuestion:
            return self._attempt_once(seed, supervision, traced, limit, may_change_box=False)

    def _attempt_once(
        self, seed: int, supervision: SearchControl, traced: int, limit: float, may_change_box: bool
    ) -> tuple[Run, bytes]:
        try:
            search, given = self._search(seed, may_change_box)
        except (Exception, SystemExit) as failure:
            return Run(self.label, seed, 0.0, backend_of(self.problem), error=_cause(failure)), b""
        meter = search.counter
        meter.designs_to_hash = traced
        meter.limit = min(meter.limit, limit)
        error = None
        judged = None
        with search.controlled_by(supervision):
            try:
                search.run(no_progress)
                seconds = search.history.seconds
                if math.isinf(limit):
                    judged = _judged_afresh(search)
            except Stopped:
                raise
            except (Exception, SystemExit) as failure:
                error = _cause(failure)
                seconds = search.history.seconds
        recorder = search.history
        snapshots = [] if error else recorder.snapshots()
        if judged is not None:
            last = Snapshot(recorder.evaluations, seconds, judged)
            snapshots = [*snapshots[:-1], last] if len(judged) else []
        if meter.has_seen_nan and not snapshots:
            error = error or "The problem gave NaN, and no design was feasible."
        if not recorder.evaluations:
            error = error or "The algorithm ended without evaluating any design."
        run = Run(self.label, seed, seconds, search.backend, recorder.evaluations, snapshots, error)
        return replace(run, help=given), meter.design_hash.digest()


def listed_entrants(
    place: int, contest: Contest, contenders: Sequence[Contender], seeds: int, budget: int | None
) -> Iterator[Table]:
    """The entrants on the problem at that place, as the manifest lists them, with any passwords."""
    study = contest.saved if isinstance(contest.saved, Study) else None
    helps_all = bool(study and getattr(study.algorithm, "simple_starts", False)) and all(
        each.name and takes_simple_starts(each.name) for each in contenders
    )
    for contender in contenders:
        if name := contender.name:
            is_the_studys = study and study.resolved["algorithm"]["name"] == name
            keys = {
                **(settings_of(study.algorithm) if study and is_the_studys else {}),
                **contender.keys,
            }
            if takes_simple_starts(name):
                keys["simple_starts"] = helps_all
            settings = settings_of(named_algorithm(name, keys))
            table = {"name": name, **written(settings)}
            table |= {key: value for key, value in settings.items() if isinstance(value, str)}
        else:
            table = own_table(contender.own)
        table |= {"seed": contest.first_seed, "max_evaluations": budget or contest.budget}
        yield {
            "label": contender.label,
            "algorithm": table,
            "first_seed": contest.first_seed + contender.repeat * seeds,
            "problem": place,
            "fingerprint": contender.fingerprint,
        }


def entrant_of(listed: Table, contest: Contest, own: object, seeds: int, rules: Rules) -> Entrant:
    table = listed["algorithm"] if own is not None else without_masked_keys(listed["algorithm"])
    is_helped = own is None and bool(table.get("simple_starts"))
    return Entrant(
        listed["label"],
        contest.problem,
        table,
        own,
        listed["first_seed"],
        seeds,
        ProblemView(rules.parameterization, rules.first_guess, is_helped),
        follows_algorithms(contest, rules),
    )


def follows_algorithms(contest: Contest, rules: Rules) -> bool:
    """Whether a run's front is what its algorithm returns, rather than the best that it tried."""
    usual = "evaluated" if contest.is_question else "returned"
    is_wanted = contest.problem.n_obj > 1 and (rules.front or usual) == "returned"
    return is_wanted and not confirms_runs(contest.problem)


def _judged_afresh(search: Search) -> Floats | None:
    """pymoo's `F` of the confirmed front, where the search's own values will not do."""
    problem = search.problem
    if not confirms_runs(problem) or not search.history.evaluations:
        return None
    front = protocols.for_ranking(problem).confirm(search.candidates()).front
    values = np.reshape([list(each.objectives.values()) for each in front], (-1, problem.n_obj))
    return np.asarray(values * problem.signs)


def confirms_runs(problem: Problem) -> bool:
    """Whether its scores are partly luck, or a subclass of ours has its own careful ones."""
    return protocols.is_noisy(problem) or has_users_careful_score(problem)


def _cause(failure: BaseException) -> str:
    return without_password(str(failure) if isinstance(failure, InputError) else repr(failure))
