"""`Shapes`, the space of profiles along a row of cells, such as the density of a release.

A profile has too many cells for a general optimizer, so its encoding and its chart are families of
centred curves with three or four parameters. Only the moves reach any shape. They are compiled, as
NumPy would take longer than the simulator.

Our own moves shift mass within and between profiles, and so nearly keep the total. The published
move of Molnár et al. (2013) adds a Gaussian bump. Labels such as (S35) are that paper's equations.
"""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.errors import InputError
from reserve_opt.spaces.base import (
    Chart,
    Encoding,
    Enumeration,
    Parameter,
    Preset,
    SearchDefaults,
    Space,
    names_for,
)
from reserve_opt.validation import Positive, finite_floats, validated

# The spans of a chart's coordinates. Totals and widths lie from e^-3 to e^3 times the first
# guess's, and each rim term from e^-4 to e^4, which reaches from a peak to a hollow profile.
_LOG_RANGE = 6
_RIM_RANGE = 8
_PUBLISHED_TEMPERATURE = 0.1  # (S35)
_SUPPORT_CUTOFF = 1e-3  # The paper's ξ. A cell with no more than this counts as empty.
_DRAWS = 10  # The uniform random numbers that `_move_each` reads for one design.


@dataclass(frozen=True, eq=False, init=False)
class Shapes(Space):
    """A space of profiles: curves with a value from 0 to 1 in each cell of one row.

    A design is its profiles laid end to end. The moves suit profiles that are compact and near
    the middle of the row. Optuna's samplers choose a width, a height and a rim for each.

    Args:
        start: A first guess of shape (profiles, cells), compact and centred. No profile may be
            empty. Searches begin round it.
        cell_size: The width of one cell, in the question's unit of length.
        names: The name of each profile, for tables and for Optuna.

    Raises:
        InputError: If `start` is no such array, or the names do not match its rows.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> hedge = ro.Shapes([[0, 0.5, 1, 0.5, 0]], cell_size=2.0, names=["height"])
        >>> X = hedge.sample(3, np.random.default_rng(1))
        >>> hedge.unflatten(X).shape
        (3, 1, 5)
    """

    SEARCH_DEFAULTS = SearchDefaults(100_000, 30_000, chains=32)
    has_long_designs = True

    start: Floats
    cell_size: float
    names: tuple[str, ...]

    def __init__(self, start: ArrayLike, cell_size: float, names: Sequence[str]) -> None:
        profiles = np.atleast_2d(finite_floats("start", start)).copy()
        in_range = ((profiles >= 0) & (profiles <= 1)).all()
        if profiles.ndim != 2 or not in_range or not profiles.any(axis=1).all():
            raise InputError(
                f"start = {reprlib.repr(start)} is not allowed: give one row for each profile, "
                "with values from 0 to 1 that are not all 0."
            )
        vars(self).update(
            start=profiles,
            cell_size=validated("cell_size", cell_size, Positive),
            names=names_for(names, len(profiles), "profile"),
        )

    @property
    def lower(self) -> Floats:
        return np.zeros(self.start.size)

    @property
    def upper(self) -> Floats:
        return np.ones(self.start.size)

    @property
    def first_guess(self) -> Array:
        return self.start.ravel()

    def unflatten(self, X: Array) -> Floats:
        """Take designs apart into their profiles.

        Args:
            X: Designs, one in each row.

        Returns:
            An array of shape (designs, profiles, cells).
        """
        return X.reshape(len(X), *self.start.shape)

    def repair(self, X: Array) -> Array:
        return X.clip(0.0, 1.0)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        # These are centred rectangles, with sizes and heights scattered round the first guess.
        profiles = len(self.start)
        heights = self.start.max(axis=1, keepdims=True)
        widths = self.start.sum(axis=1, keepdims=True) / heights
        widths = widths * np.exp(random.uniform(-1, 1.5, (count, profiles, 1)))
        heights = heights * np.exp(random.uniform(-0.3, 0.3, (count, profiles, 1)))
        return self.repair((heights * self._cover(widths)).reshape(count, -1))

    def move(self, X: Array, random: np.random.Generator, heat: float) -> Array:
        """Carry a bump to another place or profile, trade width for height, or even out ripples."""
        moved = X.copy()
        _move_each(self.unflatten(moved), random.random((len(X), _DRAWS)), heat)
        return moved

    def cross(self, parents: Array, random: np.random.Generator) -> Array:
        """Mix whole profiles. Mixing cell by cell would turn two smooth parents into noise."""
        first, second = map(self.unflatten, parents)
        share = random.uniform(-0.25, 1.25, (len(first), 1, 1))
        share = share + random.normal(0, 0.05, (*first.shape[:2], 1))
        step = share * (second - first)
        return np.array([first + step, second - step]).reshape(parents.shape)

    def encoding(self) -> Encoding:
        """Each profile is centred, with a width, a height, and a rim from −1 (an arch) to 1."""
        heights = self.start.max(axis=1)
        widths = self.start.sum(axis=1) / heights * self.cell_size
        parameters: list[Parameter] = []
        for name, width in zip(self.names, widths.tolist(), strict=True):
            widest = min(4 * width, self.start.shape[1] * self.cell_size)
            parameters += [
                Parameter(f"{name}_width", 0.1 * width, widest, log=True),
                Parameter(f"{name}_height", 0.05, 1.0),
                Parameter(f"{name}_rim", -1.0, 1.0),
            ]
        guess = np.column_stack([widths, heights, np.zeros(len(heights))]).ravel()
        return Encoding(tuple(parameters), self._decoded, guess)

    def chart(self) -> Chart:
        """Each profile is centred. It has a total and a width, then a rim, then a sharper rim."""
        profiles = len(self.start)
        stages = (2 * profiles, 3 * profiles, 4 * profiles)
        return Chart(self._at_coordinates, self._sampled_coordinates, stages, is_partial=True)

    def enumeration(self, grid_points: int | None = None) -> Enumeration:
        raise InputError("Shapes are too many to enumerate. Try annealing.")

    def describe(self, x: Array) -> dict[str, Any]:
        return dict(zip(self.names, x.reshape(self.start.shape).tolist(), strict=True))

    def published_annealing(self) -> Preset:
        """Its starts are the paper's triangle (S34), and wider ones for when that is infeasible."""
        profiles, cells = self.start.shape
        widths = cells / 6 * 1.25 ** np.arange(16)[:, None]
        triangles = np.maximum(0, 0.4 * (1 - np.abs(np.arange(cells) - cells / 2) / (widths / 2)))
        # The paper sums over cells where we integrate, so its temperature is in cells.
        temperature = _PUBLISHED_TEMPERATURE * self.cell_size
        return Preset(_published_move, np.tile(triangles, profiles), temperature)

    @property
    def _distances(self) -> Floats:
        """The distance from the middle of the row to each cell, in cells."""
        cells = self.start.shape[1]
        return np.abs(np.arange(cells) - (cells - 1) / 2)

    def _cover(self, widths: Floats) -> Floats:
        """Return the share of each cell that a centred stretch of so many cells covers."""
        return np.clip(widths / 2 - self._distances + 0.5, 0, 1)

    def _at_coordinates(self, shares: Floats) -> Floats:
        """Return the chart's designs. Its middle is a rectangle as high and full as the guess."""
        total, width, rim, edge = (shares - 0.5).reshape(len(shares), 4, -1, 1).swapaxes(0, 1)
        totals = self.start.sum(axis=1, keepdims=True)
        widths = np.exp(_LOG_RANGE * width) * totals / self.start.max(axis=1, keepdims=True)
        outward = np.minimum(2 * self._distances / widths, 1) ** 2
        curves = np.exp(_RIM_RANGE * (rim * outward + edge * outward**4))
        curves *= self._cover(np.maximum(widths, 1))
        curves *= np.exp(_LOG_RANGE * total) * totals / curves.sum(axis=2, keepdims=True)
        return self.repair(curves.reshape(len(shares), -1))

    def _sampled_coordinates(self, count: int, random: np.random.Generator) -> Floats:
        widths = random.uniform(-1, 1.5, (count, len(self.start)))
        totals = widths + random.uniform(-0.3, 0.3, widths.shape)
        logs = np.hstack([totals, widths, np.zeros((count, 2 * len(self.start)))])
        logs[0] = 0
        return 0.5 + logs / _LOG_RANGE

    def _decoded(self, values: Array) -> Floats:
        """Return the designs that have these rows of widths, heights and rims."""
        width, height, rim = values.reshape(len(values), -1, 3, 1).transpose(2, 0, 1, 3)
        half = width / self.cell_size / 2
        curve = 1 + rim * np.minimum(self._distances / half, 1) ** 2
        return self.repair((height * curve * self._cover(2 * half)).reshape(len(values), -1))


