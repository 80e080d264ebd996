"""A design problem as Optuna sees it: named parameters, natural signs, and constraints."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from optuna import Study, Trial, samplers
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.storages import InMemoryStorage
from optuna.trial import BaseTrial, FrozenTrial, TrialState
from pymoo.core.problem import Problem

from reserve_opt.algorithms.exhaustive import MAX_DESIGNS
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.optuna.annealing_sampler import REAL_VALUES, AnnealingSampler
from reserve_opt.optuna.exhaustive_sampler import ExhaustiveSampler
from reserve_opt.problems.any_problem import batch_of, constraints_of, directions_of, signs_of
from reserve_opt.problems.base import DesignProblem
from reserve_opt.spaces.base import Encoding, Parameter
from reserve_opt.spaces.box import space_of
from reserve_opt.validation import Count, checked, require_type

_NUMBER = "design_number"
_ENUMERATING = (ExhaustiveSampler, samplers.BruteForceSampler)
# These choose the same trials, whatever values the infeasible ones are given.
_BLIND_TO_INFEASIBLE_VALUES = (
    *_ENUMERATING,
    AnnealingSampler,
    samplers.GridSampler,
    samplers.NSGAIISampler,
    samplers.NSGAIIISampler,
    samplers.QMCSampler,
    samplers.RandomSampler,
    samplers.TPESampler,
)
# These only rank the violations, and fit no model to them.
_ONLY_RANKING = (*_BLIND_TO_INFEASIBLE_VALUES, samplers.CmaEsSampler)


class Objective:
    """The function for `study.optimize`. It also has the methods of an OptunaHub problem."""

    def __init__(self, problem: Problem, worst_if_infeasible: bool | None = None) -> None:
        require_type("problem", problem, Problem)
        self.problem = problem
        self._is_worst_if_infeasible = worst_if_infeasible
        self._space = space_of(problem)
        ways = directions_of(problem)
        self.objectives = list(ways)
        self.directions: list[Any] = list(ways.values())
        self._signs = signs_of(ways)
        self._encoding = self._space.encoding()
        self.search_space = {p.name: _distribution(p) for p in self._encoding.parameters}

    def __call__(self, trial: BaseTrial) -> float | tuple[float, ...]:
        if isinstance(trial, Trial):  # A fixed or a frozen trial has no study.
            self.adopt(trial.study)
        X = self.variables([self.suggest(trial)])
        (F,), (G,) = _scores_of(self.problem, X)
        values = self.annotate(trial, X[0], F, G)
        return values[0] if len(values) == 1 else tuple(values)

    def evaluate(self, params: Mapping[str, float]) -> list[float]:
        return (_scores_of(self.problem, self.variables([params]))[0][0] * self._signs).tolist()

    def evaluate_constraints(self, params: Mapping[str, float]) -> list[float]:
        """Return the constraints, feasible at ≤ 0. This does not repeat `evaluate`'s simulation."""
        return _scores_of(self.problem, self.variables([params]))[1][0].tolist()

    def variables(self, params: Mapping[str, float] | Sequence[Mapping[str, float]]) -> Array:
        """Return the `X` of one trial's parameters or of several, for `decode` and `confirm`."""
        if isinstance(params, Mapping):
            return self.variables([params])[0]
        encoding = self._numbering() if params and _NUMBER in params[0] else self._encoding
        names = [parameter.name for parameter in encoding.parameters]
        if missing := [name for name in names if any(name not in row for row in params)]:
            raise InputError(f"The parameters lack {', '.join(missing)}: give all of {names}.")
        values = [[row[name] for name in names] for row in params]
        return encoding.designs(np.reshape(values, (len(params), len(names))))

    def adopt(self, study: Study) -> None:
        """Check a study's directions, and note in it what its values are."""
        if (given := [way.name.lower() for way in study.directions]) != self.directions:
            raise InputError(
                f"The study's directions are {given}, but {self.objectives} need "
                f"{self.directions}: create it with directions=roo.directions(problem)."
            )
        if "objectives" not in study.user_attrs:
            study.set_user_attr("objectives", self.objectives)

    def suggest(self, trial: BaseTrial) -> dict[str, float]:
        return {p.name: _suggest(trial, p) for p in self._encoding_for(trial).parameters}

    def annotate(self, trial: BaseTrial, x: Array, F: Floats, G: Floats) -> list[float]:
        """Give a trial its constraints and design, and return its values."""
        values: list[float] = (F * self._signs).tolist()
        constraints = np.where(np.isnan(G), np.inf, G).tolist()
        is_broken = max(constraints, default=0) > 0
        is_worst = is_broken and self._gets_worst_values(trial)
        if not isinstance(trial, FrozenTrial):  # That is a record, and stays as it is.
            for name, value in zip(constraints_of(self.problem), constraints, strict=True):
                trial.set_constraint(name, value)
            if isinstance(self.problem, DesignProblem) and not self._space.has_long_designs:
                trial.set_user_attr("design", self.problem.decode(x))
            if is_worst:
                trial.set_user_attr(REAL_VALUES, values)
        # The dashboard's Pareto plot loses its scales if all the marked trials are infinite.
        if is_broken and not (is_worst and len(values) > 1):
            _mark_for_the_dashboard(trial, constraints)
        return [math.inf * sign for sign in self._signs.tolist()] if is_worst else values

    def _gets_worst_values(self, trial: BaseTrial) -> bool:
        if self._is_worst_if_infeasible is not None:
            return self._is_worst_if_infeasible
        return (
            isinstance(trial, Trial)
            and not isinstance(trial.storage, InMemoryStorage)
            and isinstance(trial.study.sampler, _BLIND_TO_INFEASIBLE_VALUES)
        )

    def _encoding_for(self, trial: BaseTrial) -> Encoding:
        # Many parameter values encode the same subset, so an enumerating sampler gets its number.
        if isinstance(trial, Trial):
            is_numbered = isinstance(trial.study.sampler, _ENUMERATING)
        else:  # A fixed trial's `params` shows only what it has been asked for so far.
            is_numbered = _NUMBER in vars(trial)["_params"]
        return self._numbering() if is_numbered else self._encoding

    def _numbering(self) -> Encoding:
        if self._space.count is None:
            return self._encoding
        every = self._space.enumeration()
        if every.size > MAX_DESIGNS:
            raise InputError(
                f"There are over {MAX_DESIGNS:,} designs: use a sampler that searches."
            )
        number = Parameter(_NUMBER, 0, every.size - 1, integer=True)
        return Encoding((number,), lambda values: every.designs(values[:, 0]))


