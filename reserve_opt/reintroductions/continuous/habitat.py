"""`Habitat`, the map on which animals are released: its layers, as a user gives them.

It checks them, and keeps the `HabitatGrid` of blocks on which they are simulated.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import ndimage

from reserve_opt.arrays import Floats
from reserve_opt.maps.layers import MapReader, Role, Units, checked_grid, layer_digests
from reserve_opt.reintroductions.continuous.grid import Edges, HabitatGrid, RasterCells, aggregated
from reserve_opt.validation import Count, Positive, Seed, checked

# How each layer is resampled. `allowed` is a mask: it may be polygons, and no data means 0.
ROLES: Mapping[str, Role] = {
    "capacity": "mean",
    "preference": "mean",
    "hazard": "mean",
    "resident_females": "sum",
    "resident_males": "sum",
    "allowed": "locked_out",
    "site_cost": "mean",
}

_DEFAULTS = dict.fromkeys(ROLES, 0.0) | {"preference": 1.0, "hazard": 1.0, "allowed": 1.0}
_OPTIONAL = ("resident_females", "resident_males", "site_cost")

CellSize = Annotated[Positive, Field(ge=1e-9, le=1e9)]
_Side = Annotated[Count, Field(ge=4, le=2000)]


def _whole_layer(name: str) -> Any:
    """Return a property that pads a layer to the whole raster, which may be large, on request."""

    def build(habitat: "Habitat") -> Floats | float:
        layer = habitat.grid.source.layers[name]
        return habitat.grid.source.box.embed(layer, np.nan) if layer.ndim else float(layer)

    return property(build)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Habitat:
    """A map of square cells: how many animals each holds, and where they may be released.

    Each layer is a grid of shape (rows, columns), such as `read_grid` gives, or one number for all
    cells. A cell that is NaN in any of the first three is a barrier. In the others NaN means 0. A
    habitat is immutable.

    Args:
        capacity: The density at which births stop, in animals for each km². Animals cross land
            where it is 0, but do not breed there.
        preference: Where animals tend to stay: without births and deaths, their density settles in
            proportion to it. 0 is a barrier. By default it is 1.
        hazard: A factor on mortality, such as for roads or hunting. By default it is 1.
        resident_females: The females in each cell at the start. By default there are none.
        resident_males: The same for males.
        allowed: 1 where animals may be released, and else 0. By default they may be anywhere.
        site_cost: What is paid once for using a cell. By default it is 0.
        cell_size: The side of a cell, in km.
        aggregate: Simulate blocks of so many cells each way, which is far quicker. The rows and
            columns of a plan then count those blocks. By default it is 1.
        edges: With "open", an animal that jumps off the map is lost, which suits a map that was cut
            out of wider land. With "closed", the default, the map's edge is a barrier.

    Raises:
        InputError: If the layers differ in shape, a value is out of range, or no cell has data.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> ro.Habitat(capacity=np.full((30, 40), 0.5), cell_size=1, aggregate=2)
        Habitat(15 x 20 cells of 2 km, 300 open to animals, 300 for release)
    """

    cell_size: float
    aggregate: int
    edges: Edges
    grid: HabitatGrid
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    is_too_coarse: bool  # Whether the blocks hide a barrier, or dilute narrow habitat.

    capacity = _whole_layer("capacity")
    preference = _whole_layer("preference")
    hazard = _whole_layer("hazard")
    resident_females = _whole_layer("resident_females")
    resident_males = _whole_layer("resident_males")
    allowed = _whole_layer("allowed")
    site_cost = _whole_layer("site_cost")

    @checked
    def __init__(
        self,
        capacity: ArrayLike,
        preference: ArrayLike = 1.0,
        hazard: ArrayLike = 1.0,
        resident_females: ArrayLike = 0.0,
        resident_males: ArrayLike = 0.0,
        allowed: ArrayLike = 1.0,
        site_cost: ArrayLike = 0.0,
        *,
        cell_size: CellSize,
        aggregate: Annotated[Count, Field(le=100_000)] = 1,
        edges: Edges = "closed",
    ) -> None:
        given = (capacity, preference, hazard, resident_females, resident_males, allowed, site_cost)
        reader = layer_reader(Path())
        numbers = {}
        for name, values in zip(ROLES, given, strict=True):
            layer = _checked_layer(name, values)
            if layer.ndim:
                reader.add(name, layer)
            else:
                numbers[name] = layer
        units = reader.units(1, warp=False)
        self._set_layers(replace(units, layers=units.layers | numbers), cell_size, aggregate, edges)

    @classmethod
    @checked
    def generate(
        cls,
        *,
        seed: Seed,
        rows: _Side = 40,
        columns: _Side = 50,
        cell_size: CellSize = 2.0,
        edges: Edges = "closed",
    ) -> Self:
        """Make up a map of good and poor land with some lakes, to try things on.

        Args:
            seed: Names the map, for good.
            rows: The number of rows. By default it is 40.
            columns: The number of columns. By default it is 50.
            cell_size: The side of a cell, in km. By default it is 2.
            edges: Whether the map's edge is "open" or, by default, "closed".

        Returns:
            A habitat whose capacity runs from 0 to 1.5, and whose animals prefer the better land.
        """
        # NumPy never changes this generator's stream, so a seed names one map for good.
        random = np.random.RandomState(seed)
        noise = ndimage.gaussian_filter(random.normal(size=(2, rows, columns)), (0, 3, 3))
        ranks = noise.reshape(2, -1).argsort().argsort().reshape(noise.shape) / noise[0].size
        quality = np.where(ranks[1] < 0.12, np.nan, ranks[0] ** 2)
        return cls(1.5 * quality, 0.3 + 0.7 * quality, cell_size=cell_size, edges=edges)

    @classmethod
    def of_map(cls, units: Units, cell_size: float, aggregate: int, edges: Edges) -> Self:
        """Make a habitat that knows where its rasters lie. `units` are their single cells."""
        habitat = object.__new__(cls)
        habitat._set_layers(units, cell_size, aggregate, edges)
        return habitat

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, after `aggregate`."""
        return self.grid.window.whole

    @property
    def land(self) -> HabitatGrid:
        """The name that `grid` had in version 0.2.0."""
        return self.grid

    def digests(self) -> dict[str, str]:
        source = self.grid.source
        return layer_digests(source.layers, source.box, self.cell_size, self.grid.frame)

    def _set_layers(self, units: Units, cell_size: float, aggregate: int, edges: Edges) -> None:
        layers = {
            name: np.asarray(units.layers.get(name, x), float) for name, x in _DEFAULTS.items()
        }
        for layer in (layer for layer in layers.values() if layer.ndim):
            layer.flags.writeable = False
        source = RasterCells(layers, units.window, cell_size, edges, units.extents)
        grid, on_layers, on_blocks = aggregated(source, replace(units.frame, aggregate=aggregate))
        vars(self).update(
            cell_size=cell_size,
            aggregate=aggregate,
            edges=edges,
            grid=grid,
            notes=tuple(units.notes),
            cautions=(*units.cautions, *on_layers, *on_blocks),
            is_too_coarse=bool(on_blocks),
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Habitat)
            and self.edges == other.edges
            and all(
                np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
                for name in (*ROLES, "cell_size", "aggregate")
            )
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.cell_size, self.aggregate))

    def __repr__(self) -> str:
        grid = self.grid
        edges = ", open edges" if self.edges == "open" else ""
        return (
            f"Habitat({self.shape[0]} x {self.shape[1]} cells of {grid.side:g} km, "
            f"{grid.is_open.sum():,} open to animals, {grid.allowed.sum():,} for release{edges})"
        )


def layer_reader(folder: Path) -> MapReader:
    return MapReader(ROLES, _checked_layer, folder, _OPTIONAL)


def _checked_layer(name: str, values: ArrayLike) -> Floats:
    return checked_grid(name, values, is_share=name == "allowed")