def _published_move(X: Array, space: Shapes, random: np.random.Generator, heat: float) -> Array:
    moved = X.copy()
    profiles = moved.reshape(-1, space.start.shape[1])
    _add_bumps(profiles, random.random((len(profiles), 4)), _PUBLISHED_TEMPERATURE * heat)
    return moved


@compiled()
def _support(profile: Floats) -> tuple[int, int]:
    """Return the first occupied cell and the one after the last, or the middle if none is."""
    first = 0
    last = len(profile)
    while first < last and profile[first] <= _SUPPORT_CUTOFF:  # (S36)
        first += 1
    while first < last and profile[last - 1] <= _SUPPORT_CUTOFF:  # (S37)
        last -= 1
    return (first, last) if first < last else (len(profile) // 2 - 1, len(profile) // 2 + 1)


@compiled()
def _add_bumps(profiles: Floats, draws: Floats, temperature: float) -> None:
    """Add a Gaussian of either sign to each row, in place."""
    for row in range(len(profiles)):
        profile = profiles[row]
        alpha, beta, gamma, delta = draws[row]
        first, last = _support(profile)
        start = first - (last - first) / 4  # (S38), (S39)
        reach = 1.5 * (last - first)
        mean = start + alpha * reach  # (S40)
        amplitude = 2 * beta * temperature * (-1 if delta < 0.5 else 1)  # (S41), (S43)
        variance = reach / 8 + 5 * gamma * temperature * reach  # (S42)
        height = amplitude / np.sqrt(2 * np.pi * variance)
        for x in _cells_near(mean, 8 * np.sqrt(variance), len(profile)):
            bump = height * np.exp(-((x - mean) ** 2) / (2 * variance))  # (S44)
            profile[x] = max(0.0, profile[x] + bump)  # (S45)


@compiled()
def _cells_near(centre: float, radius: float, cells: int) -> range:
    return range(max(int(centre - radius), 0), min(int(centre + radius) + 2, cells))


@compiled(error_model="numpy")
def _move_each(shapes: Floats, draws: Floats, heat: float) -> None:
    """Take mass from one profile and give it to one, as bumps or by stretching, or else smooth."""
    for design in range(len(shapes)):
        profiles = shapes[design]
        draw = draws[design]
        source = profiles[int(draw[0] * len(profiles))]
        target = profiles[int(draw[1] * len(profiles))]
        # Log-uniform up to a tenth of the profile. The smallest amount shrinks as it cools.
        amount = source.sum() * 0.1 * (0.02 * heat**0.25) ** draw[2]
        # Giving back less or more than was taken is how the total changes.
        returned = np.exp((draw[3] - 0.6) * 8 * 0.001 ** draw[4])
        if draw[5] > 0.9:
            _even_out(profiles, draw[6], draw[7] < 0.5)
        elif draw[5] < 0.65:
            taken = -_add_bump(source, -amount, draw[6], draw[7])
            _add_bump(target, taken * returned, draw[8], draw[9])
        else:
            taken = -_resize(source, -amount, draw[6] < 0.5)
            _resize(target, taken * returned, draw[8] < 0.5)


@compiled()
def _even_out(profiles: Floats, strength: float, mirror: bool) -> None:
    """Blend cells with their neighbours or mirror images, which keeps each total.

    Ripples hardly change a verdict, so nothing else would remove them from the result.
    """
    for profile in profiles:
        old = profile.copy()
        for x in range(len(old)):
            other = old[-1 - x] if mirror else (old[x - 1] + old[(x + 1) % len(old)]) / 2
            blended = old[x] + strength / 2 * (other - old[x])
            profile[x] = blended if blended > _SUPPORT_CUTOFF**2 else 0.0


@compiled(error_model="numpy")
def _add_bump(profile: Floats, amount: float, place: float, size: float) -> float:
    """Add about `amount` in a bump 3 to 30% as wide as the profile. Returns what was added."""
    first, last = _support(profile)
    radius = max((last - first) * 0.03 * 10**size, 1.0)
    centre = first - 0.5 + (last - first) * (1.1 * place - 0.05)
    added = 0.0
    for x in _cells_near(centre, radius, len(profile)):
        bump = amount / radius * max(0.0, 1 - abs(x - centre) / radius)
        changed = min(max(profile[x] + bump, 0.0), 1.0)
        added += changed - profile[x]
        profile[x] = changed
    return added


@compiled(error_model="numpy")
def _resize(profile: Floats, amount: float, in_width: bool) -> float:
    """Add about `amount` by stretching the profile's width or height. Returns what was added."""
    before = profile.sum()
    if before <= 0:
        return 0.0
    factor = min(max(1 + amount / before, 0.5), 2.0)
    if not in_width:
        for x in range(len(profile)):
            profile[x] = min(profile[x] * factor, 1.0)
        return profile.sum() - before
    first, last = _support(profile)
    middle = (first + last) / 2
    old = profile.copy()
    for x in _cells_near(middle, (last - first) * max(factor, 1.0) / 2 + 1, len(profile)):
        left = middle + (x - middle) / factor
        right = middle + (x + 1 - middle) / factor
        held = 0.0
        for cell in range(max(int(left), 0), min(int(right) + 1, len(old))):
            held += old[cell] * max(min(right, cell + 1) - max(left, cell), 0.0)
        profile[x] = min(held * factor, 1.0)
    return profile.sum() - before
