"""Integer programming as a pymoo algorithm, for objectives that are sums over a network's items.

Each step solves one subproblem of `epsilon_constraint.py`, and has the problem evaluate the answer.
A small program is solved exactly, and is solved again without an answer that breaks a simulated
constraint. A large one is solved on a core of its items. Each answer keeps its proven gap.
"""

import functools
import time
from collections.abc import Iterator, Sequence
from decimal import ROUND_UP, Context
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.algorithms.base import ArraySearch, Proof, simple_designs
from reserve_opt.algorithms.milp import reduction
from reserve_opt.algorithms.milp.epsilon_constraint import EpsilonConstraint, Subproblem
from reserve_opt.algorithms.milp.program import Answer, Task
from reserve_opt.arrays import Array, Bools, Floats, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Batch
from reserve_opt.problems.any_problem import has_users_careful_score, require_own_score
from reserve_opt.problems.protocols import structure_of
from reserve_opt.spaces.networks import Network, Sum
from reserve_opt.validation import Count, Positive, checked

_POINTS = 20  # Enough to show the shape of a front, at one program each.
_HUGE_MAP, _POINTS_ON_A_HUGE_MAP = 100_000, 12  # Fewer, since each program there is slow.
_FEW_ITEMS, _FEW_DESIGNS = 64, 10**8  # Within either, branch and bound is expected to finish.
_MOST_REJECTIONS = 300  # Answers that fail in the simulation. Each adds a row to every program.
_PROVEN = 1e-8  # A gap this small is the margin for HiGHS's tolerances, and counts as 0.


def can_program(problem: Any) -> bool:
    """Say whether every objective is a sum, in which neighbours count as a gain, if at all."""
    structure = structure_of(problem)
    return structure is not None and all(
        name in structure.sums and sign * structure.sums[name].pair <= 0
        for name, sign in zip(problem.objectives, problem.signs, strict=True)
    )


