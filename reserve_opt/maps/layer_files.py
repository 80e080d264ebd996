"""A layer that a study gives as a file: its keys, and the reading of the file under those keys.

The file is a raster, polygons that only mark land (a lock or a plan), or polygons with values.
`LayerFile` has a method for each, which refuses the keys that do not apply.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.classes import Classes, checked_codes
from reserve_opt.maps.features import (
    column_names,
    column_values,
    missing_value_warnings,
    read_features,
    selected_by,
    selection_warnings,
)
from reserve_opt.maps.frame import Raster
from reserve_opt.maps.gdal_rasters import FIRST_BAND
from reserve_opt.maps.polygons import Polygons, as_polygons
from reserve_opt.maps.rasters import read_raster
from reserve_opt.validation import Count, NonNegative, Parameters, Positive, Share

_Number = Annotated[float, Field(strict=True)]


def _with_text_keys(table: Any) -> Any:
    """Turn the codes of `classes` into text, as they are in TOML."""
    if not isinstance(table, dict):
        return table
    if any(isinstance(value, dict) for value in table.values()):
        raise ValueError('a code with a point in it needs quotes, as in "1.5" = 2')
    return {str(key): value for key, value in table.items()}


_Classes = Annotated[
    dict[str, _Number], BeforeValidator(_with_text_keys), AfterValidator(checked_codes)
]


class LayerFile(Parameters):
    """The keys of a layer that is a file. docs/map-files.md explains each."""

    path: str
    band: Count = FIRST_BAND
    scale: Positive = 1.0
    layer: str | None = None
    nodata: _Number | None = None
    crs: str | None = None
    threshold: Annotated[Share, Field(gt=0)] | None = None
    classes: _Classes | None = None
    default: _Number | None = None
    column: str | None = None
    outside: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_default_beside_classes(cls, keys: Any) -> Any:
        """Accept `default` inside the table `classes` too, but never without it."""
        classes = keys.get("classes")
        if isinstance(classes, dict) and "default" in classes and "default" not in keys:
            rest = {code: value for code, value in classes.items() if code != "default"}
            return keys | {"classes": rest, "default": classes["default"]}
        if keys.get("default") is not None and classes is None:
            raise ValueError(
                "default is the value of codes that classes does not list, so it needs classes. "
                "The value of land that no polygon covers is the key outside."
            )
        return keys

    def class_values(self) -> Classes | None:
        return None if self.classes is None else Classes(self.classes, self.default)

    def raster(self, path: Path) -> Raster:
        """Read the file as a raster, without yet applying `classes` and `scale`."""
        self._refuse(f"{path} is a raster, which takes", "column", "outside")
        raster = read_raster(path, self.band, self.layer, self.nodata)
        if not self.crs:
            return raster
        if raster.place is None:
            raise InputError(f"{path} has no coordinates, so it takes no crs: remove that key.")
        place = projections.with_crs(raster.place, projections.named(self.crs))
        return replace(raster, place=place)

    def chosen_polygons(self, path: Path) -> Polygons:
        """Read the features that mark land: all, or those that `column` selects."""
        self._refuse(f"{path} holds polygons, which take", "band", "scale", "outside")
        if self.column is None:
            subject = f"Without the key column, the polygons of {path} take"
            self._refuse(subject, "classes", "nodata")
        features = read_features(path, self.layer)
        if self.column is None:
            return self._with_crs(as_polygons(features, selection_warnings(features)))
        chosen, cautions = selected_by(features, self.column, self.class_values(), self.nodata)
        features = replace(features, shapes=features.shapes[chosen])
        return self._with_crs(as_polygons(features, cautions))

    def valued_polygons(self, path: Path) -> tuple[Polygons, Floats]:
        """Read the features, and the value of each after `classes` and `scale`."""
        self._refuse(f"{path} holds polygons, which take", "band")
        features = read_features(path, self.layer)
        if self.column is None:
            raise InputError(
                f"{path} holds polygons, which only a lock can be without the key column. Give the "
                f"column that has their values. {column_names(features)}"
            )
        values, cautions = column_values(features, self.column, self.class_values(), self.nodata)
        cautions += missing_value_warnings(features, self.column, self.class_values())
        polygons = as_polygons(features, cautions)
        if np.isnan(values[polygons.owners]).all():
            raise InputError(f"No feature of {path} has both a shape and a value in that column.")
        return self._with_crs(polygons), values * self.scale

    def _with_crs(self, polygons: Polygons) -> Polygons:
        return replace(polygons, crs=projections.named(self.crs)) if self.crs else polygons

    def _refuse(self, subject: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) != LayerFile.model_fields[key].default:
                raise InputError(f"{subject} no {key}: remove that key.")
