"""The tables of a reserve study: [model], [landscape] and [[ensemble]]."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference, MapFrame
from reserve_opt.maps.layers import common_place
from reserve_opt.maps.rasters import Raster, projection_file, read_raster
from reserve_opt.problems.inputs import Inputs, Table, within
from reserve_opt.reserves.landscape import LAYERS, LOCKS, Landscape, checked_layer
from reserve_opt.validation import Count, Parameters, Positive, keywords_of, suggest, validated


class _Member(Parameters):
    model: Table = Field(default_factory=dict)
    landscape: Table = Field(default_factory=dict)


class _Tables(_Member):
    ensemble: tuple[Table, ...] = ()


class _LayerFile(Parameters):
    path: str
    band: Count = 1
    scale: Positive = 1.0


@dataclass(frozen=True)
class _LandscapeTable:
    """`resolved` gives the landscape again, in a folder that holds `copies` of these files."""

    landscape: Landscape
    resolved: dict[str, Any]
    copies: dict[str, Path]


def read_scenarios(model_class: type, tables: Table, folder: Path) -> Inputs:
    """The model, the landscape and the ensemble, as `ReserveDesign` takes them."""
    document = _Tables(**tables)
    inputs = Inputs()
    inputs.read_table("model", model_class, document.model, folder)
    (model,) = inputs.arguments
    with within("[landscape]"):
        base = _read_landscape(document.landscape, folder, "landscape")
    inputs.resolved["landscape"] = base.resolved
    inputs.copies |= base.copies

    # A member of the ensemble is the study's model and landscape, with its own keys changed.
    ensemble = []
    for number, changes in enumerate(document.ensemble, start=1):
        with within(f"[[ensemble]] {number}:"):
            member = _Member(**changes)
            resolved: Table = {"model": member.model}
            own = base
            if member.landscape:
                table = {**document.landscape, **member.landscape}
                own = _read_landscape(table, folder, f"landscape-{number}")
                resolved["landscape"] = own.resolved
                inputs.copies |= own.copies
            ensemble.append((model.replace(**member.model), own.landscape))
        inputs.resolved.setdefault("ensemble", []).append(resolved)
    inputs.arguments += [base.landscape, ensemble]
    return inputs


def _read_landscape(table: Mapping[str, Any], folder: Path, copy_folder: str) -> _LandscapeTable:
    generator = keywords_of(Landscape.generate)
    keys = [*LAYERS, *LOCKS, "aggregate", *generator.model_fields]
    for key in (key for key in table if key not in keys):
        raise InputError(f"{key} is not a known key. {suggest(key, keys)}")
    given = {name: table[name] for name in (*LAYERS, *LOCKS) if name in table}
    settings = {key: value for key, value in table.items() if key not in given}
    if "seed" in settings:
        if given:
            raise InputError(f"seed generates the layers, so remove seed or {', '.join(given)}.")
        return _LandscapeTable(Landscape.generate(**settings), dict(generator(**settings)), {})
    if missing := [name for name in ("prey", "predators") if name not in given]:
        raise InputError(
            f"{' and '.join(missing)} must be given, as a file or a number. "
            "Or give seed = 1 instead of layers, for a generated landscape."
        )
    aggregate = validated("aggregate", settings.pop("aggregate", 1), Count)
    sources = {name: _source(name, layer) for name, layer in given.items()}
    layers = {name: _layer(name, source, folder) for name, source in sources.items()}
    landscape = _landscape_of(layers, aggregate, settings)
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
    return _LandscapeTable(landscape, resolved, copies)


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


def _landscape_of(
    layers: Mapping[str, Raster | Floats], aggregate: int, settings: Mapping[str, Any]
) -> Landscape:
    """A unit is habitat if half its cells have data in every layer, or if it is locked in."""
    rasters = [layer for layer in layers.values() if isinstance(layer, Raster)]
    cells = {
        name: layer.values if isinstance(layer, Raster) else layer for name, layer in layers.items()
    }
    place = common_place(rasters)
    on_cells = Landscape.aligned(cells)
    has_data: Bools = np.logical_and.reduce(
        [~np.isnan(on_cells[n]) for n in LAYERS if n in on_cells]
    )
    frame = MapFrame(has_data, aggregate, place)
    units: dict[str, Any] = {
        name: frame.block_sums(on_cells[name] > 0) > 0 for name in LOCKS if name in on_cells
    }
    _check_locks_have_data(on_cells, has_data)
    habitat = (2 * frame.block_sums(np.array(1.0)) >= aggregate**2) | units.get("locked_in", False)
    for name in (name for name in LAYERS if name in on_cells):
        adds_up = name == "cost" and np.ndim(cells[name]) > 0  # One number is a unit's cost.
        combined = (frame.block_sums if adds_up else frame.block_means)(on_cells[name])
        units[name] = np.where(habitat, combined, np.nan)
    sizes = {**settings, **_unit_size(place, aggregate, settings.get("unit_size"))}
    return Landscape(**units, **sizes).placed(frame, _mismatched_cells(layers, has_data))


def _check_locks_have_data(cells: Mapping[str, Array], has_data: Bools) -> None:
    locked = cells.get("locked_in", np.zeros(has_data.shape)) > 0
    if locked.any() and not (locked & has_data).any():
        raise InputError("Every locked_in cell is without data in another layer: check the layers.")


def _unit_size(place: Georeference | None, aggregate: int, given: Any) -> dict[str, float]:
    if place is None:
        return {}
    size = abs(place.dx) * aggregate
    if isinstance(given, int | float) and not np.isclose(given, size, rtol=1e-4, atol=0):
        raise InputError(
            f"unit_size = {given:g} contradicts the map, whose units are {size:g} wide with "
            f"aggregate = {aggregate}. Remove unit_size, and give the model in the map's units."
        )
    return {"unit_size": size}


def _mismatched_cells(layers: Mapping[str, Raster | Floats], has_data: Bools) -> tuple[str, ...]:
    """Say where data were left out because another layer has none."""
    cautions = []
    for name, layer in layers.items():
        if isinstance(layer, Raster) and len(lost := np.argwhere(_holds(name, layer) & ~has_data)):
            cautions.append(
                f"{len(lost):,} cells have data in {layer.path} but none in another layer, such as "
                f"row {lost[0, 0]}, column {lost[0, 1]}. They count as outside the habitat."
            )
    return tuple(cautions)


def _holds(name: str, layer: Raster) -> Bools:
    if name in LOCKS:
        return (layer.values > 0) & (name == "locked_in")
    return ~np.isnan(layer.values)
