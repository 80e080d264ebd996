"""The features of GeoJSON, a GeoPackage or a shapefile: their shapes, and their columns."""

import contextlib
import json
import math
import sqlite3
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.files import read_text, require_file
from reserve_opt.maps import projections
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import gis_module, required_module
from reserve_opt.maps.side_files import side_files, staged

Attribute: TypeAlias = bool | int | float | str | None

# GDAL tells formats by their content, so a file must start as its suffix promises.
_STARTS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_JSON = (".geojson", ".json")


@dataclass(frozen=True, eq=False)
class Features:
    """For each feature, one of Shapely's geometries and a value in each column. Any may be None.

    Without a `crs`, they are taken to be in the map's coordinates.
    """

    path: Path
    shapes: Array
    crs: str | None
    columns: Mapping[str, list[Attribute]]


def holds_features(path: Path, layer: str | None) -> bool:
    """A GeoPackage can hold both rasters and features."""
    if path.suffix.lower() != ".gpkg":
        return path.suffix.lower() in (".shp", *_JSON)
    require_file(path)
    try:
        with staged(path) as copy, contextlib.closing(_read_only(copy)) as database:
            kinds = dict(database.execute("SELECT table_name, data_type FROM gpkg_contents"))
    except (sqlite3.Error, UnicodeError) as error:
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


def read_features(path: Path, layer: str | None = None) -> Features:
    require_file(path)
    shapely = required_module("shapely", f"Reading {path}")
    is_json = path.suffix.lower() in _JSON
    features = _read_geojson(path) if is_json else _read_with_ogr(path, layer)
    if not np.isfinite(shapely.get_coordinates(features.shapes)).all():
        raise InputError(f"{path} has coordinates that are not finite: export it again.")
    return features


def _read_geojson(path: Path) -> Features:
    """GDAL would follow a link in the member "crs"."""
    shapely = gis_module("shapely")
    text = read_text(path)
    try:
        document = json.loads(text)
        features = document.get("features", [document])
        geometries = [each.get("geometry", each) for each in features]
        shapes = [shapely.geometry.shape(each) if each else None for each in geometries]
        rows = [each.get("properties") or {} for each in features]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [_attribute(row.get(name)) for row in rows] for name in names}
        named = (document.get("crs") or {}).get("properties", {"name": "CRS84"}).get("name")
    except Exception as error:  # JSON of a wrong form raises many kinds.
        raise InputError(f"{path} is not readable GeoJSON ({error!r}): export it again.") from None
    code = projections.LONGITUDE_LATITUDE if str(named).endswith("CRS84") else str(named)
    if (crs := projections.parsed(code)) is None:
        raise InputError(
            f"{path} gives its projection as {document['crs']}. It must be a name such as "
            '"EPSG:32633", or be left out for longitude and latitude.'
        )
    return Features(path, np.array(shapes, dtype=object), crs, columns)


def _read_with_ogr(path: Path, layer: str | None) -> Features:
    raw = required_module("pyogrio.raw", f"Reading {path}")
    with path.open("rb") as file:
        if not file.read(16).startswith(_STARTS[path.suffix.lower()]):
            raise InputError(f"{path} is not what its suffix says: export it again.")
    with staged(path) as copy, warnings.catch_warnings(action="ignore"):
        try:
            options = {"layer": layer, "force_2d": True, "datetime_as_string": True}
            try:
                about, _, geometries, fields = raw.read(copy, **options)
            except UnicodeDecodeError:  # Text in a wrong encoding must not hide the shapes.
                about, _, geometries, fields = raw.read(copy, encoding="ISO-8859-1", **options)
            shapes = gis_module("shapely").from_wkb(geometries)
        except Exception as error:  # pyogrio and shapely raise many kinds, with no common base.
            cause = str(error).replace(str(copy.with_suffix("")), path.stem)
            raise InputError(
                f"{path} cannot be read ({cause}): export it again, and keep its side files with "
                "it."
            ) from None
    if geometries is None:
        raise InputError(f"{path} holds a table without shapes. Choose another layer.")
    if about["crs"] is None and (prj := side_files(path).get(".prj")):
        crs = projections.with_prj(Georeference(0, 0, 1, -1), prj).crs
    else:
        crs = about["crs"] and projections.parsed(about["crs"])
    columns = {
        str(name): [_attribute(value) for value in field.tolist()]
        for name, field in zip(about["fields"], fields, strict=True)
    }
    return Features(path, shapes, crs, columns)


def _attribute(value: Any) -> Attribute:
    """An empty value is None, however it is stored."""
    if isinstance(value, bool | int | None):
        return value
    if isinstance(value, float):
        return None if math.isnan(value) else value
    return str(value).strip() or None
