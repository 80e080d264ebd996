"""Makes one map of several layers, for the questions that plan on a map.

A question gives each layer to `MapReader.add`, which reads and checks it. `MapReader.units` then
puts all on one grid of cells, by a warp if asked, and aggregates square blocks of cells into
planning *units*. A *lock* is a layer that forces land into every plan, or keeps it out. `notes`
tell the user what was done, and `cautions` are warnings.
"""

import functools
import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from reserve_opt.arrays import Array, Bools, Floats, is_single_precision
from reserve_opt.errors import InputError
from reserve_opt.maps import projections, warping
from reserve_opt.maps.classes import class_warnings
from reserve_opt.maps.features import holds_features
from reserve_opt.maps.frame import Georeference, Grid, MapFrame, Raster, Window
from reserve_opt.maps.layer_files import LayerFile
from reserve_opt.maps.locks import at_threshold, locked_units, partial_lock_warnings, polygon_lock
from reserve_opt.maps.polygon_values import bounding_cell, rasterize_values
from reserve_opt.maps.polygons import Polygons, point_warnings
from reserve_opt.validation import Count, Parameters, Positive, as_floats

# How a layer's cells make a unit: by their mean, by their sum, or as a lock.
Role: TypeAlias = Literal["mean", "sum", "locked_in", "locked_out"]

_LARGEST_VALUE = 1e30  # A larger one is a no-data value, and would overflow in single precision.
_LOCKS: tuple[Role, Role] = ("locked_in", "locked_out")
_POLYGON_THRESHOLD = 0.5  # By default polygons lock a cell if they cover most of it.
_LARGEST_LOSS = 0.001  # Of a layer's total in a warp. Less is within the rounding of most data.
_NO_GRID = (
    "Polygons need a grid to lie on. Give one layer as a raster, or give the side of the cells in "
    "metres, as in warp = 500."
)


class Gridding(Parameters):
    """A study's keys for the grid: the cells along a unit's side, and the side of a warped cell."""

    aggregate: Annotated[Count, Field(le=100_000)] = 1
    warp: StrictBool | Positive = False


@dataclass
class Units:
    """The layers by unit, in a `window` that holds all data. A lock is true or false.

    `in_single_precision` names the summed layers that were stored so. `was_misread` is as in
    `Raster`. After a warp, `extents` are the grids of the rasters that bound the map.
    """

    layers: dict[str, Array]
    window: Window
    frame: MapFrame
    notes: list[str]
    cautions: list[str]
    in_single_precision: set[str]
    was_misread: bool
    extents: tuple[Grid, ...]