@checked
def objective(problem: Problem, *, worst_if_infeasible: bool | None = None) -> Objective:
    """Turn a question into a function for Optuna's `study.optimize`.

    The function suggests the few parameters of the question's space, sets the trial's constraints,
    and returns the objectives in their natural signs. They are the search's own values, so confirm
    a design before you publish it. It also takes a `FixedTrial`, or `study.best_trial`.

    Args:
        problem: Any `DesignProblem`, or any other pymoo problem with bounds.
        worst_if_infeasible: Whether a trial that breaks a constraint gets infinitely bad values,
            with its real ones in the user attribute "real_values". The "Best Trial" of
            optuna-dashboard looks at values alone, and needs this. By default it does in a study
            that is kept in a database or a journal, if the sampler is ours, or Optuna's random,
            grid, QMC, TPE or genetic one.

    Returns:
        The function. Its `variables(params)` gives a trial's `X`, for `decode` and `confirm`. It
        also has OptunaHub's `search_space`, `directions`, `evaluate` and `evaluate_constraints`.

    Raises:
        InputError: If `problem` is no such problem. Later, if the study has other directions.

    Examples:
        >>> import optuna
        >>> import reserve_opt as ro
        >>> import reserve_opt.optuna as roo
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> problem = ro.ClusterSizes(model)
        >>> objective = roo.objective(problem)
        >>> study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=1))
        >>> study.optimize(objective, n_trials=30)
        >>> problem.confirm(objective.variables(study.best_params)).front[0].status
        'persists'
    """
    return Objective(problem, worst_if_infeasible)


