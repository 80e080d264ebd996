"""`DesignProblem`, the base of every design question: the hooks that it has, and their defaults.

It is a pymoo `Problem`, whose `evaluate` calls the hook `score`. `hooks.py` checks what the hooks
return, and `protocols.py` lists what a question may offer to one search in particular.
"""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.pareto import first_occurrences
from reserve_opt.problems import confirmation, hooks, legacy
from reserve_opt.problems.memory import Memory, Simulation
from reserve_opt.problems.solution import (
    Confirmation,
    Progress,
    Solution,
    design_columns,
    no_progress,
)
from reserve_opt.spaces.base import Space
from reserve_opt.validation import Parameters, schema_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The time of one `score` until it has been measured. A slow guess keeps the first batch short.
_FIRST_GUESS_SECONDS = 0.05


class DesignProblem(legacy.LegacyHooks):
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

    backend = "cpu"  # A question that can run on others takes it as an argument.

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
        question = type(self)
        if question.score is DesignProblem.score and not legacy.is_legacy(self):
            raise InputError(
                f"{question.__name__} cannot judge designs: give it a method score(X)."
            )
        self.space = space
        self.objectives = hooks.checked_objectives(question, objectives)
        self.constraints = _checked_constraints(question, constraints)
        self.directions = tuple(self.OBJECTIVES[name] for name in self.objectives)
        self.signs = hooks.signs_of(self.directions)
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
        if not legacy.is_legacy(self):
            hooks.check_names(f"{question.__name__}.OBJECTIVES holds", self.OBJECTIVES)
            _check_attributes(self, own)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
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
        return legacy.scores_of(self, X)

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

    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        """Choose the front among the best designs of a search, and give it its reported numbers.

        By default it calls `score_carefully` once, and keeps the feasible designs that no other
        dominates. Override it to confirm in stages, such as on ever finer grids, or to add notes.
        The built-in questions do. `confirm` calls it, and adds the `cautions` to its warnings.

        Args:
            X: Valid and distinct designs, of shape (designs, variables).
            progress: A function to tell a phase, the work done in it, and its total or None.

        Returns:
            The front, in rising order of the objectives, or else the nearest miss.
        """
        progress("Confirming", 0, len(X))
        return confirmation.confirmation_of(self, X, confirmation.careful_solutions(self, X))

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
        designs = [hooks.design_of(self, x) for x in hooks.valid_designs(self, X)]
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
        designs = hooks.valid_designs(self, X)
        found = self._confirm(designs[first_occurrences(designs)], progress)
        return confirmation.with_cautions(self, found)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        batch = hooks.search_scores(self, hooks.valid_designs(self, X))
        out["F"] = batch.F
        if self.constraints:
            out["G"] = batch.G

    def _score_rows(self, X: Array) -> Floats:
        """Return `F` and `G` side by side, as the memory keeps them."""
        rows = np.hstack(hooks.checked_score(self, X.copy()))
        if len(X) and not self.memory.simulations:
            # Call these hooks once now, so that a mistake in them shows before a long search.
            hooks.design_of(self, X[0])
            hooks.cautions_of(self)
        return rows

    def __setattr__(self, name: str, value: Any) -> None:
        # The remembered scores would be wrong for other arguments.
        is_initialized = "memory" in vars(self) and name in vars(self)
        if is_initialized and (name in self.TABLES or name in study_keys(type(self)).model_fields):
            raise AttributeError(
                f"{name} cannot be changed: make a new {type(self).__name__} instead."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kept = vars(self)
        tables = [repr(kept[name]) for name in self.TABLES if name in kept]
        keys = [f"{k}={kept[k]!r}" for k in study_keys(type(self)).model_fields if k in kept]
        return f"{type(self).__name__}({', '.join([*tables, *keys])})"

    __str__ = __repr__


class _OnlyObjectives(Parameters):
    """The keys of a question that has no `__init__` of its own."""

    objectives: tuple[str, ...] | None = None


def study_keys(question: type[DesignProblem]) -> type[Parameters]:
    """Return the schema of [problem]: the arguments of `__init__` that follow the `TABLES`."""
    if question.__init__ is DesignProblem.__init__:
        return _OnlyObjectives
    return schema_of(question.__init__, skip=1 + len(question.TABLES))


def check_initialized(problem: DesignProblem) -> None:
    if "_scoring" not in vars(problem):
        raise InputError(f"{type(problem).__name__}.__init__ must call super().__init__().")


def _checked_constraints(
    question: type[DesignProblem], names: Sequence[str] | None
) -> tuple[str, ...]:
    names = question.CONSTRAINTS if names is None else names
    if isinstance(names, str) or len(set(names)) < len(names):
        raise InputError(
            f"The constraints of {question.__name__} are {names!r}: list their names, each once."
        )
    return tuple(names)


def _check_attributes(problem: DesignProblem, own: Mapping[str, Any]) -> None:
    """Refuse a subclass whose `own` attributes were overwritten by pymoo's or by this class's."""
    passed_on = ("space", "objectives", "constraints")
    for name, value in own.items():
        if name not in passed_on and vars(problem)[name] is not value:
            raise InputError(
                f"{type(problem).__name__} sets self.{name}, which DesignProblem and pymoo need "
                "for themselves. Give it another name."
            )