class MapReader:
    """Reads the layers of one map. `check` raises an error for a value out of its layer's range.

    Where a layer that is `optional` has no data, the land stays and the layer is 0.
    """

    def __init__(
        self,
        roles: Mapping[str, Role],
        check: Callable[[str, Floats], object],
        folder: Path,
        optional: Collection[str] = (),
    ) -> None:
        self._roles = roles
        self._check = check
        self._folder = folder
        self._optional = optional
        self._numbers: dict[str, Floats] = {}
        self._rasters: dict[str, Raster] = {}
        self._lock_polygons: dict[str, tuple[Polygons, float]] = {}  # With their thresholds.
        self._valued_polygons: dict[str, tuple[Polygons, Floats, LayerFile]] = {}
        self._in_single_precision: set[str] = set()
        self._totals: dict[str, float] = {}
        self._notes: list[str] = []
        self._cautions: list[str] = []

    def add(self, name: str, source: LayerFile | Floats) -> None:
        """Read and check a layer, which is a file, one number or a grid of numbers."""
        if not isinstance(source, LayerFile):
            self._check(name, source)
            if source.ndim:
                self._add_raster(name, Raster(Path(name), source), None)
            else:
                self._numbers[name] = source
            return
        path = self._folder / source.path
        if source.threshold and not self._is_lock(name):
            raise InputError(f"{name} is no lock, so it takes no threshold: remove that key.")
        if not holds_features(path, source.layer):
            self._add_raster(name, self._classified(name, source.raster(path), source), source)
        elif self._is_lock(name):
            threshold = source.threshold or _POLYGON_THRESHOLD
            self._lock_polygons[name] = source.chosen_polygons(path), threshold
        else:
            polygons, values = source.valued_polygons(path)
            self._check_range(name, path, values, (source.outside or 0) * source.scale)
            self._valued_polygons[name] = polygons, values, source

    def band_of(self, name: str) -> int | None:
        """Return the band of a layer that was read, as `Raster.band` has it."""
        return self._rasters[name].band if name in self._rasters else 1

    def units(self, aggregate: int, warp: bool | float, like: MapFrame | None = None) -> Units:
        """Put the layers on one grid, and aggregate them into units.

        A unit has data if half of its cells have it in every layer, or if it is locked in. A warp
        takes the grid of the map that it is `like`, if that was warped too.
        """
        if not (self._rasters or self._valued_polygons):
            raise InputError("Every layer is a single number: give at least one as a grid.")
        features = [polygons for polygons, _ in self._lock_polygons.values()]
        features += [polygons for polygons, _, _ in self._valued_polygons.values()]
        single = self._in_single_precision
        was_misread = any(raster.was_misread for raster in self._rasters.values())
        extents = self._extents() if warp else ()
        if warp:
            self._warp(None if warp is True else warp, like)
        elif self._valued_polygons:
            self._rasterize_polygons(*self._shared_grid())
        rasters = list(self._rasters.values())
        place = projections.common_place(rasters)
        missing = [np.isnan(x) for name, x in self._numbers.items() if not self._is_lock(name)]
        has_data = np.full(rasters[0].shape, not any(missing))
        for name, raster in self._rasters.items():
            if not self._is_lock(name):
                has_data &= raster.window.embed(~np.isnan(raster.values), False)
        frame = MapFrame(has_data, aggregate, place, bool(warp))
        source = next(raster for raster in rasters if raster.place == place)
        self._cautions += projections.distance_warnings(source.path.name, frame)
        self._cautions += self._mismatch_warnings(has_data)
        if place:
            for polygons in features:
                self._cautions += point_warnings(polygons, place, has_data)
        window = frame.window()
        layers = self._aggregated(frame, window)
        return Units(
            layers, window, frame, self._notes, self._cautions, single, was_misread, extents
        )

    def _is_lock(self, name: str) -> bool:
        return self._roles[name] in _LOCKS

    def _extents(self) -> tuple[Grid, ...]:
        """Return the grids of the rasters that bound the map: those with a projection, if any."""
        placed = [
            Grid(raster.place, raster.shape)
            for name, raster in self._rasters.items()
            if raster.place and not self._is_lock(name) and name not in self._optional
        ]
        return tuple([each for each in placed if each.place.crs] or placed)

    def _classified(self, name: str, raster: Raster, source: LayerFile) -> Raster:
        if classes := source.class_values():
            given = np.array([*classes.values.values(), classes.default or 0]) * source.scale
            self._check_range(name, "classes", given)
            raster, note = classes.of_raster(raster)
            self._notes.append(f"For {name}, {note}")
        elif not self._is_lock(name):
            is_intensive = self._roles[name] == "mean" and name not in self._optional
            self._cautions += class_warnings(raster, is_intensive)
        return raster

    def _check_range(self, name: str, where: Path | str, *values: ArrayLike) -> None:
        """Check values that are not yet on a grid, and blame `where` for a wrong one."""
        numbers = np.hstack(values)
        try:
            for extreme in (np.fmin.reduce(numbers), np.fmax.reduce(numbers)):
                self._check(name, np.array(extreme))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def _add_raster(self, name: str, raster: Raster, source: LayerFile | None) -> None:
        values = raster.values
        if self._roles[name] == "sum" and is_single_precision(values):
            self._in_single_precision.add(name)
        if source and source.scale != 1:
            values = values * source.scale
        try:
            self._check(name, values)
        except InputError as error:
            may_be_codes = source and class_warnings(raster, is_intensive=True)
            hint = " If it is a code, give the layer the key classes." if may_be_codes else ""
            raise InputError(f"{raster.path}: {error}{hint}") from None
        self._cautions += raster.cautions
        if self._is_lock(name) and source and source.threshold:
            values = at_threshold(values, source.threshold)
        elif self._is_lock(name):
            self._cautions += partial_lock_warnings(raster.path.name, values)
        raster = replace(raster, values=values)
        if name in self._optional:
            raster = replace(raster, values=np.nan_to_num(raster.whole()), box=None)
        self._rasters[name] = raster

    def _shared_grid(self) -> tuple[Georeference | None, Window]:
        """Return the rasters' georeference, and the window that holds their data."""
        if not self._rasters:
            raise InputError(_NO_GRID)
        rasters = list(self._rasters.values())
        boxes = [x.window for name, x in self._rasters.items() if not self._is_lock(name)]
        whole = Window(0, 0, *rasters[0].shape, rasters[0].shape)
        return projections.common_place(rasters), functools.reduce(Window.joined, boxes or [whole])

    def _rasterize_polygons(self, place: Georeference | None, box: Window) -> None:
        """Make rasters of the polygons that carry values, in this box of the grid."""
        for name, (polygons, values, source) in self._valued_polygons.items():
            is_summed = self._roles[name] == "sum"
            are_amounts = is_summed and source.classes is None
            outside = None if source.outside is None else source.outside * source.scale
            cells, cautions = rasterize_values(
                polygons,
                values,
                place and place.moved(*box.corner),
                box.shape,
                are_amounts=are_amounts,
                is_optional=name in self._optional,
                outside=0 if outside is None and is_summed and name in self._optional else outside,
            )
            raster = Raster(polygons.path, cells, place, tuple(cautions), box=box)
            self._add_raster(name, raster, None)
            how = "averaged by area"
            if are_amounts:
                totals = f"{np.nansum(cells):.6g} of {np.nansum(values):.6g}"
                how = "shared out by area" + ("" if outside else f": {totals} lie on the map")
            rest = "no data" if name not in self._optional else "0"
            self._notes.append(
                f"{name} has the column {source.column!r} of {polygons.path.name}, {how}. Land "
                f"outside its features has {rest if outside is None else f'{outside:g}'}."
            )

    def _polygon_locks(
        self, place: Georeference | None, shape: tuple[int, ...]
    ) -> dict[str, Floats]:
        locks = {}
        for name, (polygons, threshold) in self._lock_polygons.items():
            locks[name], rule, cautions = polygon_lock(polygons, threshold, place, shape)
            self._notes.append(f"{name} holds the {np.count_nonzero(locks[name]):,} cells {rule}.")
            self._cautions += cautions
        return locks

    def _warp(self, size: float | None, like: MapFrame | None) -> None:
        """Replace every raster and layer of polygons by a raster on one square grid."""
        extents = {}  # If no raster bounds the map, the first layer of polygons does.
        if all(self._is_lock(name) or name in self._optional for name in self._rasters):
            needed = [name for name in self._valued_polygons if name not in self._optional]
            extents = {name: bounding_cell(self._valued_polygons[name][0]) for name in needed[:1]}
        if (extents and size is None) or not (extents or self._rasters):
            raise InputError(_NO_GRID)
        rasters = warping.georeferenced(extents | self._rasters)
        outlines = [rasters.pop(name) for name in extents]
        values = {name: raster for name, raster in rasters.items() if not self._is_lock(name)}
        grid = warping.square_grid(outlines or list((values or rasters).values()), size)
        if like and like.is_warped and like.place and bool(like.place.crs) == bool(grid.place.crs):
            grid = Grid(like.place, like.has_data.shape)
        locks = {
            name: warping.warp_marks(raster, grid, keep_small=True)
            for name, raster in rasters.items()
            if name not in values
        }
        for name in (name for name in locks if (rasters[name].values > 0).any()):
            if not locks[name].any():
                raise InputError(
                    f"No locked cell of {rasters[name].path} lies on the map's land. Check its "
                    "projection, or leave the layer out."
                )
        locks |= self._polygon_locks(grid.place, grid.shape)
        self._lock_polygons = {}
        kept = np.zeros(grid.shape, bool)
        for name, shares in locks.items():
            kept |= (shares > 0) & (self._roles[name] == "locked_in")
        amounts = [name for name in values if self._roles[name] == "sum"]
        self._rasters, self._totals = warping.warp_layers(values, grid, amounts, kept)
        self._rasters |= {name: Raster(Path(name), x, grid.place) for name, x in locks.items()}
        self._rasterize_polygons(grid.place, Window(0, 0, *grid.shape, grid.shape))
        rows, columns = grid.shape
        where = "m, in Lambert's equal-area projection about the map's centre"
        self._notes.append(
            f"The layers were warped onto {rows:,} × {columns:,} square cells of "
            f"{grid.place.dx:g} {where if grid.place.crs else 'in their own coordinates'}. "
            "Densities were averaged, amounts summed and locks kept."
        )

    def _report_total(self, name: str, total: float) -> None:
        before = self._totals[name]
        self._notes.append(
            f"The total of {name} was {before:.6g} before the warp, and is {total:.6g}."
        )
        if total < before * (1 - _LARGEST_LOSS):
            self._cautions.append(
                "Patches of land that fill no half of a unit were dropped, with "
                f"{1 - total / before:.1%} of the total of {name}. To keep them, lower warp or "
                "aggregate."
            )

    def _aggregated(self, whole: MapFrame, window: Window) -> dict[str, Array]:
        frame = whole.cropped(window)
        box = whole.cells_of(window)
        cells = self._numbers | {name: x.within(box) for name, x in self._rasters.items()}
        for name, shares in self._polygon_locks(frame.place, frame.has_data.shape).items():
            cells[name] = shares
            if self._roles[name] == "locked_in" and (lost := (shares > 0) & ~frame.has_data).any():
                self._cautions.append(
                    f"{lost.sum():,} cells of the polygons of {name} have no data in another "
                    "layer. They count as outside the habitat."
                )
        locked = self._locked_units(frame, cells, box.corner)
        cover = frame.block_sums(np.array(1.0)) / frame.aggregate**2
        has_data = (cover >= 0.5) | locked["locked_in"]
        layers: dict[str, Array] = {}
        for name, values in cells.items():
            role = self._roles[name]
            if role in _LOCKS:
                layers[name] = locked[role]
            else:
                adds_up = role == "sum" and values.ndim > 0  # One number is that of a whole unit.
                combined = (frame.block_sums if adds_up else frame.block_means)(values)
                if adds_up and frame.is_warped:
                    self._totals.setdefault(name, float(combined.sum()))  # Polygons lack one.
                    combined = warping.redistribute_dropped(combined, cover, has_data)
                    self._report_total(name, float(combined[has_data].sum()))
                layers[name] = np.where(has_data, combined, np.nan)
        return layers

    def _locked_units(
        self, frame: MapFrame, cells: Mapping[str, Floats], corner: tuple[int, int]
    ) -> dict[str, Bools]:
        by_role = {self._roles[name]: values for name, values in cells.items()}
        inside, outside = (np.nan_to_num(by_role.get(role, np.array(0.0))) for role in _LOCKS)
        locked, notes = locked_units(frame, inside, outside, corner)
        given = [x.values for name, x in self._rasters.items() if self._roles[name] == "locked_in"]
        if not frame.block_sums(inside).any() and any((x > 0).any() for x in (inside, *given)):
            raise InputError(
                "Every locked_in cell is without data in another layer: check the layers."
            )
        self._notes += notes
        return locked

    def _mismatch_warnings(self, has_data: Bools) -> Iterator[str]:
        """Warn where data were left out because another layer has none."""
        for name, raster in self._rasters.items():
            if name in self._valued_polygons and self._valued_polygons[name][2].outside:
                continue  # It has data everywhere.
            if self._is_lock(name):
                holds = (raster.values > 0) & (self._roles[name] == "locked_in")
            elif name in self._optional:
                holds = raster.values > 0
            else:
                holds = ~np.isnan(raster.values)
            if (lost := holds & ~raster.window.cut(has_data)).any():
                first = np.unravel_index(lost.argmax(), lost.shape)
                row, column = np.add(first, raster.window.corner)
                yield (
                    f"{lost.sum():,} cells have data in {raster.path.name} but none in another "
                    f"layer, such as row {row}, column {column}. They count as outside the habitat."
                )


