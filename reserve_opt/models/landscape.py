"""A grid of square planning units, with what lives on each."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.validation import Count, NonNegative, Positive, Seed, as_floats, checked

LAYERS = ("prey", "predators", "cost", "quality")
MAX_UNITS = 1_000_000

_PREY_LEVELS = (0.03, 0.04, 0.05, 0.07)
_PREDATOR_LEVELS = (0.02, 0.06, 0.12, 0.18)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Landscape:
    """Starting densities, land cost and habitat quality, one value a planning unit.

    A layer is a grid or one number for all units. A unit that is NaN in any layer is outside the
    habitat. Units with prey of at least `candidate_min_prey` may be protected.
    """

    prey: Floats
    predators: Floats
    cost: Floats
    quality: Floats
    unit_size: float
    candidate_min_prey: float

    @checked
    def __init__(
        self,
        prey: ArrayLike,
        predators: ArrayLike,
        cost: ArrayLike = 1.0,
        quality: ArrayLike = 1.0,
        *,
        unit_size: Positive = 0.12,
        candidate_min_prey: NonNegative = 0.05,
    ) -> None:
        given = zip(LAYERS, (prey, predators, cost, quality), strict=True)
        layers = _aligned({name: checked_layer(name, values) for name, values in given})
        vars(self).update(layers, unit_size=unit_size, candidate_min_prey=candidate_min_prey)

    @classmethod
    @checked
    def generate(
        cls,
        *,
        seed: Seed,
        rows: Count = 8,
        columns: Count = 8,
        unit_size: Positive = 0.12,
        candidate_min_prey: NonNegative = 0.05,
    ) -> Self:
        """The thesis's landscape: four levels of each species, in equal shares, shuffled."""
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
        return self.prey.shape[0], self.prey.shape[1]

    @property
    def habitat(self) -> Bools:
        """The units that have data."""
        return ~np.isnan(self.prey)

    @property
    def candidates(self) -> Bools:
        """The units that may be protected."""
        # The slack admits a density that was stored in single precision.
        return self.prey >= self.candidate_min_prey * (1 - 1e-7)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Landscape) and all(
            np.array_equal(value, vars(other)[name], equal_nan=True)
            for name, value in vars(self).items()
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
    most, rule = (1, "between 0 and 1") if name == "quality" else (1e30, "finite and at least 0")
    wrong = (layer < 0) | (layer > most)
    if wrong.any():
        place = (
            " at row {}, column {} (from 0)".format(*np.argwhere(wrong)[0]) if layer.ndim else ""
        )
        raise InputError(
            f"{name} = {layer[wrong][0]:g}{place} is not allowed: it must be {rule}. "
            "Correct it, or mark a cell without data as NaN."
        )
    return layer


def _aligned(layers: dict[str, Floats]) -> dict[str, Floats]:
    """Read-only copies of one shape, which share their cells without data."""
    shapes = {name: layer.shape for name, layer in layers.items() if layer.ndim}
    if not shapes:
        raise InputError("Every layer is a single number: give at least one as a grid.")
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} is {rows} × {cols}" for name, (rows, cols) in shapes.items())
        raise InputError(f"All layers must have the same rows and columns, but {sizes}.")
    _check_size(*next(iter(shapes.values())))
    missing = np.isnan(np.broadcast_arrays(*layers.values())).any(axis=0)
    if missing.all():
        raise InputError("The landscape is empty: at least one unit needs data in every layer.")
    aligned = {name: np.where(missing, np.nan, layer) for name, layer in layers.items()}
    for layer in aligned.values():
        layer.flags.writeable = False
    return aligned


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_UNITS:
        raise InputError(
            f"A landscape may have {MAX_UNITS:,} units, not {rows:,} × {columns:,}: "
            "use larger units."
        )
