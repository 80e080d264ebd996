"""Complete enumeration as an Optuna sampler.

Optuna reveals a search space only as trials ask for parameters. So the points form a prefix tree,
with a level for each parameter, which grows as trials run. A node is open while a point under it is
unvisited. Each trial walks down through open nodes.
"""

import contextlib
import math
import random
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState
from pydantic import Field

from reserve_opt.optuna.axes import Axis, CopyableLock
from reserve_opt.validation import Seed, checked


class ExhaustiveSampler(BaseSampler):
    """Visit every point of an Optuna search space once, conditional parameters included.

    Each trial takes the same time, however many came before it. `study.optimize` stops at the end.
    With ask and tell, loop until `is_exhausted`. A study that is loaded from a storage skips its
    complete and pruned trials. Several processes on one storage share the points, if they have the
    same `seed`.

    Args:
        seed: Shuffles the order of the points. By default they come in rising order.
        grid_points: The number of values of a continuous parameter. By default it is 21.

    Raises:
        InputError: If an argument is out of range.

    Examples:
        >>> import optuna
        >>> import reserve_opt.optuna as roo
        >>> study = optuna.create_study(sampler=roo.ExhaustiveSampler())
        >>> def difference(trial):
        ...     return trial.suggest_int("a", 1, 3) - trial.suggest_int("b", 1, 4)
        >>> study.optimize(difference)
        >>> len(study.trials), study.best_params
        (12, {'a': 1, 'b': 4})
    """

    @checked
    def __init__(
        self, *, seed: Seed | None = None, grid_points: Annotated[int, Field(ge=2)] = 21
    ) -> None:
        self.seed = seed
        self.grid_points = grid_points
        self._trees: dict[str, _Tree] = {}
        self._lock = CopyableLock()

    def is_exhausted(self, study: Study) -> bool:
        """Say whether every point has been handed out.

        Args:
            study: A study that uses this sampler.

        Returns:
            True if a further trial would repeat a point.
        """
        with self._lock:
            return not self._tree(study).root.is_open

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        with self._lock:
            if trial.number in self._tree(study).known:  # A new study with an old name.
                del self._trees[study.study_name]
            tree = self._tree(study)
            # A gap in the numbers means trials that others have run or added.
            tree.known.add(trial.number)
            if trial.number > tree.next_number or tree.is_shared:
                tree.read(study)
            tree.next_number = max(tree.next_number, trial.number + 1)

    def sample_relative(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {}

    infer_relative_search_space = sample_relative  # Every parameter is sampled by itself.

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        with self._lock:
            return self._tree(study).choose(trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        with self._lock:
            tree = self._tree(study)
            tree.finish(trial, state)
            if tree.is_shared:
                tree.read(study)
            if not tree.root.is_open and not tree.claims:
                with contextlib.suppress(RuntimeError):  # Only `optimize` can be stopped.
                    study.stop()

    def _tree(self, study: Study) -> "_Tree":
        if study.study_name not in self._trees:
            self._trees[study.study_name] = _Tree(self.seed, self.grid_points, study)
        return self._trees[study.study_name]


class _Grid:
    """The numbered values of a parameter, and the order in which to try them."""

    def __init__(self, name: str, values: BaseDistribution, points: int, seed: int | None) -> None:
        self.name = name
        self._axis = Axis(values)
        self.size = self._axis.count or points
        self._first = 0
        self._stride = 1
        if seed is not None:
            # A stride that shares no factor with the size shuffles without storing the order.
            generator = random.Random(f"{seed} {name}")
            self._first = generator.randrange(self.size)
            self._stride = generator.randrange(self.size) + 1
            while math.gcd(self._stride, self.size) > 1:
                self._stride += 1

    def in_turn(self, turn: int) -> int:
        return (self._first + turn * self._stride) % self.size

    def value(self, index: int) -> Any:
        axis = self._axis
        return axis.value(index) if axis.count else axis.value_at(index / (self.size - 1))

    def index(self, value: Any) -> int | None:
        """Return a value's index, or None if it is off the grid, as an enqueued one may be."""
        axis = self._axis
        if axis.count:
            index = axis.index(value)
        else:
            place = axis.position(value) * (self.size - 1)
            index = round(place) if abs(place - round(place)) < 1e-6 else -1
        return index if 0 <= index < self.size else None


class _Node:
    """A choice of the first few parameters. It counts as one point until another follows it."""

    __slots__ = ("children", "grid", "index", "is_open", "open_children", "parent", "turn")

    def __init__(self, parent: "_Node | None", index: int) -> None:
        self.parent = parent
        self.index = index
        self.is_open = parent is None
        self.grid: _Grid | None = None

    def branch(self, grid: _Grid) -> None:
        if self.grid is not grid:
            self.grid = grid
            self.turn = 0
            self.children: dict[int, _Node] = {}
            self.open_children: dict[int, None] = {}

    def child(self, index: int) -> "_Node":
        if index not in self.children:
            self.children[index] = _Node(self, index)
            self._refresh()
        return self.children[index]

    def release(self) -> None:
        """Remove this leaf, so that its point is handed out again."""
        if self.parent is not None and self.grid is None:
            self.parent.children.pop(self.index, None)
            self.parent.turn = 0
            self.parent._refresh()

    def next_index(self, grid: _Grid) -> int | None:
        """Return a child under which a point is still unvisited, or None."""
        if self.open_children:
            return next(iter(self.open_children))
        while self.turn < grid.size and grid.in_turn(self.turn) in self.children:
            self.turn += 1
        return grid.in_turn(self.turn) if self.turn < grid.size else None

    def index_for(self, number: int, grid: _Grid) -> int | None:
        """Do as `next_index` does, but so that simultaneous trials choose differently.

        The trial's unique `number` is read as one digit for each parameter, which says where to
        start.
        """
        node = self
        while node.parent is not None and node.parent.grid is not None:
            number //= node.parent.grid.size
            node = node.parent
        for turn in range(number, number + grid.size):
            index = grid.in_turn(turn)
            if index not in self.children or index in self.open_children:
                return index
        return None

    def _refresh(self) -> None:
        assert self.grid is not None
        self.is_open = bool(self.open_children) or len(self.children) < self.grid.size
        if self.parent is not None:
            if self.is_open:
                self.parent.open_children[self.index] = None
            else:
                self.parent.open_children.pop(self.index, None)
            self.parent._refresh()


class _Tree:
    """The points of one study, as far as its trials have revealed them."""

    def __init__(self, seed: int | None, grid_points: int, study: Study) -> None:
        self.is_shared = False  # Whether another process has been seen at work.
        self.root = _Node(None, 0)
        self.next_number = 0
        self.known: set[int] = set()
        self.claims: dict[int, _Node] = {}  # Of running trials, which may yet reveal more points.
        self._retried: set[str] = set()
        self._most_parameters = 0
        self._seed = seed
        self._points = grid_points
        self._grids: dict[tuple[str, BaseDistribution], _Grid] = {}
        # These may be left over from a process that died, so their points are not passed over.
        self._running_at_first = {t.number for t in study.get_trials(False, [TrialState.RUNNING])}
        self._finish_new(study.get_trials(False))

    def read(self, study: Study) -> None:
        """Take in the work of others. A point that one of them is working on is left to it."""
        unknown = [trial for trial in study.get_trials(False) if trial.number not in self.known]
        states = {trial.state for trial in unknown}
        self.is_shared |= bool(states - {TrialState.FAIL, TrialState.WAITING})
        for trial in unknown:
            if trial.state == TrialState.RUNNING and trial.number not in self._running_at_first:
                self._walk(trial)
        self._finish_new(unknown)

    def _finish_new(self, trials: Sequence[FrozenTrial]) -> None:
        for trial in trials:
            if trial.state in (TrialState.COMPLETE, TrialState.PRUNED):
                self.finish(trial, trial.state)

    def finish(self, trial: FrozenTrial, state: TrialState) -> None:
        self.known.add(trial.number)
        claim = self.claims.pop(trial.number, None)
        node = self._walk(trial)
        if state != TrialState.FAIL:
            self._most_parameters = max(self._most_parameters, len(trial.params))
        if claim and (node is None or self._may_have_broken_off(trial, state)):
            claim.release()
        elif node is self.root and self.root.grid is None and trial.params:
            self.root.is_open = False  # Every parameter has only one value.

    def _may_have_broken_off(self, trial: FrozenTrial, state: TrialState) -> bool:
        """Say whether to retry a trial, once, since it failed before it had all its parameters."""
        is_whole = 0 < self._most_parameters <= len(trial.params)
        if state != TrialState.FAIL or is_whole or repr(trial.params) in self._retried:
            return False
        self._retried.add(repr(trial.params))
        return True

    def choose(self, trial: FrozenTrial, name: str, values: BaseDistribution) -> Any:
        grid = self._grid(name, values)
        node = self._walk(trial)
        if node is not None:
            node.branch(grid)
            index = node.index_for(trial.number, grid) if self.is_shared else node.next_index(grid)
            if index is not None:
                self.claims[trial.number] = node.child(index)
                return grid.value(index)
            if not self.claims and not self.root.is_open:
                warnings.warn("Every point has been visited, so this one repeats.", stacklevel=2)
        return grid.value(grid.in_turn(trial.number))

    def _walk(self, trial: FrozenTrial) -> _Node | None:
        """Return the node of a trial's parameters, adding it if needed, or None if off the grid."""
        node = self.root
        distributions = trial.distributions
        left = {name: x for name, x in trial.params.items() if not distributions[name].single()}
        while left:
            # A trial that was added by hand may list its parameters in any order.
            name = node.grid.name if node.grid and node.grid.name in left else next(iter(left))
            grid = self._grid(name, distributions[name])
            if (index := grid.index(left.pop(name))) is None:
                return None
            node.branch(grid)
            node = node.child(index)
        return node

    def _grid(self, name: str, values: BaseDistribution) -> _Grid:
        if (grid := self._grids.get((name, values))) is None:
            grid = self._grids[name, values] = _Grid(name, values, self._points, self._seed)
        return grid