def checked_grid(name: str, values: ArrayLike, is_share: bool) -> Floats:
    """Return one number or a grid, if no value is negative, infinite, or a share above 1."""
    layer = as_floats(name, values)
    if layer.ndim not in (0, 2) or layer.size == 0:
        raise InputError(
            f"{name} must be one number or a grid of rows and columns, "
            f"not an array of shape {layer.shape}."
        )
    most = 1 if is_share else _LARGEST_VALUE
    rule = "between 0 and 1" if is_share else "finite and at least 0"
    wrong = (layer < 0) | (layer > most)
    if wrong.any():
        at = " at row {}, column {} (from 0)".format(*np.argwhere(wrong)[0]) if layer.ndim else ""
        raise InputError(
            f"{name} = {layer[wrong][0]:g}{at} is not allowed: it must be {rule}. "
            "Correct it or, if it is a no-data value, write NaN or give the layer the key nodata."
        )
    return layer


def layer_digests(
    layers: Mapping[str, Array], window: Window, side: float, frame: MapFrame | None
) -> dict[str, str]:
    """Return a digest of each layer and of the grid, by which a resumed study checks its map.

    Values are first rounded to single precision, so that their last bits do not count.
    """
    place = frame.place if frame else None
    corner = [f"{x:.9g}" for x in (place.x, place.y)] if place else []
    grid = [tuple(window), f"{side:.9g}", corner, bool(place and place.crs)]
    contents = {"grid": repr(grid).encode()}
    for name, layer in layers.items():
        contents[name] = np.nan_to_num(layer.astype("<f4"), nan=-1).tobytes()
    return {name: hashlib.sha256(data).hexdigest()[:16] for name, data in contents.items()}
