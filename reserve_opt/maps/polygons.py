"""Polygons from GeoJSON, a GeoPackage or a shapefile, as the share of each cell that they cover."""

import contextlib
import json
import math
import sqlite3
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text, require_file
from reserve_opt.maps import projections
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import affine, gdal, gis_module, required_module
from reserve_opt.maps.side_files import side_files, staged

# GDAL tells formats by their content, so a file must start as its suffix promises.
_STARTS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_JSON = (".geojson", ".json")
_SAMPLES_A_SIDE = 16
_MOST_SAMPLES = 200_000_000
_PIECES_A_SIDE = 64  # A straight edge bends in another projection.


@dataclass(frozen=True, eq=False)
class Polygons:
    """Shapely's polygons. Without a `crs`, they are taken to be in the map's coordinates."""

    path: Path
    shapes: Array
    crs: str | None


def holds_polygons(path: Path, layer: str | None) -> bool:
    """A GeoPackage can hold both rasters and polygons."""
    if path.suffix.lower() != ".gpkg":
        return path.suffix.lower() in (".shp", *_JSON)
    require_file(path)
    try:
        with staged(path) as copy, contextlib.closing(_read_only(copy)) as database:
            kinds = dict(database.execute("SELECT table_name, data_type FROM gpkg_contents"))
    except sqlite3.Error as error:
        raise InputError(
            f"{path} is not a readable GeoPackage ({error}): export it again."
        ) from None
    kinds = {name: kind for name, kind in kinds.items() if kind != "attributes"}
    if layer is None and len(kinds) == 1:
        (layer,) = kinds
    if layer not in kinds:
        wrong = f"has no layer {layer!r}" if layer else f"holds {len(kinds)} layers"
        names = ", ".join(map(str, kinds))
        raise InputError(f"{path} {wrong}. Choose one of these with the key layer: {names}.")
    return bool(kinds[layer] == "features")


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)


def read_polygons(path: Path, layer: str | None = None) -> Polygons:
    require_file(path)
    shapely = required_module("shapely", f"Reading {path}")
    is_json = path.suffix.lower() in _JSON
    shapes, crs = _read_geojson(path) if is_json else _read_with_ogr(path, layer)
    parts = shapes[~shapely.is_missing(shapes)]
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    for part in parts[shapely.get_type_id(parts) != shapely.GeometryType.POLYGON][:1]:
        raise InputError(
            f"{path} holds a {part.geom_type}, which covers no land. Keep only polygons, or give "
            "points and lines a buffer."
        )
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError(f"{path} has coordinates that are not finite: export it again.")
    return Polygons(path, parts, crs)


def _read_geojson(path: Path) -> tuple[Array, str | None]:
    """GDAL would follow a link in the member "crs"."""
    shapely = gis_module("shapely")
    text = read_text(path)
    try:
        document = json.loads(text)
        features = document.get("features", [document])
        geometries = [each.get("geometry", each) for each in features]
        shapes = [shapely.geometry.shape(each) for each in geometries if each]
        named = (document.get("crs") or {}).get("properties", {"name": "CRS84"}).get("name")
    except Exception as error:  # JSON of a wrong form raises many kinds.
        raise InputError(f"{path} is not readable GeoJSON ({error!r}): export it again.") from None
    code = projections.LONGITUDE_LATITUDE if str(named).endswith("CRS84") else str(named)
    if (crs := projections.parsed(code)) is None:
        raise InputError(
            f"{path} gives its projection as {document['crs']}. It must be a name such as "
            '"EPSG:32633", or be left out for longitude and latitude.'
        )
    return np.array(shapes, dtype=object), crs


