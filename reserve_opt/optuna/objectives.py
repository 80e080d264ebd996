"""A design problem as Optuna sees it: named parameters, natural signs, and constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from optuna import Study, Trial
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, BruteForceSampler
from optuna.trial import FrozenTrial, TrialState

from reserve_opt.algorithms.exhaustive import MAX_DESIGNS
from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.optuna.exhaustive_sampler import ExhaustiveSampler
from reserve_opt.problems.base import DesignProblem
from reserve_opt.spaces.base import Encoding, Parameter
from reserve_opt.validation import Count, checked, require_type

_NUMBER = "design_number"


class Objective:
    """Call it with a trial. It also has the methods of an OptunaHub problem."""

    def __init__(self, problem: DesignProblem) -> None:
        require_type("problem", problem, DesignProblem)
        self.problem = problem
        self.directions = list(problem.directions)
        self._encoding = problem.space.encoding()
        self.search_space = _distributions(self._encoding)

    def __call__(self, trial: Trial) -> float | tuple[float, ...]:
        self.adopt(trial.study)
        X = self.variables([self.suggest(trial)])
        (F,), (G,) = _scores_of(self.problem, X)
        values = self.annotate(trial, X[0], F, G)
        return values[0] if len(values) == 1 else tuple(values)

    def evaluate(self, params: Mapping[str, float]) -> list[float]:
        values: list[float] = (self._scores(params)[0] * self.problem.signs).tolist()
        return values

    def evaluate_constraints(self, params: Mapping[str, float]) -> list[float]:
        """Feasible at 0 and below. A design that `evaluate` has seen is not simulated again."""
        constraints: list[float] = self._scores(params)[1].tolist()
        return constraints

    def variables(self, params: Mapping[str, float] | Sequence[Mapping[str, float]]) -> Array:
        """The `X` of one trial's parameters or of several, for `decode` and `confirm`."""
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
                f"The study's directions are {given}, but {list(self.problem.objectives)} need "
                f"{self.directions}: create it with directions=roo.directions(problem)."
            )
        if "objectives" not in study.user_attrs:
            study.set_user_attr("objectives", list(self.problem.objectives))

    def suggest(self, trial: Trial) -> dict[str, float]:
        return {
            p.name: _suggest(trial, p) for p in self._encoding_for(trial.study.sampler).parameters
        }

    def annotate(self, trial: Trial, x: Array, F: Floats, G: Floats) -> list[float]:
        """Give a trial its constraints and design, and return its values."""
        for name, value in zip(self.problem.constraints, G, strict=True):
            trial.set_constraint(name, value)
        if not self.problem.space.has_long_designs:
            trial.set_user_attr("design", self.problem.decode(x))
        values: list[float] = (F * self.problem.signs).tolist()
        return values

    def _scores(self, params: Mapping[str, float]) -> tuple[Floats, Floats]:
        (F,), (G,) = _scores_of(self.problem, self.variables([params]))
        return F, G

    def _encoding_for(self, sampler: BaseSampler) -> Encoding:
        # Many positions give one subset, so a sampler that visits every point gets numbers instead.
        enumerates = isinstance(sampler, ExhaustiveSampler | BruteForceSampler)
        return self._numbering() if enumerates else self._encoding

    def _numbering(self) -> Encoding:
        if self.problem.space.count is None:
            return self._encoding
        every = self.problem.space.enumeration()
        if every.size > MAX_DESIGNS:
            raise InputError(
                f"There are over {MAX_DESIGNS:,} designs: use a sampler that searches."
            )
        number = Parameter(_NUMBER, 0, every.size - 1, integer=True)
        return Encoding((number,), lambda values: every.designs(values[:, 0]))


def objective(problem: DesignProblem) -> Objective:
    """Turn a question into a function for Optuna's `study.optimize`.

    The function suggests the few parameters of the question's space, sets the trial's constraints,
    and returns the objectives in their natural signs. They are the search's own values, so confirm
    a design before you publish it.

    Args:
        problem: Any `DesignProblem`.

    Returns:
        The function. Its `variables(params)` gives a trial's `X`, for `decode` and `confirm`. It
        also has OptunaHub's `search_space`, `directions`, `evaluate` and `evaluate_constraints`.

    Raises:
        InputError: If `problem` is no `DesignProblem`. Later, if the study has other directions.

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
    return Objective(problem)


def directions(problem: DesignProblem) -> list[Literal["minimize", "maximize"]]:
    """Say which way each objective of a question goes, for `optuna.create_study(directions=...)`.

    Args:
        problem: Any `DesignProblem`.

    Returns:
        "minimize" or "maximize" for each objective, in their order.

    Raises:
        InputError: If `problem` is no `DesignProblem`.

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
    problem: DesignProblem,
    n_trials: int,
    *,
    batch_size: Count = 16,
    callbacks: tuple[Callable[[Study, FrozenTrial], Any], ...] = (),
) -> None:
    """Run trials as `study.optimize` does, but with each batch in one call to the simulator.

    A batch fills the simulator's threads and vector lanes, so this is quicker than single trials.

    Args:
        study: The Optuna study, with the question's `directions`.
        problem: Any `DesignProblem`.
        n_trials: The number of trials to add. An enumeration that runs out ends sooner.
        batch_size: The number of trials that are asked for at once. By default it is 16.
        callbacks: Functions of the study and a finished trial, as in Optuna. By default none.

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
    target = Objective(problem)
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
        stops = [_asks_to_stop(call, study, frozen) for frozen in finished for call in callbacks]
        if any(stops):
            return


def _scores_of(problem: DesignProblem, X: Array) -> tuple[Floats, Floats]:
    """pymoo's `F` and `G`. Left to itself, it gives no `G` where there are no constraints."""
    scores = problem.evaluate(X, return_as_dictionary=True)
    return scores["F"], scores["G"] if problem.constraints else np.empty((len(X), 0))


def _asks_to_stop(callback: Callable[..., Any], study: Study, trial: FrozenTrial) -> bool:
    try:
        callback(study, trial)
    except RuntimeError as error:  # Outside Optuna's own loop, that is what `study.stop` does.
        if "Study.stop" not in str(error):
            raise
        return True
    return False


def _is_exhausted(study: Study) -> bool:
    return isinstance(study.sampler, ExhaustiveSampler) and study.sampler.is_exhausted(study)


def _suggest(trial: Trial, parameter: Parameter) -> float:
    if parameter.integer:
        return trial.suggest_int(parameter.name, int(parameter.low), int(parameter.high))
    return trial.suggest_float(parameter.name, parameter.low, parameter.high, log=parameter.log)


def _distributions(encoding: Encoding) -> dict[str, BaseDistribution]:
    return {
        p.name: IntDistribution(int(p.low), int(p.high))
        if p.integer
        else FloatDistribution(p.low, p.high, log=p.log)
        for p in encoding.parameters
    }
