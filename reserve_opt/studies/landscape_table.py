"""The [landscape] table of a study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files.layers import landscape_of
from reserve_opt.files.rasters import Raster, projection_file, read_raster
from reserve_opt.models.landscape import LAYERS, LOCKS, Landscape, checked_layer
from reserve_opt.validation import Count, Parameters, Positive, keywords_of, suggest


class _LayerFile(Parameters):
    path: str
    band: Count = 1
    scale: Positive = 1.0


class _Blocks(Parameters):
    aggregate: Count = 1


@dataclass(frozen=True)
class LandscapeTable:
    """`resolved` gives the landscape again, in a folder that holds `copies` of these files."""

    landscape: Landscape
    resolved: dict[str, Any]
    copies: dict[str, Path]


def read_landscape(table: Mapping[str, Any], folder: Path, copy_folder: str) -> LandscapeTable:
    generator = keywords_of(Landscape.generate)
    keys = [*LAYERS, *LOCKS, "aggregate", *generator.model_fields]
    for key in (key for key in table if key not in keys):
        raise InputError(f"{key} is not a known key. {suggest(key, keys)}")
    given = {name: table[name] for name in (*LAYERS, *LOCKS) if name in table}
    settings = {key: value for key, value in table.items() if key not in given}
    if "seed" in settings:
        if given:
            raise InputError(f"seed generates the layers, so remove seed or {', '.join(given)}.")
        return LandscapeTable(Landscape.generate(**settings), dict(generator(**settings)), {})
    if missing := [name for name in ("prey", "predators") if name not in given]:
        raise InputError(
            f"{' and '.join(missing)} must be given, as a file or a number. "
            "Or give seed = 1 instead of layers, for a generated landscape."
        )
    aggregate = _Blocks(aggregate=settings.pop("aggregate", 1)).aggregate
    sources = {name: _source(name, layer) for name, layer in given.items()}
    layers = {name: _layer(name, source, folder) for name, source in sources.items()}
    landscape = landscape_of(layers, aggregate, settings)
    resolved = {**given, "aggregate": aggregate, "unit_size": landscape.unit_size}
    resolved["candidate_min_prey"] = landscape.candidate_min_prey
    copies = {}
    for name, source in sources.items():
        if isinstance(source, _LayerFile):
            path = folder / source.path
            copies[f"{copy_folder}/{name}{path.suffix}"] = path
            resolved[name] = {**dict(source), "path": f"{copy_folder}/{name}{path.suffix}"}
            if projection := projection_file(path):
                copies[f"{copy_folder}/{name}.prj"] = projection
    return LandscapeTable(landscape, resolved, copies)


def _source(name: str, layer: Any) -> _LayerFile | Floats:
    if isinstance(layer, int | float | list) and not isinstance(layer, bool):
        return checked_layer(name, layer)
    if not isinstance(layer, str | dict):
        raise InputError(f"{name} = {layer!r} must be a path, a number or {{path, band, scale}}.")
    return _LayerFile(path=layer) if isinstance(layer, str) else _LayerFile(**layer)


def _layer(name: str, source: _LayerFile | Floats, folder: Path) -> Raster | Floats:
    if not isinstance(source, _LayerFile):
        return source
    raster = read_raster(folder / source.path, source.band)
    try:
        return replace(raster, values=checked_layer(name, raster.values * source.scale))
    except InputError as error:
        raise InputError(f"{raster.path}: {error}") from None
