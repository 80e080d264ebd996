"""`Landscape`: a grid of square planning units, with the animals, price, quality and locks of each.

A real map is often mostly sea, so only the bounding box of the habitat (its `window`) is stored.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Array, Bools, Floats, is_single_precision
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import MapFrame, Window
from reserve_opt.maps.layers import Units, checked_grid, layer_digests
from reserve_opt.maps.locks import partial_lock_warnings
from reserve_opt.validation import Count, NonNegative, Positive, Seed, checked

LAYERS = ("prey", "predators", "cost", "quality")
LOCKS = ("locked_in", "locked_out")
MAX_UNITS = 1_000_000
DEFAULT_UNIT_SIZE = 0.12

_LARGEST = 1e30  # Of `unit_size`, so that areas and time steps cannot overflow.
# The densities of the generated landscapes, as in Hu (2025).
_PREY_LEVELS = (0.03, 0.04, 0.05, 0.07)
_PREDATOR_LEVELS = (0.02, 0.06, 0.12, 0.18)


def _whole_layer(name: str) -> "functools.cached_property[Array]":
    """Make the property for a layer on the whole grid, which is built when it is first read."""

    def build(landscape: "Landscape") -> Array:
        layer = landscape.window.embed(landscape._layers[name], np.nan if name in LAYERS else 0)
        layer.flags.writeable = False
        return layer

    return functools.cached_property(build)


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
        locked_in: 1 where a unit must be protected. 0, the default, and NaN mean not locked. A
            share in between locks too, and draws a warning.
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

    unit_size: float
    candidate_min_prey: float
    window: Window  # The part that holds the habitat. Only this is stored, and simulated.
    _layers: dict[str, Array]
    has_rounded_costs: bool  # Whether they were stored in single precision.
    frame: MapFrame | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    prey = _whole_layer("prey")
    predators = _whole_layer("predators")
    cost = _whole_layer("cost")
    quality = _whole_layer("quality")
    locked_in = _whole_layer("locked_in")
    locked_out = _whole_layer("locked_out")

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
        if not 1 / _LARGEST <= unit_size <= _LARGEST:
            raise InputError(
                f"unit_size = {unit_size:g} is not allowed: it must lie between {1 / _LARGEST:g} "
                f"and {_LARGEST:g}. Choose another unit of length."
            )
        given = zip(
            (*LAYERS, *LOCKS), (prey, predators, cost, quality, locked_in, locked_out), strict=True
        )
        layers = _aligned({name: checked_layer(name, values) for name, values in given})
        window, cropped = _cropped_layers(layers)
        warnings = [partial_lock_warnings(name, window.cut(layers[name])) for name in LOCKS]
        vars(self).update(
            unit_size=unit_size,
            candidate_min_prey=candidate_min_prey,
            window=window,
            _layers=cropped,
            has_rounded_costs=is_single_precision(cropped["cost"]),
            cautions=tuple(itertools.chain(*warnings)),
        )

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
        _check_size(rows * columns)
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
        return self.window.whole

    @property
    def habitat(self) -> Bools:
        """The units that have data."""
        return self.window.embed(~np.isnan(self._layers["prey"]), False)

    @property
    def candidates(self) -> Bools:
        """The units that may be protected."""
        # The slack admits a density that was stored in single precision.
        rich = self._layers["prey"] >= self.candidate_min_prey * (1 - 1e-7)
        allowed = (rich & ~self._layers["locked_out"]) | self._layers["locked_in"]
        return self.window.embed(allowed, False)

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

    @classmethod
    def of_map(cls, units: Units, settings: Mapping[str, Any]) -> Self:
        """Make a landscape from rasters. It keeps their georeference, notes and warnings."""
        part = cls(**{**units.layers, **settings})
        return part._changed(
            window=part.window.outside(units.window),
            has_rounded_costs="cost" in units.in_single_precision,
            frame=units.frame,
            notes=tuple(units.notes),
            cautions=tuple(units.cautions),
        )

    def cropped(self, window: Window | None = None) -> Self:
        """Return the part in a `window` that holds all habitat. Its rows and columns start at 0."""
        window = window or self.window
        if window.shape == self.shape:
            return self
        return self._changed(window=self.window.inside(window), frame=None)

    def with_only(self, protected: Bools) -> Self:
        """Return a copy in which the `protected` units, and no others, are locked in."""
        for row, column in np.argwhere(protected & ~self.habitat)[:1]:
            raise InputError(f"Unit [{row}, {column}] has no data, so it cannot be protected.")
        inside = self.window.cut(protected)
        locks = {"locked_in": inside, "locked_out": self._layers["locked_out"] & ~inside}
        return self._changed(_layers=self._layers | locks)

    def describe(self) -> str:
        part = self.cropped()
        layers = {name: getattr(part, name)[part.habitat] for name in LAYERS}
        ranges = ", ".join(f"{name} {x.min():.4g} to {x.max():.4g}" for name, x in layers.items())
        locks = f"{part.locked_in.sum()} locked in and {part.locked_out.sum()} locked out"
        median = np.median(part.cost[part.candidates]) if part.candidates.any() else np.nan
        return f"{self}, {locks}; {ranges}; the median candidate costs {median:.8g}"

    def digests(self) -> dict[str, str]:
        return layer_digests(self._layers, self.window, self.unit_size, self.frame)

    def _changed(self, **changes: Any) -> Self:
        """Copy with other attributes, without checking again and without the cached layers."""
        changed = object.__new__(type(self))
        kept = {key: value for key, value in vars(self).items() if key not in self._layers}
        vars(changed).update(kept, **changes)
        return changed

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
    return checked_grid(name, values, is_share=name in ("quality", *LOCKS))


def _aligned(layers: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the layers as grids of one shape."""
    shapes = {name: layer.shape for name, layer in layers.items() if layer.ndim}
    if not shapes:
        raise InputError("Every layer is a single number: give at least one as a grid.")
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} is {a} × {b}" for name, (a, b) in shapes.items())
        raise InputError(f"All layers must have the same rows and columns, but {sizes}.")
    return dict(zip(layers, np.broadcast_arrays(*layers.values()), strict=True))


def _cropped_layers(layers: dict[str, Floats]) -> tuple[Window, dict[str, Array]]:
    """Return the habitat's window, and read-only layers in it, with NaN in the same units."""
    missing = functools.reduce(np.logical_or, (np.isnan(layers[name]) for name in LAYERS))
    if missing.all():
        raise InputError("The landscape is empty: at least one unit needs data in every layer.")
    _check_size(missing.size - int(missing.sum()))
    locks = {name: layers[name] > 0 for name in LOCKS}
    for clash, fault in ((locks["locked_out"], "locked out"), (missing, "without data")):
        for row, column in np.argwhere(locks["locked_in"] & clash)[:1]:
            raise InputError(f"Unit [{row}, {column}] is both locked in and {fault}: unlock it.")
    window = Window.around(~missing)
    cropped: dict[str, Array] = {
        name: np.where(window.cut(missing), np.nan, window.cut(layers[name])) for name in LAYERS
    }
    cropped |= {name: window.cut(lock).copy() for name, lock in locks.items()}
    for layer in cropped.values():
        layer.flags.writeable = False
    return window, cropped


def _check_size(units: int) -> None:
    if units > MAX_UNITS:
        raise InputError(
            f"A landscape may have {MAX_UNITS:,} units of habitat, not {units:,}: use larger units."
        )
