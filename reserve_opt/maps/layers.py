"""Several layers as one map: read, checked, put on one grid and gathered into planning units."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from reserve_opt.arrays import Array, Bools, Floats, is_single_precision
from reserve_opt.errors import InputError
from reserve_opt.maps import projections, warping
from reserve_opt.maps.alignment import common_place
from reserve_opt.maps.frame import Georeference, MapFrame, Raster, Window
from reserve_opt.maps.locks import (
    LockedUnits,
    locked_units,
    locking,
    partial_lock_doubts,
    patch_doubts,
)
from reserve_opt.maps.polygons import Polygons, covered_shares, holds_polygons, read_polygons
from reserve_opt.maps.rasters import read_raster
from reserve_opt.validation import Count, Parameters, Positive, Share, as_floats

# How a layer's cells make a unit: by their mean, by their sum, or as a lock.
Role: TypeAlias = Literal["mean", "sum", "locked_in", "locked_out"]

LARGEST_VALUE = 1e30

_LOCKS: tuple[Role, Role] = ("locked_in", "locked_out")
_POLYGON_THRESHOLD = 0.5
_LARGEST_LOSS = 0.001


class LayerFile(Parameters):
    """The keys of a layer that is a file."""

    path: str
    band: Count = 1
    scale: Positive = 1.0
    layer: str | None = None
    nodata: Annotated[float, Field(strict=True)] | None = None
    crs: str | None = None
    threshold: Annotated[Share, Field(gt=0)] | None = None


class Gridding(Parameters):
    """The keys that say on which grid the layers are gathered."""

    aggregate: Annotated[Count, Field(le=100_000)] = 1
    warp: StrictBool | Positive = False


@dataclass
class Units:
    """The layers by unit, in a `window` that holds all data. A lock is 1 or 0.

    `in_single_precision` names the summed layers that were stored so. `was_misread` is as in
    `Raster`.
    """

    layers: dict[str, Array]
    window: Window
    frame: MapFrame
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    in_single_precision: set[str] = field(default_factory=set)
    was_misread: bool = False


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
        self._polygons: dict[str, tuple[Polygons, float]] = {}
        self._in_single_precision: set[str] = set()
        self._totals: dict[str, float] = {}
        self._notes: list[str] = []
        self._cautions: list[str] = []

    def add(self, name: str, source: LayerFile | Floats) -> None:
        """A layer is a file, one number or a grid of numbers."""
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
        if holds_polygons(path, source.layer):
            self._add_polygons(name, path, source)
            return
        raster = read_raster(path, source.band, source.layer, source.nodata)
        if source.crs:
            if raster.place is None:
                raise InputError(f"{path} has no coordinates, so it takes no crs: remove that key.")
            raster = replace(raster, place=replace(raster.place, crs=_projection(source.crs)))
        self._add_raster(name, raster, source)

    def units(self, aggregate: int, warp: bool | float, like: MapFrame | None = None) -> Units:
        """A unit has data if half of its cells have it in every layer, or if it is locked in.

        A warp takes the grid of the map that it is `like`, if that was warped too.
        """
        if not self._rasters:
            raise InputError("Every layer is a single number: give at least one as a grid.")
        single = self._in_single_precision
        was_misread = any(raster.was_misread for raster in self._rasters.values())
        if warp:
            self._warp(None if warp is True else warp, like)
        rasters = list(self._rasters.values())
        place = common_place(rasters)
        missing = [np.isnan(x) for name, x in self._numbers.items() if not self._is_lock(name)]
        has_data = np.full(rasters[0].shape, not any(missing))
        for name, raster in self._rasters.items():
            if not self._is_lock(name):
                has_data &= raster.window.embed(~np.isnan(raster.values), False)
        frame = MapFrame(has_data, aggregate, place, bool(warp))
        self._cautions += projections.distance_doubts(self._placed(place).path.name, frame)
        self._cautions += self._mismatches(has_data)
        window = frame.window()
        layers = self._gathered(frame, window)
        return Units(layers, window, frame, self._notes, self._cautions, single, was_misread)

    def _is_lock(self, name: str) -> bool:
        return self._roles[name] in _LOCKS

    def _placed(self, place: Georeference | None) -> Raster:
        return next(raster for raster in self._rasters.values() if raster.place == place)

    def _add_raster(self, name: str, raster: Raster, source: LayerFile | None) -> None:
        values = raster.values
        if self._roles[name] == "sum" and is_single_precision(values):
            self._in_single_precision.add(name)
        if source and source.scale != 1:
            values = values * source.scale
        try:
            self._check(name, values)
        except InputError as error:
            raise InputError(f"{raster.path}: {error}") from None
        self._cautions += raster.cautions
        if raster.has_palette and not self._is_lock(name):
            self._cautions.append(
                f"{raster.path.name} has a table of colours, so its values may number classes or "
                "shades. Make sure that they are the layer's own values."
            )
        if self._is_lock(name) and source and source.threshold:
            values = locking(values, source.threshold)
        elif self._is_lock(name):
            self._cautions += partial_lock_doubts(raster.path.name, values)
        raster = replace(raster, values=values)
        if name in self._optional:
            raster = replace(raster, values=np.nan_to_num(raster.whole()), box=None)
        self._rasters[name] = raster

    def _add_polygons(self, name: str, path: Path, source: LayerFile) -> None:
        if not self._is_lock(name):
            raise InputError(
                f"{path} holds polygons, which only a lock can be. Give {name} as a raster."
            )
        for key in source.model_fields_set & {"band", "scale", "nodata"}:
            if getattr(source, key) != LayerFile.model_fields[key].default:
                raise InputError(f"{path} holds polygons, which take no {key}: remove that key.")
        polygons = read_polygons(path, source.layer)
        if source.crs:
            polygons = replace(polygons, crs=_projection(source.crs))
        self._polygons[name] = polygons, source.threshold or _POLYGON_THRESHOLD

    def _polygon_locks(
        self, place: Georeference | None, shape: tuple[int, ...]
    ) -> dict[str, Floats]:
        locks = {}
        for name, (polygons, threshold) in self._polygons.items():
            shares, cautions = covered_shares(polygons, place, shape)
            self._cautions += cautions
            locks[name] = locking(shares, threshold)
            self._notes.append(
                f"{name} holds the {np.count_nonzero(locks[name]):,} cells of which its polygons "
                f"cover at least {threshold:.0%}."
            )
            self._cautions += patch_doubts(polygons.path.name, shares, threshold)
        return locks

    def _warp(self, size: float | None, like: MapFrame | None) -> None:
        rasters = warping.with_places(self._rasters)
        values = {name: raster for name, raster in rasters.items() if not self._is_lock(name)}
        grid = warping.square_grid(list((values or rasters).values()), size)
        if like and like.is_warped and like.place and bool(like.place.crs) == bool(grid.place.crs):
            grid = warping.SquareGrid(like.place, like.has_data.shape)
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
        self._polygons = {}
        kept = np.zeros(grid.shape, bool)
        for name, shares in locks.items():
            kept |= (shares > 0) & (self._roles[name] == "locked_in")
        amounts = [name for name in values if self._roles[name] == "sum"]
        self._rasters, self._totals = warping.warp_layers(values, grid, amounts, kept)
        self._rasters |= {name: Raster(Path(name), x, grid.place) for name, x in locks.items()}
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

    def _gathered(self, whole: MapFrame, window: Window) -> dict[str, Array]:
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
        has_data = 2 * frame.block_sums(np.array(1.0)) >= frame.aggregate**2
        has_data |= locked.locked_in
        layers: dict[str, Array] = {}
        for name, values in cells.items():
            role = self._roles[name]
            if role in _LOCKS:
                layers[name] = getattr(locked, role)
            else:
                adds_up = role == "sum" and values.ndim > 0  # One number is that of a whole unit.
                combined = (frame.block_sums if adds_up else frame.block_means)(values)
                if adds_up and frame.is_warped:
                    cover = frame.block_sums(np.array(1.0)) / frame.aggregate**2
                    combined = warping.with_slivers(combined, cover, has_data)
                    self._report_total(name, float(combined[has_data].sum()))
                layers[name] = np.where(has_data, combined, np.nan)
        return layers

    def _locked_units(
        self, frame: MapFrame, cells: Mapping[str, Floats], corner: tuple[int, int]
    ) -> LockedUnits:
        by_role = {self._roles[name]: values for name, values in cells.items()}
        inside, outside = (np.nan_to_num(by_role.get(role, np.array(0.0))) for role in _LOCKS)
        locked = locked_units(frame, inside, outside, corner)
        given = [x.values for name, x in self._rasters.items() if self._roles[name] == "locked_in"]
        if not frame.block_sums(inside).any() and any((x > 0).any() for x in (inside, *given)):
            raise InputError(
                "Every locked_in cell is without data in another layer: check the layers."
            )
        self._notes += locked.notes
        return locked

    def _mismatches(self, has_data: Bools) -> Iterator[str]:
        """Say where data were left out because another layer has none."""
        for name, raster in self._rasters.items():
            if self._is_lock(name):
                holds = (raster.values > 0) & (self._roles[name] == "locked_in")
            elif name in self._optional:
                holds = raster.values > 0
            else:
                holds = ~np.isnan(raster.values)
            if (lost := holds & ~raster.window.cut(has_data)).any():
                row, column = np.add(
                    np.unravel_index(lost.argmax(), lost.shape), raster.window.corner
                )
                yield (
                    f"{lost.sum():,} cells have data in {raster.path.name} but none in another "
                    f"layer, such as row {row}, column {column}. They count as outside the habitat."
                )


def checked_grid(name: str, values: ArrayLike, is_share: bool) -> Floats:
    """One number or a grid, with every value in the layer's range."""
    layer = as_floats(name, values)
    if layer.ndim not in (0, 2) or layer.size == 0:
        raise InputError(
            f"{name} must be one number or a grid of rows and columns, "
            f"not an array of shape {layer.shape}."
        )
    most = 1 if is_share else LARGEST_VALUE
    rule = "between 0 and 1" if is_share else "finite and at least 0"
    wrong = (layer < 0) | (layer > most)
    if wrong.any():
        place = (
            " at row {}, column {} (from 0)".format(*np.argwhere(wrong)[0]) if layer.ndim else ""
        )
        raise InputError(
            f"{name} = {layer[wrong][0]:g}{place} is not allowed: it must be {rule}. "
            "Correct it or, if it is a no-data value, write NaN or give the layer the key nodata."
        )
    return layer


def layer_digests(
    layers: Mapping[str, Array], window: Window, side: float, frame: MapFrame | None
) -> dict[str, str]:
    """One for each layer and one for the grid, blind to the last bits of a double."""
    place = frame.place if frame else None
    corner = [f"{x:.9g}" for x in (place.x, place.y)] if place else []
    grid = [tuple(window), f"{side:.9g}", corner, bool(place and place.crs)]
    contents = {"grid": repr(grid).encode()}
    for name, layer in layers.items():
        contents[name] = np.nan_to_num(layer.astype("<f4"), nan=-1).tobytes()
    return {name: hashlib.sha256(data).hexdigest()[:16] for name, data in contents.items()}


def _projection(text: str) -> str:
    if (crs := projections.parsed(text.strip())) is None:
        raise InputError(f'crs = {text!r} is not known. Give a code, such as "EPSG:32633".')
    return crs
