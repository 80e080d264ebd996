"""The tables of a reserve study: [model], [landscape] and [[ensemble]]."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictBool

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference, MapFrame
from reserve_opt.maps.layers import LayerFile, MapReader, Role
from reserve_opt.problems.inputs import Inputs, Table, within
from reserve_opt.reserves.landscape import Landscape, checked_layer
from reserve_opt.validation import Count, Parameters, Positive, keywords_of, suggest, validated

_ROLES: dict[str, Role] = {
    "prey": "mean",
    "predators": "mean",
    "cost": "sum",
    "quality": "mean",
    "locked_in": "locked_in",
    "locked_out": "locked_out",
}


class _Gridding(Parameters):
    aggregate: Annotated[Count, Field(le=100_000)] = 1
    warp: StrictBool | Positive = False


class _Member(Parameters):
    model: Table = Field(default_factory=dict)
    landscape: Table = Field(default_factory=dict)


class _Tables(_Member):
    ensemble: tuple[Table, ...] = ()


def read_scenarios(model_class: type, tables: Table, folder: Path) -> Inputs:
    """The model, the landscape and the ensemble, as `ReserveDesign` takes them."""
    document = _Tables(**tables)
    inputs = Inputs()
    inputs.read_table("model", model_class, document.model, folder)
    (model,) = inputs.arguments
    with within("[landscape]"):
        base, inputs.resolved["landscape"] = _read(document.landscape, folder, "landscape", inputs)

    # A member of the ensemble is the study's model and landscape, with its own keys changed.
    ensemble = []
    for number, changes in enumerate(document.ensemble, start=1):
        with within(f"[[ensemble]] {number}:"):
            member = _Member(**changes)
            resolved: Table = {"model": member.model}
            own = base
            if member.landscape:
                table = {**document.landscape, **member.landscape}
                like = base.frame if table.get("warp") == document.landscape.get("warp") else None
                own, resolved["landscape"] = _read(
                    table, folder, f"landscape-{number}", inputs, like
                )
            ensemble.append((model.replace(**member.model), own))
        inputs.resolved.setdefault("ensemble", []).append(resolved)
    inputs.arguments += [base, ensemble]
    return inputs


def _read(
    table: Table, folder: Path, copy_folder: str, inputs: Inputs, like: MapFrame | None = None
) -> tuple[Landscape, Table]:
    """A landscape, and the table that gives it again from the copies, which `inputs` is told of."""
    generator = keywords_of(Landscape.generate)
    keys = [*_ROLES, *_Gridding.model_fields, *generator.model_fields]
    for key in (key for key in table if key not in keys):
        raise InputError(f"{key} is not a known key. {suggest(key, keys)}")
    given = {name: table[name] for name in _ROLES if name in table}
    settings = {key: value for key, value in table.items() if key not in given}
    if "seed" in settings:
        if given:
            raise InputError(f"seed generates the layers, so remove seed or {', '.join(given)}.")
        return Landscape.generate(**settings), dict(generator(**settings))
    if missing := [name for name in ("prey", "predators") if name not in given]:
        raise InputError(
            f"{' and '.join(missing)} must be given, as a file or a number. "
            "Or give seed = 1 instead of layers, for a generated landscape."
        )

    gridding = _Gridding(**{k: settings.pop(k) for k in _Gridding.model_fields if k in settings})
    reader = MapReader(_ROLES, checked_layer, folder)
    resolved = dict(given)
    for name, layer in given.items():
        source = _source(name, layer)
        reader.add(name, source)
        if isinstance(source, LayerFile):
            copy = inputs.keep(folder / source.path, f"{copy_folder}/{name}")
            keys_given = {key: value for key, value in source if value is not None}
            resolved[name] = keys_given | {"path": copy}
    units = reader.units(gridding.aggregate, gridding.warp, like)
    settings |= _unit_size(units.frame.place, gridding.aggregate, settings.get("unit_size"))
    landscape = Landscape.of_map(units, settings)

    inputs.readings |= {f"{copy_folder}/{k}": digest for k, digest in landscape.digests().items()}
    inputs.was_misread |= units.was_misread
    resolved["aggregate"] = gridding.aggregate
    if gridding.warp:
        resolved["warp"] = gridding.warp
    resolved["unit_size"] = landscape.unit_size
    resolved["candidate_min_prey"] = landscape.candidate_min_prey
    return landscape, resolved


def _source(name: str, layer: Any) -> LayerFile | Floats:
    if isinstance(layer, int | float | list) and not isinstance(layer, bool):
        return checked_layer(name, layer)
    if not isinstance(layer, str | dict):
        raise InputError(f"{name} = {layer!r} must be a path, a number or {{path, band, scale}}.")
    with within(f"{name}:"):
        return LayerFile(path=layer) if isinstance(layer, str) else LayerFile(**layer)


def _unit_size(place: Georeference | None, aggregate: int, given: Any) -> dict[str, float]:
    if place is None:
        return {}
    size = abs(place.dx) * aggregate
    given = size if given is None else validated("unit_size", given, Positive)
    if not np.isclose(given, size, rtol=1e-4, atol=0):
        raise InputError(
            f"unit_size = {given:g} contradicts the map, whose units are {size:g} wide with "
            f"aggregate = {aggregate}. Remove unit_size, and give the model in the map's units."
        )
    return {"unit_size": size}