def directions(problem: Problem) -> list[Literal["minimize", "maximize"]]:
    """Say which way each objective of a question goes, for `optuna.create_study(directions=...)`.

    Args:
        problem: Any `DesignProblem`, or any other pymoo problem with bounds.

    Returns:
        "minimize" or "maximize" for each objective, in their order.

    Raises:
        InputError: If `problem` is no such problem.

    Examples:
        >>> import reserve_opt as ro
        >>> import reserve_opt.optuna as roo
        >>> landscape = ro.Landscape.generate(seed=1)
        >>> objectives = ["cost", "spillover"]
        >>> problem = ro.ReserveDesign(ro.PredatorPreyModel(), landscape, objectives=objectives)
        >>> roo.directions(problem)
        ['minimize', 'maximize']
    """
    return Objective(problem).directions


@checked
def optimize(
    study: Study,
    problem: Problem,
    n_trials: int,
    *,
    batch_size: Count = 16,
    callbacks: tuple[Callable[[Study, FrozenTrial], Any], ...] = (),
    worst_if_infeasible: bool | None = None,
) -> None:
    """Run trials as `study.optimize` does, but with each batch in one call to the simulator.

    A batch fills the simulator's threads and vector lanes, so this is quicker than single trials.

    Args:
        study: The Optuna study, with the question's `directions`.
        problem: Any `DesignProblem`, or any other pymoo problem with bounds.
        n_trials: The number of trials to add. An enumeration that runs out ends sooner.
        batch_size: The number of trials that are asked for at once. By default it is 16.
        callbacks: Functions of the study and a finished trial, as in Optuna. By default none.
        worst_if_infeasible: As for `objective`. By default it holds in a study that is stored.

    Raises:
        InputError: If the study's directions are not the question's.

    Examples:
        >>> import optuna
        >>> import reserve_opt as ro
        >>> import reserve_opt.optuna as roo
        >>> model = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)
        >>> study = optuna.create_study(sampler=roo.AnnealingSampler(seed=1))
        >>> roo.optimize(study, ro.ClusterSizes(model), 40)
        >>> len(study.trials)
        40
    """
    target = Objective(problem, worst_if_infeasible)
    target.adopt(study)
    for done in range(0, n_trials, batch_size):
        trials: list[Trial] = []
        try:
            params = []
            while len(trials) < min(batch_size, n_trials - done) and not _is_exhausted(study):
                trials.append(study.ask())
                params.append(target.suggest(trials[-1]))
            if not trials:
                return
            X = target.variables(params)
            scores = list(zip(trials, X, *_scores_of(problem, X), strict=True))
            finished = [study.tell(row[0], target.annotate(*row)) for row in scores]
        except BaseException:  # Ctrl-C too must leave no trial running for ever.
            for trial in trials:
                study.tell(trial, state=TrialState.FAIL, skip_if_finished=True)
            raise
        stops = [asks_to_stop(call, study, frozen) for frozen in finished for call in callbacks]
        if any(stops):
            return


def _scores_of(problem: Problem, X: Array) -> tuple[Floats, Floats]:
    batch = batch_of(problem, X, problem.evaluate(X, return_as_dictionary=True))
    return batch.F, batch.G


def _mark_for_the_dashboard(trial: BaseTrial, constraints: list[float]) -> None:
    # optuna-dashboard reads only an older attribute. Optuna reads both, and so sees each violation
    # twice. That changes no order among the trials, but would upset a sampler that models them.
    if isinstance(trial, Trial) and isinstance(trial.study.sampler, _ONLY_RANKING):
        trial.storage.set_trial_system_attr(trial._trial_id, "constraints", constraints)


def asks_to_stop(function: Callable[..., Any], *arguments: Any) -> bool:
    """Call the function, and say whether it called `study.stop`."""
    try:
        function(*arguments)
    except RuntimeError as error:  # Outside Optuna's own loop, that is what `study.stop` does.
        if "Study.stop" not in str(error):
            raise
        return True
    return False


def _is_exhausted(study: Study) -> bool:
    return isinstance(study.sampler, ExhaustiveSampler) and study.sampler.is_exhausted(study)


def _suggest(trial: BaseTrial, parameter: Parameter) -> float:
    if parameter.integer:
        return trial.suggest_int(parameter.name, int(parameter.low), int(parameter.high))
    return trial.suggest_float(parameter.name, parameter.low, parameter.high, log=parameter.log)


def _distribution(parameter: Parameter) -> BaseDistribution:
    if parameter.integer:
        return IntDistribution(int(parameter.low), int(parameter.high))
    return FloatDistribution(parameter.low, parameter.high, log=parameter.log)
