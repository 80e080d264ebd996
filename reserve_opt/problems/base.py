"""What every design question has in common."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch, first_occurrences, ranks
from reserve_opt.problems.memory import Memory
from reserve_opt.problems.solution import Confirmation, Progress, Solution, no_progress
from reserve_opt.simulate.outcomes import Status
from reserve_opt.spaces import Space, Subsets
from reserve_opt.validation import Parameters, as_floats, choose, keywords_of, settings_of

MAX_FRONT = 100


class DesignProblem(Problem, ABC):
    """A design question. One call to `evaluate` simulates a whole population.

    pymoo minimizes, so `F` holds the negative of an objective that is maximized. A subclass keeps
    each keyword argument under its own name: those are its keys in a study file.
    """

    MODEL: ClassVar[type[Parameters]]
    OBJECTIVES: ClassVar[Mapping[str, Literal["minimize", "maximize"]]]
    HAS_LANDSCAPE: ClassVar[bool] = False

    backend = "cpu"  # A problem that can run on others takes it as an argument.
    # About as many as a few minutes allow. It decides whether to enumerate by default.
    affordable_evaluations = 1_000_000

    def __init__(self, space: Space, objectives: Sequence[str], constraints: Sequence[str]) -> None:
        self.space = space
        self.memory = Memory()
        self.objectives = _checked_objectives(objectives, self.OBJECTIVES)
        self.constraints = tuple(constraints)
        self.directions = tuple(self.OBJECTIVES[name] for name in self.objectives)
        self.signs = np.where(np.array(self.directions) == "minimize", 1.0, -1.0)
        super().__init__(
            n_var=len(space.lower),
            n_obj=len(self.objectives),
            n_ieq_constr=len(self.constraints),
            xl=space.lower,
            xu=space.upper,
            vtype=int if isinstance(space, Subsets) else float,
        )

    @property
    def simulations(self) -> int:
        """How many runs have been made, which excludes repeats."""
        return self.memory.simulations

    def decode(self, X: ArrayLike) -> Any:
        """A design in the ecologist's terms, as a dictionary; a list of them for several rows."""
        designs = [self._describe(x) for x in self._designs(X)]
        return designs[0] if np.ndim(X) == 1 else designs

    def confirm(self, X: ArrayLike, progress: Progress = no_progress) -> Confirmation:
        """Judge designs with the most careful simulation, and return their Pareto front."""
        designs = self._designs(X)
        return self._confirm(designs[first_occurrences(designs)], progress)

    def confirm_in_haste(self, X: Array) -> Confirmation:
        """What a study reports within seconds, when it is told to stop."""
        return self.confirm(X)

    def objectives_without_simulation(self, X: Array) -> Floats | None:
        """`F` of valid designs, where only the constraints need the simulator."""
        return None

    def cautions(self) -> Iterator[str]:
        """What is doubtful in the inputs, though not impossible."""
        yield from ()

    def confirmation_seconds(self) -> float:
        """A rough forecast of the time that confirming a front takes."""
        return 1.0 if self.n_obj == 1 else 5.0

    def new_archive(self) -> Archive:
        """An archive that keeps, from a search, the designs that are worth confirming."""
        return Archive(capacity=MAX_FRONT)

    @abstractmethod
    def _score(self, X: Array) -> Batch:
        """The objectives and constraints of valid designs."""

    @abstractmethod
    def _describe(self, x: Array) -> dict[str, Any]:
        """One design as plain data."""

    def _confirm(self, X: Array, progress: Progress) -> Confirmation:
        """`confirm`, for valid and distinct designs. This one trusts `_score`."""
        batch = self._score(X)
        values = dict(zip(self.objectives, (batch.F * self.signs).T, strict=True))
        feasible = batch.violation == 0
        margins = -batch.G.max(axis=1) if self.constraints else np.ones(len(X))
        status = np.where(feasible, Status.PERSISTS, Status.EXTINCT)
        solutions = self._solutions(X, values, status, margins)
        front = self._front_of(list(itertools.compress(solutions, feasible)))
        return Confirmation(front, None if front else solutions[margins.argmax()])

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        batch = self._score(self._designs(X))
        out["F"] = batch.F
        out["G"] = batch.G

    def _designs(self, X: ArrayLike) -> Array:
        if X is None:
            raise InputError(
                "X is None, which is pymoo's result when it finds no feasible design. Pass "
                "return_least_infeasible=True to minimize to see the nearest miss."
            )
        rows = np.atleast_2d(as_floats("X", X))
        if rows.shape[1:] != (self.n_var,):
            raise InputError(f"X must have {self.n_var} values a design, not shape {np.shape(X)}.")
        if np.isnan(rows).any():
            raise InputError("X holds NaN: every variable must be a number between xl and xu.")
        return self.space.repair(rows)

    def _minimized(self, values: Mapping[str, Floats]) -> Floats:
        return np.array([values[name] for name in self.objectives]).T * self.signs

    def _solutions(
        self,
        X: Array,
        values: Mapping[str, Floats],
        status: Array,
        margins: Floats,
        errors: Mapping[str, Floats] = MappingProxyType({}),
    ) -> list[Solution]:
        return [
            Solution(
                objectives={name: float(values[name][i]) for name in self.objectives},
                design=self._describe(x),
                status=str(status[i]),
                margin=float(margins[i]),
                measures={n: float(v[i]) for n, v in values.items() if n not in self.objectives},
                numerical_error={name: float(error[i]) for name, error in errors.items()},
            )
            for i, x in enumerate(X)
        ]

    def _front_of(self, solutions: Sequence[Solution]) -> tuple[Solution, ...]:
        """The solutions that no other dominates, in rising order of their objectives."""
        values = np.reshape([list(s.objectives.values()) for s in solutions], (-1, self.n_obj))
        leading = ranks(values * self.signs) == 0
        return tuple(solutions[i] for i in np.lexsort(values.T[::-1]) if leading[i])

    def _inputs(self) -> list[Any]:
        return [self.model, self.landscape] if self.HAS_LANDSCAPE else [self.model]

    def __setattr__(self, name: str, value: Any) -> None:
        settled = {"model", "landscape", "ensemble", *keywords_of(type(self).__init__).model_fields}
        if name in settled and name in vars(self):
            raise AttributeError(f"{name} cannot be changed: make a new {self.name()} instead.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        settings = (f"{key}={value!r}" for key, value in settings_of(self).items())
        return f"{self.name()}({', '.join([*map(repr, self._inputs()), *settings])})"

    __str__ = __repr__


def _checked_objectives(names: Sequence[str], known: Mapping[str, str]) -> tuple[str, ...]:
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"objectives = {list(names)} is not allowed: name at least one, and each only once. "
            f"Choose from: {', '.join(known)}."
        )
    return tuple(choose("objectives", name, known) for name in names)