class IntegerProgram(ArraySearch):
    """Solves a question on a map as integer programs, with a proven gap. A study names it "milp".

    Every objective must be a sum over units or pairs of neighbours. It minimizes one of them under
    limits on the others, with HiGHS. On a small map that gives the whole front, exactly. A large
    program is first reduced to the units that are in doubt, and its front is a sample. There, a
    plan that must be one piece is grown and repaired, and its gap is against plans in any pieces.
    Persistence is left to the simulation. Each answer counts as one evaluation.

    Args:
        points: About how many points of a front to solve for. By default it is 20, or 12 on a map
            of over 100,000 units.
        seconds: About the most time for one point. By default it is 15. A search that reaches it
            says so. It still has its gap, but may not repeat exactly.
        simple_starts: Whether the plans that anyone could make by hand are among the first choices
            of a program that is large or runs out of time, which is the default.

    Raises:
        InputError: If the problem has no map, or an objective that is no such sum.

    Examples:
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape.generate(seed=1, rows=4, columns=4)
        >>> problem = ro.ReserveDesign(
        ...     ro.PredatorPreyModel(), landscape, objectives=["cost", "growth"], budget=3,
        ...     horizon=1,
        ... )
        >>> result = ro.solve(problem, ro.IntegerProgram())
        >>> [solution.objectives["cost"] for solution in result.front], result.gap
        ([1.0, 2.0, 3.0], 0.0)
    """

    @checked
    def __init__(
        self,
        *,
        points: Annotated[Count, Field(ge=2, le=100)] | None = None,
        seconds: Positive = 15.0,
        simple_starts: bool = True,
    ) -> None:
        super().__init__()
        self.points = points
        self.seconds = seconds
        self.simple_starts = simple_starts
        self._answers: list[Bools] = []
        self._rejected: list[Bools] = []
        self.gaps: dict[tuple[float, ...], float] = {}  # By the F of each feasible answer.
        self._has_given_up = False
        self._timeouts = 0  # The programs that reached `seconds`.
        self._dropped = 0  # The answers that failed in the simulation, and were not replaced.
        self._pending: tuple[Bools, float] | None = None

    @property
    def gap(self) -> float | None:
        """The largest share by which an answer may miss the best under its limits, or None."""
        return max(self.gaps.values(), default=None)

    @property
    def finished(self) -> bool:
        return self._front.next_subproblem() is None and not self.found.is_new

    @property
    def converged(self) -> bool:
        return self.finished and not self._has_given_up

    @property
    def expected_evaluations(self) -> int:
        return int(min(max(self._front.planned, self.evaluator.n_eval + 1), self._budget))

    def reasons_to_stop(self) -> Sequence[str]:
        if not self._has_given_up:
            return []
        reasons = []
        if self._dropped:
            other = "annealing" if self.problem.n_obj == 1 else "nsga2"
            reasons.append(
                f"{self._dropped} of its plans failed in the simulation, which an integer program "
                f"cannot foresee, and were not replaced. Name {other} as the algorithm."
            )
        if self._timeouts:
            reasons.append(f"{self._time_note()} Raise seconds.")
        return reasons or ["A program found no plan, and did not prove that there is none."]

    def proof(self) -> Proof | None:
        if has_users_careful_score(self.problem):  # The reported numbers are not the ones proven.
            return None
        if self.gap is None:
            is_infeasible = self.converged and bool(self.found.best.violation.all())
            return Proof(is_infeasible=True) if is_infeasible else None
        is_whole = self._front.is_complete and not self.gap and not self._has_given_up
        return Proof([" ".join(self._claims(self.gap))], gaps=self.gaps, is_whole_front=is_whole)

    def _claims(self, gap: float) -> Iterator[str]:
        """Yield the sentences that tell the user what has been proven."""
        first = self._order[0]
        limits = " for its limits on the other objectives" if len(self._order) > 1 else ""
        best = f"the best possible {self.problem.objectives[first]}{limits}"
        # A gap is a share of the larger of value and bound. This sentence gives one of the best.
        if self.problem.signs[first] > 0:
            gap = gap / (1 - gap) if gap < 1 else np.inf
        if gap == np.inf:
            yield f"It is not proven how near the plans of the integer program are to {best}."
        else:
            percent = Context(prec=2, rounding=ROUND_UP).create_decimal(f"{100 * gap:.12g}")
            proof = f"is proven to be within {percent:f}% of" if gap else "has"
            yield f"Each plan of the integer program {proof} {best}."
        if self._network.connected and self._is_small:
            yield "Contiguity was part of the program, and is exact."
        elif self._network.connected:
            yield "Contiguity was repaired, so the gap is against plans in any number of pieces."
        if self._timeouts and not self._has_given_up:  # Or else it is among the reasons to stop.
            yield self._time_note() + (" Raise seconds to narrow the gap." if gap else "")

    def _time_note(self) -> str:
        return (
            f"{self._timeouts} of the programs reached the time limit of seconds = "
            f"{self.seconds:g}, so the search may not repeat exactly."
        )

    def forecast_seconds(self) -> float:
        """Estimate the run time by solving the ends of the front and one point between them."""
        for _ in self._order:
            started = time.perf_counter()
            self.next()
        if len(self._order) > 1 and self._front.next_subproblem():
            started = time.perf_counter()
            self._solve(Subproblem(0, np.append(np.inf, self._front.found[:, 1:].mean(axis=0))))
        return (time.perf_counter() - started) * self._front.planned

    def state(self) -> State:
        def packed(choices: list[Bools]) -> Array:
            return np.packbits(np.reshape(choices, (-1, self._network.items)).astype(bool), axis=1)

        return {
            "walk": self._front.state(),
            "answers": packed(self._answers),
            "rejected": packed(self._rejected),
            "gaps": [[*F, gap] for F, gap in self.gaps.items()],
            "has_given_up": self._has_given_up,
            "timeouts": self._timeouts,
            "dropped": self._dropped,
            "found": self.found.state(),
        }

    def restore(self, state: State) -> None:
        self._front.restore(state["walk"])
        self._answers, self._rejected = (
            list(np.unpackbits(state[key], axis=1, count=self._network.items).astype(bool))
            for key in ("answers", "rejected")
        )
        self.gaps = {tuple(F): gap for *F, gap in state["gaps"]}
        self._has_given_up = state["has_given_up"]
        self._timeouts = int(state.get("timeouts", 0))  # Version 0.2.0 counted neither.
        self._dropped = int(state.get("dropped", 0))
        self.found.restore(state["found"])

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("milp", problem)
        if not can_program(problem):
            raise InputError(
                "IntegerProgram needs a map, and objectives that are all sums over its units or "
                "their neighbours."
            )
        structure = problem.structure()
        self._network: Network = problem.space.network
        network = self._network
        names = problem.objectives
        sums = [structure.sums[name].times(problem.signs[j]) for j, name in enumerate(names)]
        # The first is minimized, and the others become limits. A price or a sum with pairs is the
        # easier to limit, and the gap is then plainer to read.
        keys = [(bool(sums[j].pair), name == structure.priced) for j, name in enumerate(names)]
        self._order = sorted(range(len(sums)), key=keys.__getitem__)
        self._sums = [sums[j] for j in self._order]
        self._limits = [*structure.limits, *_limits_of(network)]
        self._is_small = network.items <= _FEW_ITEMS or problem.space.count <= _FEW_DESIGNS
        usual = _POINTS if network.items <= _HUGE_MAP else _POINTS_ON_A_HUGE_MAP
        sizes = np.array([_least_and_largest(each) for each in self._sums])
        self._front = EpsilonConstraint(sizes, self.points or usual, completes=self._is_small)

    def _propose(self) -> Array:
        subproblem = self._front.next_subproblem()
        self._pending = None
        if subproblem is None:  # No program had an answer, but a result needs a design to show.
            return np.asarray(self.space.sample(1, self.random_state))
        chosen, bound, timed_out = self._solve(subproblem)
        self._timeouts += timed_out
        if chosen is None:
            self._has_given_up |= bound < np.inf and (self._is_small or not self._answers)
            self._front.record(None)
            return np.empty((0, self.problem.n_var), int)
        point = self._point(chosen)
        gap = reduction.gap_of(float(point[subproblem.objective]), bound)
        if subproblem.objective and (not self._is_small or timed_out or gap > _PROVEN):
            # The optimum of another objective only sets the range of the limits. Unless it is
            # exact, nothing is proven about its first objective, so it is not reported.
            self._answers.append(chosen)
            self._front.record(point)
            return np.empty((0, self.problem.n_var), int)
        self._pending = chosen, gap if gap > _PROVEN else 0.0
        return np.asarray(self.space.design(chosen)[None])

    def _learn(self, batch: Batch) -> None:
        if self._pending is None:
            return
        chosen, gap = self._pending
        if batch.violation[0] > 0 and self._is_small and len(self._rejected) < _MOST_REJECTIONS:
            self._rejected.append(chosen)  # The subproblem is solved again without it.
            return
        self._answers.append(chosen)
        if batch.violation[0] > 0:
            self._has_given_up = True
            self._dropped += 1
        else:
            F = tuple(batch.F[0].tolist())
            self.gaps[F] = min(gap, self.gaps.get(F, np.inf))
        self._front.record(self._point(chosen))

    def _point(self, chosen: Bools) -> Floats:
        return np.array([self._network.total(each, chosen) for each in self._sums])

    def _solve(self, subproblem: Subproblem) -> Answer:
        network = self._network
        ceilings = zip(self._sums, subproblem.limits, strict=True)
        limits = [*self._limits, *((each, most) for each, most in ceilings if most < np.inf)]
        task = Task(self._sums[subproblem.objective], limits)
        if self.space.is_proven_empty:
            return Answer(None, np.inf)
        if not self._is_small:
            return self._solve_large(task)
        answer = reduction.solve_whole(network, task, self._rejected, self.seconds)
        if answer.timed_out:
            rejected = {chosen.tobytes() for chosen in self._rejected}
            known = [x for x in self._known_choices() if x.tobytes() not in rejected]
            return reduction.no_worse_than(known, network, task, answer)
        if answer.chosen is None or len(self._sums) == 1:
            return answer

        # That optimum may be only weakly efficient. A second program finds one that is efficient.
        point = self._point(answer.chosen)
        steps = self._front.steps_at(point)
        scaled = [each.times(1 / step) for each, step in zip(self._sums, steps, strict=True)]
        no_worse = zip(self._sums, point + steps / 4, strict=True)
        together = Task(functools.reduce(Sum.plus, scaled), [*limits, *no_worse])
        better = reduction.solve_whole(network, together, self._rejected, self.seconds)
        if better.chosen is None:
            # The optimum of another objective then proves nothing about the first.
            bound = -np.inf if subproblem.objective else answer.bound
            return Answer(answer.chosen, bound, better.timed_out)
        return Answer(better.chosen, answer.bound, better.timed_out)

    def _solve_large(self, task: Task) -> Answer:
        network = self._network
        answer = reduction.solve_reduced(network, task, self._known_choices(), self.seconds)
        is_open = answer.chosen is None and answer.bound < np.inf
        if not (is_open and network.connected) or self._answers:
            return answer
        start = network.greedy_order(network.prices, seed=network.seeds(network.prices)[-1])
        exact = reduction.solve_near(network, task, network.mask(start), self.seconds)
        return exact._replace(bound=max(answer.bound, exact.bound))

    def _known_choices(self) -> list[Bools]:
        simple = simple_designs(self.problem) if self.simple_starts else ()
        return [*map(self.space.chosen, simple), *self._answers]


def _limits_of(network: Network) -> list[tuple[Sum, float]]:
    one_each = Sum(np.ones(network.items))
    limits = [(one_each.times(-1), -float(network.sizes[0]))]
    if len(network.sizes) == 1:
        limits.append((one_each, network.sizes[0]))
    if network.budget < np.inf:
        limits.append((Sum(network.prices), network.budget))
    return limits


def _least_and_largest(of: Sum) -> tuple[float, float]:
    terms = abs(np.append(of.items, of.pair))
    return (terms[terms > 0].min(), terms.max()) if terms.any() else (1.0, 1.0)
