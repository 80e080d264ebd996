"""A grid of square planning units, with what lives on each."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import MapFrame
from reserve_opt.validation import Count, NonNegative, Positive, Seed, as_floats, checked

LAYERS = ("prey", "predators", "cost", "quality")
LOCKS = ("locked_in", "locked_out")
MAX_UNITS = 1_000_000
DEFAULT_UNIT_SIZE = 0.12

_PREY_LEVELS = (0.03, 0.04, 0.05, 0.07)
_PREDATOR_LEVELS = (0.02, 0.06, 0.12, 0.18)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Landscape:
    """A grid of square planning units, with the animals, the price and the quality of each.

    Each layer is a grid of shape (rows, columns), or one number for all units. A unit that is NaN
    in any of the first four is outside the habitat. A landscape is immutable.

    Args:
        prey: The density of prey at the start, in the model's unit.
        predators: The density of predators at the start.
        cost: The price of protecting a unit, in any currency. By default it is 1.
        quality: From 0, where the capacity is the Allee threshold, to 1, which is the default.
        locked_in: 1 where a unit must be protected. 0, the default, and NaN mean not locked.
        locked_out: 1 where a unit cannot be protected. By default it is 0.
        unit_size: The side of a unit, in the model's unit of length. By default it is 0.12.
        candidate_min_prey: Units with less prey cannot be protected. By default it is 0.05.

    Raises:
        InputError: If the layers differ in shape, a value is out of range, or the locks conflict.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape(prey=[[0.07, 0.03], [np.nan, 0.05]], predators=0.06)
        >>> landscape.candidates.tolist()
        [[True, False], [False, True]]
    """

    prey: Floats
    predators: Floats
    cost: Floats
    quality: Floats
    locked_in: Bools
    locked_out: Bools
    unit_size: float
    candidate_min_prey: float
    frame: MapFrame | None = None
    cautions: tuple[str, ...] = ()

    @checked
    def __init__(
        self,
        prey: ArrayLike,
        predators: ArrayLike,
        cost: ArrayLike = 1.0,
        quality: ArrayLike = 1.0,
        locked_in: ArrayLike = 0,
        locked_out: ArrayLike = 0,
        *,
        unit_size: Positive = DEFAULT_UNIT_SIZE,
        candidate_min_prey: NonNegative = 0.05,
    ) -> None:
        given = zip(
            (*LAYERS, *LOCKS), (prey, predators, cost, quality, locked_in, locked_out), strict=True
        )
        layers = _settled(self.aligned({name: checked_layer(name, x) for name, x in given}))
        vars(self).update(layers, unit_size=unit_size, candidate_min_prey=candidate_min_prey)

    @classmethod
    @checked
    def generate(
        cls,
        *,
        seed: Seed,
        rows: Count = 8,
        columns: Count = 8,
        unit_size: Positive = DEFAULT_UNIT_SIZE,
        candidate_min_prey: NonNegative = 0.05,
    ) -> Self:
        """Make a random landscape as Hu (2025) does: four levels of each species, in equal shares.

        Args:
            seed: Names the landscape, for good.
            rows: The number of rows. By default it is 8.
            columns: The number of columns. By default it is 8.
            unit_size: The side of a unit. By default it is 0.12.
            candidate_min_prey: Units with less prey cannot be protected. By default it is 0.05.

        Returns:
            The landscape, with a cost and a quality of 1 everywhere.
        """
        _check_size(rows, columns)
        # NumPy never changes this generator's stream, so a seed names one landscape for good.
        random = np.random.RandomState(seed)
        prey, predators = (
            random.permutation(np.resize(levels, rows * columns)).reshape(rows, columns)
            for levels in (_PREY_LEVELS, _PREDATOR_LEVELS)
        )
        return cls(prey, predators, unit_size=unit_size, candidate_min_prey=candidate_min_prey)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.prey.shape[0], self.prey.shape[1]

    @property
    def habitat(self) -> Bools:
        """The units that have data."""
        return ~np.isnan(self.prey)

    @property
    def candidates(self) -> Bools:
        """The units that may be protected."""
        # The slack admits a density that was stored in single precision.
        rich = self.prey >= self.candidate_min_prey * (1 - 1e-7)
        return (rich & ~self.locked_out) | self.locked_in

    def mask(self, units: ArrayLike) -> Bools:
        """Mark some units on the grid.

        Args:
            units: Pairs of a row and a column, from 0 at the top left, as in a design's "units".

        Returns:
            Booleans of shape (rows, columns).
        """
        marked = np.zeros(self.shape, dtype=bool)
        marked[tuple(np.reshape(units, (-1, 2)).astype(int).T)] = True
        return marked

    def placed(self, frame: MapFrame, cautions: tuple[str, ...]) -> Self:
        """A copy that knows the raster it came from, and what was doubtful in reading it."""
        twin = copy.copy(self)
        vars(twin).update(frame=frame, cautions=cautions)
        return twin

    def with_only(self, protected: Bools) -> Self:
        """A copy in which these units are locked in, and no others."""
        return type(self)(
            **{name: getattr(self, name) for name in LAYERS},
            locked_in=protected,
            locked_out=self.locked_out & ~protected,
            unit_size=self.unit_size,
            candidate_min_prey=self.candidate_min_prey,
        )

    def describe(self) -> str:
        layers = {name: getattr(self, name)[self.habitat] for name in LAYERS}
        ranges = ", ".join(f"{name} {x.min():.4g} to {x.max():.4g}" for name, x in layers.items())
        locks = f"{self.locked_in.sum()} locked in and {self.locked_out.sum()} locked out"
        median = np.median(self.cost[self.candidates]) if self.candidates.any() else np.nan
        return f"{self}, {locks}; {ranges}; the median candidate costs {median:.8g}"

    @staticmethod
    def aligned(layers: Mapping[str, Floats]) -> dict[str, Floats]:
        """The layers as grids of one shape."""
        shapes = {name: layer.shape for name, layer in layers.items() if layer.ndim}
        if not shapes:
            raise InputError("Every layer is a single number: give at least one as a grid.")
        if len(set(shapes.values())) > 1:
            sizes = ", ".join(f"{name} is {a} × {b}" for name, (a, b) in shapes.items())
            raise InputError(f"All layers must have the same rows and columns, but {sizes}.")
        return dict(zip(layers, np.broadcast_arrays(*layers.values()), strict=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Landscape) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in (*LAYERS, *LOCKS, "unit_size", "candidate_min_prey")
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.unit_size, self.candidate_min_prey))

    def __repr__(self) -> str:
        return (
            f"Landscape({self.shape[0]} x {self.shape[1]} units of side {self.unit_size:g}, "
            f"{self.habitat.sum()} in the habitat, {self.candidates.sum()} candidates)"
        )


def checked_layer(name: str, values: ArrayLike) -> Floats:
    """One number or a grid, with every value in the layer's range."""
    layer = as_floats(name, values)
    if layer.ndim not in (0, 2) or layer.size == 0:
        raise InputError(
            f"{name} must be one number or a grid of rows and columns, "
            f"not an array of shape {layer.shape}."
        )
    most, rule = (
        (1, "between 0 and 1") if name in ("quality", *LOCKS) else (1e30, "finite and at least 0")
    )
    wrong = (layer < 0) | (layer > most)
    if wrong.any():
        place = (
            " at row {}, column {} (from 0)".format(*np.argwhere(wrong)[0]) if layer.ndim else ""
        )
        raise InputError(
            f"{name} = {layer[wrong][0]:g}{place} is not allowed: it must be {rule}. "
            "Correct it, or mark cells without data as NaN or with the file's no-data value."
        )
    return layer


def _settled(layers: dict[str, Floats]) -> dict[str, Array]:
    """Read-only copies, which share their cells without data."""
    _check_size(*layers["prey"].shape)
    missing = np.isnan([layers[name] for name in LAYERS]).any(axis=0)
    if missing.all():
        raise InputError("The landscape is empty: at least one unit needs data in every layer.")
    settled: dict[str, Array] = {name: np.where(missing, np.nan, layers[name]) for name in LAYERS}
    settled |= {name: layers[name] > 0 for name in LOCKS}
    for clash, fault in ((settled["locked_out"], "locked out"), (missing, "without data")):
        for row, column in np.argwhere(settled["locked_in"] & clash)[:1]:
            raise InputError(f"Unit [{row}, {column}] is both locked in and {fault}: unlock it.")
    for layer in settled.values():
        layer.flags.writeable = False
    return settled


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_UNITS:
        raise InputError(
            f"A landscape may have {MAX_UNITS:,} units, not {rows:,} × {columns:,}: "
            "use larger units."
        )