def _read_with_ogr(path: Path, layer: str | None) -> tuple[Array, str | None]:
    raw = required_module("pyogrio.raw", f"Reading {path}")
    with path.open("rb") as file:
        if not file.read(16).startswith(_STARTS[path.suffix.lower()]):
            raise InputError(f"{path} is not what its suffix says: export it again.")
    with staged(path) as copy, warnings.catch_warnings(action="ignore"):
        try:
            about, _, geometries, _ = raw.read(copy, layer=layer, columns=[], force_2d=True)
            shapes = gis_module("shapely").from_wkb(geometries)
        except Exception as error:  # pyogrio and shapely raise many kinds, with no common base.
            cause = str(error).replace(str(copy.with_suffix("")), path.stem)
            raise InputError(
                f"{path} cannot be read ({cause}): export it again, and keep its side files with "
                "it."
            ) from None
    if about["crs"] is None and (prj := side_files(path).get(".prj")):
        return shapes, projections.with_prj(Georeference(0, 0, 1, -1), prj).crs
    return shapes, about["crs"] and projections.parsed(about["crs"])


def covered_shares(
    polygons: Polygons, place: Georeference | None, shape: tuple[int, ...]
) -> tuple[Floats, tuple[str, ...]]:
    """The share of each cell that is covered, from a lattice of points in it, and any cautions."""
    name = polygons.path.name
    if place is None:
        raise InputError(
            f"{polygons.path} holds polygons, and no layer has a place on which to lay them. Give "
            "one layer as a GeoTIFF or an ASCII grid."
        )
    shapes = polygons.shapes
    cautions: tuple[str, ...] = ()
    if projections.is_on_earth(polygons.crs) and projections.is_on_earth(place.crs):
        shapes = _reprojected(polygons, place, shape)
    elif len(shapes):
        unknown = "The map" if projections.is_on_earth(polygons.crs) else name
        cautions = (
            f"{unknown} names no projection, so the polygons of {name} were taken to be in the "
            "map's own coordinates. If they are not, give that layer the key crs.",
        )
    side = int(np.clip(math.isqrt(_MOST_SAMPLES // math.prod(shape)) // 2 * 2, 2, _SAMPLES_A_SIDE))
    inside = np.zeros((shape[0] * side, shape[1] * side), np.uint8)
    with gdal(f"Reading {polygons.path}") as rasterio:
        if len(shapes):
            lattice = affine(place) * rasterio.Affine.scale(1 / side)
            gis_module("rasterio.features").rasterize(shapes, out=inside, transform=lattice)
    shares = inside.reshape(shape[0], side, shape[1], side).sum(axis=(1, 3)) / side**2
    # A polygon may be so small that it falls between the points.
    shapely = gis_module("shapely")
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    touched = place.cells_at(x, y, shape)
    shares[touched] = np.maximum(shares[touched], 1e-9)
    if len(polygons.shapes) and not shares.any():
        raise InputError(
            f"No polygon of {polygons.path} lies on the map's land. Check the projections of both, "
            "and that longitude comes before latitude. Or leave the layer out."
        )
    return shares, cautions


def _reprojected(polygons: Polygons, place: Georeference, shape: tuple[int, ...]) -> Array:
    """The parts near the map, in its projection. Those far away may have no place in it."""
    shapely = gis_module("shapely")
    source = str(polygons.crs)
    target = str(place.crs)
    shapes = polygons.shapes
    in_degrees = projections.is_in_degrees(source)
    if in_degrees and (abs(shapely.get_coordinates(shapes)) > (360, 90)).any():
        raise InputError(
            f"{polygons.path} should be in longitude and latitude, but its coordinates are out of "
            'their range. Give the layer its projection, as in crs = "EPSG:32633".'
        )
    rows, columns = np.meshgrid(*(np.linspace(-1, length + 1, 21) for length in shape))
    x, y = projections.converted(target, source, *place.points(rows, columns))
    if not np.isfinite([x, y]).all():
        return shapes[:0]
    if in_degrees and np.ptp(x) > 180:  # The map lies across the date line.
        x[0, :2] = -180, 180
    near = shapely.intersection(
        shapely.make_valid(shapes), shapely.box(x.min(), y.min(), x.max(), y.max())
    )
    near = shapely.get_parts(shapely.get_parts(near))
    near = shapely.segmentize(near[shapely.area(near) > 0], np.ptp(y) / _PIECES_A_SIDE)
    moved = shapely.transform(near, lambda xy: projections.converted(source, target, *xy.T).T)
    return np.asarray(moved[np.isfinite(shapely.area(moved))])
