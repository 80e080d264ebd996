"""Reads vector files (GeoJSON, GeoPackage, shapefile) as features: shapes with attributes.

A column of attributes either gives each feature a value, or selects the features that count.
`polygons.py` then lays the shapes on a grid.
"""

import contextlib
import json
import math
import re
import sqlite3
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text, require_file
from reserve_opt.maps import projections
from reserve_opt.maps.classes import Attribute, Classes
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import required_module, shapely
from reserve_opt.maps.side_files import side_files, staged
from reserve_opt.maps.text_grids import NO_DATA
from reserve_opt.validation import listing

# GDAL tells formats by their content, so a file must start as its suffix promises.
_STARTS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_JSON = (".geojson", ".json")

_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), 0.0),
}
_CHOOSING = re.compile(
    r"select|chose|choice|solution|status|lock|protect|keep|allow|permit|includ|exclu|best", re.I
)
_NUMBERING = re.compile(r"(.*_|f|o|pu|object)?id|index|row|col(umn)?", re.IGNORECASE)
_MOST_CHOICES = 4  # A column of statuses has few values: Marxan's has four.
# These columns mark the plans that we write, whose other numbers may happen to be 0 and 1.
_OUR_COLUMNS = ({"row", "column", "locked_in", "contribution"}, {"row", "column", "time", "x", "y"})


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
    """Whether a layer is features and no raster. A GeoPackage can hold both."""
    if path.suffix.lower() != ".gpkg":
        return path.suffix.lower() in (".shp", *_JSON)
    require_file(path)
    try:
        with staged(path) as copy:
            read_only = sqlite3.connect(f"{copy.as_uri()}?immutable=1", uri=True)
            with contextlib.closing(read_only) as database:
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


def read_features(path: Path, layer: str | None = None) -> Features:
    require_file(path)
    required_module("shapely", f"Reading {path}")
    is_json = path.suffix.lower() in _JSON
    features = _read_geojson(path) if is_json else _read_with_ogr(path, layer)
    if not np.isfinite(shapely.get_coordinates(features.shapes)).all():
        raise InputError(f"{path} has coordinates that are not finite: export it again.")
    return features


def _read_geojson(path: Path) -> Features:
    """Parse GeoJSON without GDAL, which would follow a link in the member "crs"."""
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
            shapes = shapely.from_wkb(geometries)
        except Exception as error:  # pyogrio and shapely raise many kinds, with no common base.
            cause = str(error).replace(str(copy.with_suffix("")), path.stem)
            remedy = "export it again, and keep its side files with it."
            raise InputError(f"{path} cannot be read ({cause}): {remedy}") from None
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
    """Return a value as a plain type. An empty value is None, however it is stored."""
    if isinstance(value, bool | int | None):
        return value
    if isinstance(value, float):
        return None if math.isnan(value) else value
    return str(value).strip() or None


def column_values(
    features: Features, column: str, classes: Classes | None, nodata: float | None = None
) -> tuple[Floats, list[str]]:
    """Return each feature's number in a column, or NaN where it has none, and any warnings."""
    values = _read_column(features, column, classes, nodata)
    name = f"column {column!r} of {features.path.name}"
    if classes:
        return classes.of_column(f"the {name}", values)
    numbers = []
    for value in values:
        try:
            numbers.append(_as_number(value))
        except (ValueError, OverflowError):
            raise InputError(
                f"The {name} holds {str(value)[:40]!r}, which is no number. In a study, give "
                f"each of its values a number with the key classes: it holds {_distinct(values)}."
            ) from None
    return np.array(numbers, float), []


def selected_by(
    features: Features, column: str, classes: Classes | None, nodata: float | None = None
) -> tuple[Bools, list[str]]:
    """Return which features have 1, true or yes in a column, and any warnings."""
    values, cautions = column_values(features, column, classes, nodata)
    for wrong in values[~np.isin(np.nan_to_num(values), (0, 1))][:1]:
        raise InputError(
            f"The column {column!r} of {features.path.name} gives {wrong:.10g}, and must give 1 "
            "for a feature that counts, and else 0. In a study, turn its values into those with "
            "keys such as classes = { 2 = 1 }, default = 0."
        )
    if len(values) and not (values == 1).any():
        cautions.append(f"The column {column!r} chooses no feature of {features.path.name}.")
    return values == 1, cautions


def selection_warnings(features: Features) -> list[str]:
    """Warn if all features were taken, though a column seems meant to select some."""
    ours = set().union(*(names for names in _OUR_COLUMNS if names <= set(features.columns)))
    choosing = [
        name
        for name, values in features.columns.items()
        if name not in ours and (not ours or _CHOOSING.search(name))
        if _seems_to_choose(name, values)
    ]
    if not choosing:
        return []
    choosing.sort(key=lambda name: not _CHOOSING.search(name))
    shown = listing(choosing, lambda name: f"{name[:40]!r} ({_distinct(features.columns[name])})")
    return [
        f"All {len(features.shapes):,} features of {features.path.name} were taken, though a "
        f"column seems to choose among them: {shown}. To take only those with 1, true or yes, "
        f'give column = "{choosing[0][:40]}". For a plan, the command line takes it as --column.'
    ]


def missing_value_warnings(features: Features, column: str, classes: Classes | None) -> list[str]:
    """Warn if features that should each have a value lack it."""
    if not (gaps := _read_column(features, column, classes, None).count(None)):
        return []
    return [
        f"{gaps:,} features of {features.path.name} have nothing in the column {column!r}, so the "
        "layer has no data there. Fill in their values."
    ]


def column_names(features: Features) -> str:
    names = listing(features.columns, lambda name: name[:40])
    return f"Its columns are: {names}." if features.columns else "It has no columns."


def _read_column(
    features: Features, column: str, classes: Classes | None, nodata: float | None
) -> list[Attribute]:
    """Return a column's values, with None for every spelling of a missing value."""
    # As in a GIS, capitals do not count, unless they tell two columns apart.
    names = [name for name in features.columns if name.lower() == column.lower()]
    if column not in names and len(names) != 1:
        raise InputError(f"{features.path} has no column {column!r}. {column_names(features)}")
    listed = classes.values if classes else ()  # NA may be a class, such as North America.
    return [
        None if each == nodata or (str(each).lower() in NO_DATA and each not in listed) else each
        for each in features.columns[column if column in names else names[0]]
    ]


def _as_number(value: Attribute) -> float:
    """Return a value as a number. Any spelling of yes is 1, and of no 0."""
    if "_" in str(value):  # Python's float would ignore it.
        raise ValueError
    return math.nan if value is None else float(_FLAGS.get(str(value).lower(), value))


def _seems_to_choose(name: str, values: list[Attribute]) -> bool:
    kinds = {_FLAGS.get(str(each).lower(), each) for each in values}
    if _CHOOSING.search(name):
        repeats = 1 < len(kinds) <= _MOST_CHOICES and len(kinds) < len(values)
        return repeats or (kinds <= {0, 1, None} and not kinds <= {1} and kinds != {None})
    return kinds <= {0, 1, None} and {1} < kinds and not _NUMBERING.fullmatch(name)


def _distinct(values: list[Attribute]) -> str:
    return listing(dict.fromkeys("empty" if each is None else str(each)[:40] for each in values))
