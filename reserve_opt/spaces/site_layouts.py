"""The candidate sites of `Allocations`: how a design names one, and which lie near each other.

`SiteGrid` holds cells of a raster, which a design names by row and column. `SiteList` holds
separate places, such as habitat patches, which a design names by their position in the list.
"""

import functools
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from reserve_opt.arrays import Array, Ints
from reserve_opt.errors import InputError

_MOORE_NEIGHBOURHOOD = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c])
_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))
# Along each direction: the cells on both sides of a site, then the site with either of them.
_PAIR_OFFSETS = np.array(
    [np.outer(ends, step) for ends in ((1, -1), (1, 0), (0, -1)) for step in _DIRECTIONS]
)


class SiteLayout(ABC):
    """Sites that are numbered from 0.

    Attributes:
        AXES: The names of the whole-number variables by which a design names a site.
        places: The values of those variables, of shape (sites, axes).
        stride: The side of the finest `blocks` that a search should tell apart.
    """

    AXES: ClassVar[tuple[str, ...]]
    places: Ints
    stride: int

    def __len__(self) -> int:
        return len(self.places)

    @abstractmethod
    def nearest(self, places: Array) -> Ints:
        """Return the site that is nearest to any real values of the axes, given along the last."""

    @abstractmethod
    def neighbours(self, site: int) -> Ints:
        """Return the few other sites to which a local search steps from this one."""

    @abstractmethod
    def pairs_around(self, site: int) -> Ints:
        """Return pairs of sites, of shape (pairs, 2), that could share this one's amounts."""

    @abstractmethod
    def random_neighbour(self, site: int, random: np.random.Generator, heat: float) -> int:
        """Draw a site near this one. The lower the `heat`, from 0 to 1, the nearer it lies."""

    @abstractmethod
    def blocks(self, side: int) -> Ints:
        """Return a label for each site. Sites with the same label are likely to be alike."""


class SiteGrid(SiteLayout):
    """Some cells of a raster.

    Args:
        places: The row and the column of each site, of shape (sites, 2).
        stride: The length of a long move, in cells.
    """

    AXES = ("row", "column")

    def __init__(self, places: Ints, stride: int) -> None:
        self.places = places
        self.stride = stride
        self._first = places.min(axis=0)
        self._last = places.max(axis=0)

    def nearest(self, places: Array) -> Ints:
        cells = (np.rint(np.clip(places, self._first, self._last)) - self._first).astype(np.int64)
        return np.asarray(self._nearest_by_cell[cells[..., 0], cells[..., 1]])

    def neighbours(self, site: int) -> Ints:
        return np.setdiff1d(self.nearest(self.places[site] + _MOORE_NEIGHBOURHOOD), [site])

    def pairs_around(self, site: int) -> Ints:
        return self.nearest(self.places[site] + _PAIR_OFFSETS)

    def random_neighbour(self, site: int, random: np.random.Generator, heat: float) -> int:
        distance = 1 + random.exponential(self.stride * np.sqrt(heat))
        angle = random.uniform(0, 2 * np.pi)
        offset = distance * np.array([np.sin(angle), np.cos(angle)])
        return int(self.nearest(self.places[site] + offset))

    def blocks(self, side: int) -> Ints:
        rows, columns = (self.places // side).T
        return np.asarray(rows * (columns.max() + 1) + columns)

    @functools.cached_property
    def _nearest_by_cell(self) -> Ints:
        """The nearest site to each cell of the sites' bounding box."""
        rows, columns = (self.places - self._first).T
        numbers = np.full((rows.max() + 1, columns.max() + 1), -1)
        numbers[rows, columns] = np.arange(len(rows))
        found = ndimage.distance_transform_edt(
            numbers < 0, return_distances=False, return_indices=True
        )
        return np.asarray(numbers[*found])


class SiteList(SiteLayout):
    """Separate sites, each a block of its own. The question keeps their names or ids.

    General optimizers such as TPE take sites that are close in the list for alike, so it helps
    them if the list is sorted by size or by quality.

    Args:
        count: The number of sites.
        coordinates: A point for each site, of shape (count, dimensions). Without them no site is
            nearer than another, and a random move goes to any.
    """

    AXES = ("site",)
    stride = 1

    def __init__(self, count: int, coordinates: ArrayLike | None = None) -> None:
        if count < 1:
            raise InputError(f"count = {count} is not allowed: a list needs at least one site.")
        self.places = np.arange(count)[:, None]
        self._points = points = None if coordinates is None else np.array(coordinates, dtype=float)
        if points is None:
            return
        if points.ndim != 2 or len(points) != count or not np.isfinite(points).all():
            raise InputError(
                f"coordinates must have one row of finite numbers for each of the {count} sites. "
                f"Those given have the shape {points.shape}."
            )

    def nearest(self, places: Array) -> Ints:
        return np.asarray(np.rint(np.clip(places[..., 0], 0, len(self) - 1)), dtype=np.int64)

    def neighbours(self, site: int) -> Ints:
        return self._by_distance(site)[: len(_MOORE_NEIGHBOURHOOD)]

    def pairs_around(self, site: int) -> Ints:
        others = self.neighbours(site)
        return np.column_stack([np.full_like(others, site), others])

    def random_neighbour(self, site: int, random: np.random.Generator, heat: float) -> int:
        if not len(others := self._by_distance(site)):
            return int(random.integers(len(self)))
        rank = int(random.exponential(1 + len(_MOORE_NEIGHBOURHOOD) * np.sqrt(heat)))
        return int(others[rank % len(others)])

    def blocks(self, side: int) -> Ints:
        return np.arange(len(self))

    def _by_distance(self, site: int) -> Ints:
        """The other sites from the nearest on, or none if there are no coordinates."""
        if self._points is None:
            return np.empty(0, np.int64)
        order = np.argsort(np.square(self._points - self._points[site]).sum(axis=1), kind="stable")
        return order[order != site]
