"""What a design question is: the hooks that it brings, and what it gets in return."""

import contextlib
import inspect
import json
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import Simulator
from reserve_opt.backends.verdicts import Status
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch, first_occurrences, ranks, spread_out
from reserve_opt.problems import hooks, overrides
from reserve_opt.problems.inputs import Inputs, Table, template_of
from reserve_opt.problems.memory import Memory, Simulation
from reserve_opt.problems.solution import (
    Confirmation,
    Progress,
    Solution,
    design_columns,
    no_progress,
)
from reserve_opt.spaces.base import Space
from reserve_opt.validation import Parameters, as_floats, choose, schema_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reserve_opt.problems.siting import Siting
    from reserve_opt.problems.structure import Structure

MAX_FRONT = 100
RUNNER_UP_FRONTS = 10

_FIRST_GUESS_SECONDS = 0.05
_DIRECTIONS = ("minimize", "maximize")


class DesignProblem(Problem):
    """The base of every design question, ours and yours.

    A subclass gives a space, its objectives and the method `score`. It is then a pymoo problem and
    an Optuna objective, and `solve` searches and confirms it. With an entry point in the group
    `reserve_opt.kinds`, study files can name it too. All its other hooks are optional.

    In a study file, the first arguments of the subclass's `__init__` are the `TABLES`, and the
    rest are the keys of `[problem]`, checked against their annotations. An argument that is kept
    under its own name cannot be changed afterwards.

    Args:
        space: The `Box`, `Shapes` or `Subsets` to search. By default it is `SPACE`.
        objectives: The names to optimize. By default they are all of `OBJECTIVES`.
        constraints: The names of the constraints. By default they are `CONSTRAINTS`.

    Attributes:
        OBJECTIVES: Each objective's name, with "minimize" or "maximize".
        SPACE: The space, if it is the same for every instance.
        CONSTRAINTS: The names of the constraints. By default there are none.
        TABLES: The question's own tables in a study file: for each name, a class whose arguments
            are the table's keys. A key that is annotated `Path` names a file beside the study,
            which is saved with the results.
        TEMPLATE: The study file that `reserve-opt init` writes. By default it lists the keys.
        LABELS: For any objective, the text of its axis in plots.
        REMEMBERS_SCORES: Whether each design is scored only once, which is the default. Scores
            are then also saved in checkpoints, and spread over the workers of a run.
        signs: For each objective, 1 if it is minimized and −1 if it is maximized. pymoo always
            minimizes, so its `F` is the values times these.

    Raises:
        InputError: If the space, the objectives or `score` is missing. Later, if a hook returns
            a wrong shape or a NaN.

    Examples:
        >>> import reserve_opt as ro
        >>> class Paddock(ro.DesignProblem):
        ...     SPACE = ro.Box([1, 1], [50, 50], integer=True, names=["width", "length"])
        ...     OBJECTIVES = {"area": "maximize"}
        ...     CONSTRAINTS = ["fence"]
        ...
        ...     def score(self, X):
        ...         return {"area": X.prod(axis=1)}, {"fence": 2 * X.sum(axis=1) - 100}
        >>> ro.solve(Paddock(), ro.Exhaustive()).front[0].design
        {'width': 25, 'length': 25}
    """

    OBJECTIVES: ClassVar[Mapping[str, Literal["minimize", "maximize"]]] = MappingProxyType({})
    SPACE: ClassVar[Space | None] = None
    CONSTRAINTS: ClassVar[Sequence[str]] = ()
    TABLES: ClassVar[Mapping[str, type]] = MappingProxyType({})
    TEMPLATE: ClassVar[str | None] = None
    LABELS: ClassVar[Mapping[str, str]] = MappingProxyType({})
    REMEMBERS_SCORES: ClassVar[bool] = True

    # The rest of these are for our own questions.
    SIMULATOR: Simulator | None = None
    OTHER_SIMULATORS: ClassVar[Sequence[Simulator]] = ()  # An instance may take one in its place.
    SEARCH_NOTE: ClassVar[str] = ""  # What a comparison says of the search's values.
    backend = "cpu"  # A question that can run on others takes it as an argument.
    is_noisy = False  # If so, a comparison goes by confirmed values, so that luck wins nothing.
    affordable_evaluations = 1_000_000  # A space with at most this many designs is enumerated.

    def __init__(
        self,
        space: Space | None = None,
        objectives: Sequence[str] | None = None,
        constraints: Sequence[str] | None = None,
    ) -> None:
        own = dict(vars(self))
        space = space or self.SPACE
        if not isinstance(space, Space):
            raise InputError(
                f"The space of {type(self).__name__} is {space!r}. Set SPACE to a Box, Shapes or "
                "Subsets, or pass one to DesignProblem.__init__."
            )
        if not self._overrides("score") and not self._overrides("_score"):
            raise InputError(
                f"{type(self).__name__} cannot judge designs: give it a method score(X)."
            )
        self.space = space
        self.objectives = self._checked_objectives(objectives)
        self.constraints = self._checked_constraints(constraints)
        self.directions = tuple(self.OBJECTIVES[name] for name in self.objectives)
        self.signs = np.where(np.array(self.directions) == "minimize", 1.0, -1.0)
        super().__init__(
            n_var=len(space.lower),
            n_obj=len(self.objectives),
            n_ieq_constr=len(self.constraints),
            xl=space.lower,
            xu=space.upper,
            vtype=space.VARIABLE_TYPE,
        )
        width = self.n_obj + self.n_ieq_constr
        self._scoring = Simulation(
            "score", self._score_rows, width, _FIRST_GUESS_SECONDS, "cpu", is_timed=True
        )
        self.memory = Memory()
        if not self._overrides("_score"):
            self._check_attributes(own)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "MODEL" in vars(cls) and "TABLES" not in vars(cls):  # As version 0.1.0 spelt it.
            cls.TABLES = {**cls.TABLES, "model": vars(cls)["MODEL"]}
        if inspect.isfunction(vars(cls).get("table_row")):
            raise InputError(
                f"{cls.__name__}.table_row must be a @classmethod, since a stored result is shown "
                "without its inputs."
            )

    # ---- The hooks that judge designs.

    def score(self, X: Array) -> hooks.Scores:
        """Judge a batch of designs. This is the one hook that every question must have.

        A design's scores must not depend on the other rows, or on earlier calls.

        Args:
            X: Valid designs of the space, of shape (designs, variables).

        Returns:
            The objectives, in their natural signs. If the question has constraints, a pair: the
            objectives, and then the constraints, which hold at 0 and below. Each is a dictionary
            with an array of shape (designs,) for each name, or one array with a column for each.
            Other values in the first dictionary are reported as `measures`.
        """
        if not self._overrides("_score"):
            raise NotImplementedError
        batch = self._score(X)
        return (batch.F * self.signs, batch.G) if self.constraints else batch.F * self.signs

    def score_carefully(self, X: Array) -> hooks.Scores:
        """Judge the best designs of a search again, for the numbers that are reported.

        Override it if `score` takes short cuts. A design that breaks a constraint here is dropped,
        so let `score` keep a small margin. By default it is `score`. On a built-in question it
        gives the confirmed numbers, and a subclass that overrides only `score` has its change
        applied to those.

        Args:
            X: Up to a few hundred valid designs, of shape (designs, variables).

        Returns:
            What `score` returns. A value named like another plus "_error" is reported as that
            one's numerical error.
        """
        return self.score(X)

    def score_without_simulation(self, X: Array) -> hooks.Columns | None:
        """Give the objectives at once, where only the constraints take time to compute.

        Annealing then skips designs that it would reject anyway, and `ThresholdSearch` can be the
        default. It is not used where a subclass overrides `score` and only inherits this.

        Args:
            X: Valid designs, of shape (designs, variables).

        Returns:
            The objectives as `score` gives them, or by default None.
        """
        return None

    # ---- The hooks that show a question to people.

    def describe(self, x: Array) -> Mapping[str, Any]:
        """Put one design into the question's own words, for its `Solution` and its tables.

        Args:
            x: One valid design, of shape (variables,).

        Returns:
            A dictionary of numbers, text, lists and arrays. By default it holds the names of the
            space's variables. A list of real numbers goes to profiles.csv, and not to front.csv.
        """
        return self.space.describe(x)

    def cautions(self) -> Iterable[str]:
        """Say what is doubtful in the inputs, though not impossible.

        Returns:
            Whole sentences. `check` prints them, and they are among a result's warnings.
        """
        return ()

    def describe_inputs(self) -> Mapping[str, str]:
        """Say what `reserve-opt check` should print about the inputs.

        Returns:
            A line for each heading. By default it shows each table that is kept under its name.
        """
        kept = {name: getattr(self, name) for name in self.TABLES if name in vars(self)}
        return {name.capitalize(): str(value) for name, value in kept.items()}

    @classmethod
    def table_row(cls, solution: Solution) -> Mapping[str, Any]:
        """Choose what the table in the terminal shows of a solution. The files hold all of it.

        Args:
            solution: One design of the front.

        Returns:
            A number or a text for each column. By default they are the objectives and the design.
        """
        return {**solution.objectives, **design_columns(solution)}

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        """Draw the question's own figures, for the results folder and for MLflow.

        Args:
            found: The front, or the nearest miss.

        Returns:
            Matplotlib figures by name. Each is saved as NAME.png, with the study's name before its
            title. For one objective, "designs" is shown on the run's first page in MLflow.
        """
        return {}

    def write_files(self, folder: Path, found: Confirmation) -> None:
        """Write the question's own files, for the results folder and for MLflow.

        Args:
            folder: An empty folder to write them in.
            found: The front, or the nearest miss.
        """

    def assess_plan(self, path: Path, progress: Progress = no_progress) -> Confirmation:
        """Judge a plan that was made elsewhere, for `reserve-opt evaluate`.

        Args:
            path: The plan's file, in whatever form the question reads.
            progress: A function to pass on to `confirm`.

        Returns:
            What `confirm` gives for that one design.

        Raises:
            InputError: By default, since a question reads no plans.
        """
        raise InputError(
            f"{path} cannot be evaluated, because {type(self).__name__} reads no plans. Name a "
            "study of another kind, or judge the design in Python with problem.confirm."
        )

    # ---- What every question gets.

    @property
    def simulations(self) -> int:
        """How many designs have been simulated. A repeat is remembered, and does not count."""
        return self.memory.simulations

    def decode(self, X: ArrayLike) -> Any:
        """Turn variables, such as pymoo's `result.X`, into designs in the question's own words.

        Args:
            X: One design, or one in each row. Each is first made valid, as in a search.

        Returns:
            A dictionary for one design, and a list of them for rows.

        Raises:
            InputError: If `X` is None, holds NaN or has a wrong shape.
        """
        designs = [self._describe(x) for x in self._designs(X)]
        return designs[0] if np.ndim(X) == 1 else designs

    def confirm(self, X: ArrayLike, progress: Progress = no_progress) -> Confirmation:
        """Judge designs with the most careful simulation. Its numbers are the ones to publish.

        Args:
            X: One design, or one in each row.
            progress: A function that is told a phase, the work done in it, and its total.

        Returns:
            The Pareto front of those that are feasible, or else the nearest miss.

        Raises:
            InputError: If `X` is None, holds NaN or has a wrong shape.
        """
        designs = self._designs(X)
        return self._confirm(designs[first_occurrences(designs)], progress)

    # ---- What studies and algorithms ask. Our own questions override some of these.

    @classmethod
    def study_keys(cls) -> type[Parameters]:
        """The schema of `[problem]`."""
        if cls.__init__ is DesignProblem.__init__:
            return _OnlyObjectives
        return schema_of(cls.__init__, skip=1 + len(cls.TABLES))

    @classmethod
    def read_tables(cls, tables: Table, folder: Path) -> Inputs:
        """The first arguments of `__init__`, from the tables of a study file in `folder`."""
        inputs = Inputs()
        for name, kind in cls.TABLES.items():
            inputs.read_table(name, kind, tables.get(name, {}), folder)
        return inputs

    @classmethod
    def study_template(cls, kind: str) -> str:
        """A subclass inherits its parent's `TEMPLATE`, so the kind in it is replaced."""
        if cls.TEMPLATE is None:
            schemas = {name: schema_of(table) for name, table in cls.TABLES.items()}
            return template_of(kind, {"problem": cls.study_keys(), **schemas})
        line = f"kind = {json.dumps(kind, ensure_ascii=False)}"
        return re.sub(r'(?m)^kind = "[^"]*"', lambda _: line, cls.TEMPLATE, count=1)

    def objectives_without_simulation(self, X: Array) -> Floats | None:
        """pymoo's `F` of valid designs, where only the constraints need the simulator."""
        if overrides.replaced_score(type(self), "score_without_simulation"):
            return None
        values = self.score_without_simulation(X)
        if values is None:
            return None
        hook = f"{type(self).__name__}.score_without_simulation"
        return hooks.checked_columns(hook, values, self.objectives, len(X)) * self.signs

    def checked_cautions(self) -> tuple[str, ...]:
        return hooks.checked_sentences(f"{type(self).__name__}.cautions", self.cautions())

    def early_cautions(self) -> Iterable[str]:
        """Those that could make a whole search a waste of time."""
        return ()

    def checked_assessment(self, path: Path, progress: Progress, **keys: Any) -> Confirmation:
        found = self.assess_plan(path, progress, **keys)
        if not isinstance(found, Confirmation) or len(found.shown) != 1:
            raise InputError(
                f"{type(self).__name__}.assess_plan returned {reprlib.repr(found)}. It must return "
                "what self.confirm gives for one design."
            )
        return found

    def check_initialized(self) -> None:
        if "_scoring" not in vars(self):
            raise InputError(f"{type(self).__name__}.__init__ must call super().__init__().")

    def structure(self) -> "Structure | None":
        """What the searches for large networks need to know, if the space is a network."""
        return None

    def siting(self) -> "Siting | None":
        """What the searches for sites need to know, if the space is one of `Allocations`."""
        return None

    def with_seed(self, seed: int) -> Self:
        """The problem that a search from this seed works on. A copy must share the `memory`."""
        return self

    def for_ranking(self) -> Self:
        """The problem whose `confirm` only ranks searches, and so may skip its numerical errors."""
        return self

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        """What anyone could choose by hand, by the names of the rules. `budget` may lower ours."""
        return {}

    def count_probes(self, count: int) -> None:
        """A search made this many simulations that are no designs. A study counts them too."""

    def beside_simple_designs(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        """Add the best `rule_of_thumb`. If the search started from it, it may join the front."""
        return found

    def confirm_in_haste(self, X: Array) -> Confirmation:
        """What a study reports within seconds, when it is told to stop."""
        return self.confirm(X)

    def confirmation_seconds(self) -> float:
        """A rough forecast of the time that confirming a front takes."""
        return 1.0 if self.n_obj == 1 else 5.0

    def new_archive(self) -> Archive:
        """An archive that keeps, from a search, the designs that are worth confirming."""
        if self._overrides("score_carefully"):  # It may rank them otherwise, or reject a leader.
            return Archive(depth=RUNNER_UP_FRONTS, misses=RUNNER_UP_FRONTS, capacity=MAX_FRONT)
        return Archive(capacity=MAX_FRONT)

    # ---- Questions written for version 0.1.0 override the next three, and call `_minimized`.

    def _score(self, X: Array) -> Batch:
        """pymoo's objectives and constraints of valid designs."""
        if not self.REMEMBERS_SCORES:
            return Batch(X, *self._checked_score(X))
        rows = self.memory.look_up(self._scoring, X).copy()
        return Batch(X, rows[:, : self.n_obj], rows[:, self.n_obj :])

    def _describe(self, x: Array) -> dict[str, Any]:
        return hooks.checked_design(f"{type(self).__name__}.describe", self.describe(x.copy()))

    def _confirm(self, X: Array, progress: Progress) -> Confirmation:
        """`confirm`, for valid and distinct designs."""
        progress("Confirming", 0, len(X))
        solutions = self._careful_solutions(X)
        front = self._front_of([solution for solution in solutions if solution.margin >= 0])
        notes: tuple[str, ...] = ()
        if len(front) >= MAX_FRONT:
            notes = (f"The front is a sample of at most {MAX_FRONT} evenly spread designs.",)
            F = np.array([list(solution.objectives.values()) for solution in front]) * self.signs
            front = tuple(front[row] for row in spread_out(F, MAX_FRONT))
        doubts = (*self._doubts_of_inherited_care(X), *self.checked_cautions())
        if front:
            return Confirmation(front, notes=notes, warnings=doubts)
        miss = max(solutions, key=lambda solution: solution.margin)
        if self._overrides("score_carefully") and (self._score(X).violation == 0).any():
            doubt = (
                f"Every contender that passed {type(self).__name__}.score failed score_carefully, "
                "and the other designs were not tried. Let score keep a wider margin."
            )
            return Confirmation((), miss, warnings=(doubt, *doubts), conclusive=False)
        return Confirmation((), miss, warnings=doubts)

    def _minimized(self, values: Mapping[str, Floats]) -> Floats:
        return np.array([values[name] for name in self.objectives]).T * self.signs

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        batch = self._score(self._designs(X))
        out["F"] = batch.F
        if self.constraints:
            out["G"] = batch.G

    def _checked_score(self, X: Array) -> tuple[Floats, Floats]:
        hook = f"{type(self).__name__}.score"
        values, G = hooks.split_scores(hook, self.score(X), self.constraints, len(X))
        return hooks.checked_columns(hook, values, self.objectives, len(X)) * self.signs, G

    def _score_rows(self, X: Array) -> Floats:
        rows = np.hstack(self._checked_score(X.copy()))
        if len(X) and not self.memory.simulations:  # A slip here should not wait for the search.
            self._describe(X[0])
            self.checked_cautions()
        return rows

    def _careful_solutions(self, X: Array) -> list[Solution]:
        if self._overrides("score") or self._overrides("score_carefully"):
            name = "score_carefully" if self._overrides("score_carefully") else "score"
            hook = f"{type(self).__name__}.{name}"
            scores = self.score_carefully(X.copy())
            given, G = hooks.split_scores(hook, scores, self.constraints, len(X))
            values = hooks.named_values(hook, given, self.objectives, len(X))
            verdicts = ("feasible", "infeasible")
        else:  # It was written for version 0.1.0, where a NaN makes a design infeasible.
            batch = self._score(X)
            values = dict(zip(self.objectives, (batch.F * self.signs).T, strict=True))
            G = np.where(np.isinf(batch.violation)[:, None], np.inf, batch.G)
            G = G if self.constraints else np.where(batch.violation > 0, np.inf, -1.0)[:, None]
            verdicts = (Status.PERSISTS, Status.EXTINCT)
        margins = 0.0 - G.max(axis=1) if G.shape[1] else np.ones(len(X))
        estimated = [name for name in values if f"{name}_error" in values]
        errors = {
            name: values.pop(f"{name}_error")
            for name in estimated
            if f"{name}_error" not in self.objectives
        }
        return self._solutions(X, values, np.where(margins >= 0, *verdicts), margins, errors)

    def _doubts_of_inherited_care(self, X: Array) -> Iterator[str]:
        """A user's `score_carefully` knows nothing of what a later subclass does in `score`."""
        careful = overrides.users_hook(type(self), "score_carefully")
        if not careful or not (older := overrides.replaced_score(type(self), "score_carefully")):
            return
        scores = vars(older)["score"](self, X.copy())
        values = scores[0] if isinstance(scores, tuple) else scores
        with contextlib.suppress(InputError):  # It may lack an objective of the subclass.
            F = hooks.checked_columns("score", values, self.objectives, len(X)) * self.signs
            if np.array_equal(F, self._score(X).F):
                return
        yield (
            f"{overrides.users_hook(type(self), 'score')} changes an objective, and the reported "
            f"numbers lack that change: they come from {careful}. Override that too."
        )

    def _own_design(self, x: Array) -> dict[str, Any]:
        """The design as confirmation needs it. Our own questions keep to their own words there."""
        return self._describe(x)

    def _designs(self, X: ArrayLike) -> Array:
        if X is None:
            raise InputError(
                "X is None, which is pymoo's result when it finds no feasible design. Pass "
                "return_least_infeasible=True to minimize to see the nearest miss."
            )
        rows = np.atleast_2d(as_floats("X", X))
        if rows.shape[1:] != (self.n_var,):
            raise InputError(f"X must have {self.n_var} values a design, not shape {np.shape(X)}.")
        if np.count_nonzero(np.isnan(rows)):
            raise InputError("X holds NaN: every variable must be a number between xl and xu.")
        return self.space.repair(rows)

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
                design=self._own_design(x),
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

    def _checked_objectives(self, names: Sequence[str] | None) -> tuple[str, ...]:
        known = self.OBJECTIVES
        if not isinstance(known, Mapping) or not known or set(known.values()) - set(_DIRECTIONS):
            raise InputError(
                f"{type(self).__name__}.OBJECTIVES = {known!r} is not allowed: it must map each "
                'name to "minimize" or "maximize".'
            )
        if not self._overrides("_score"):
            hooks.check_names(f"{type(self).__name__}.OBJECTIVES holds", known)
        if names is None:
            return tuple(known)
        if isinstance(names, str) or not names or len(set(names)) < len(names):
            raise InputError(
                f"objectives = {names!r} is not allowed: list at least one, and each only once. "
                f"Choose from: {', '.join(known)}."
            )
        return tuple(choose("objectives", name, known) for name in names)

    def _checked_constraints(self, names: Sequence[str] | None) -> tuple[str, ...]:
        names = self.CONSTRAINTS if names is None else names
        if isinstance(names, str) or len(set(names)) < len(names):
            raise InputError(
                f"The constraints of {type(self).__name__} are {names!r}: list their names, each "
                "once."
            )
        return tuple(names)

    def _check_attributes(self, own: Mapping[str, Any]) -> None:
        """`own` is what the subclass had set before pymoo and this class set theirs."""
        passed_on = ("space", "objectives", "constraints")
        for name, value in own.items():
            if name not in passed_on and vars(self)[name] is not value:
                raise InputError(
                    f"{type(self).__name__} sets self.{name}, which DesignProblem and pymoo need "
                    "for themselves. Give it another name."
                )

    @classmethod
    def _overrides(cls, hook: str) -> bool:
        return getattr(cls, hook) is not getattr(DesignProblem, hook)

    def __setattr__(self, name: str, value: Any) -> None:
        # What is remembered would be wrong for other arguments.
        is_settled = "memory" in vars(self) and name in vars(self)
        if is_settled and (name in self.TABLES or name in self.study_keys().model_fields):
            raise AttributeError(
                f"{name} cannot be changed: make a new {type(self).__name__} instead."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kept = vars(self)
        tables = [repr(kept[name]) for name in self.TABLES if name in kept]
        keys = [f"{key}={kept[key]!r}" for key in self.study_keys().model_fields if key in kept]
        return f"{type(self).__name__}({', '.join([*tables, *keys])})"

    __str__ = __repr__


class _OnlyObjectives(Parameters):
    """The keys of a question that has no `__init__` of its own."""

    objectives: tuple[str, ...] | None = None
