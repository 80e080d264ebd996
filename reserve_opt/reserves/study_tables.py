"""The tables of a reserve study: [model], [landscape] and [[ensemble]]."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.layers import Gridding, MapReader, Role
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.map_inputs import add_layers, add_map_and_ensemble, refuse_other_keys
from reserve_opt.reserves.landscape import Landscape, checked_layer
from reserve_opt.validation import Positive, keywords_of, validated

_ROLES: dict[str, Role] = {
    "prey": "mean",
    "predators": "mean",
    "cost": "sum",
    "quality": "mean",
    "locked_in": "locked_in",
    "locked_out": "locked_out",
}


def read_scenarios(model_class: type, tables: Table, folder: Path) -> Inputs:
    """The model, the landscape and the ensemble, as `ReserveDesign` takes them."""
    inputs = Inputs()
    inputs.read_table("model", model_class, tables.get("model", {}), folder)
    add_map_and_ensemble(inputs, tables, "landscape", functools.partial(_read, inputs, folder))
    return inputs


def _read(
    inputs: Inputs, folder: Path, table: Table, copy_folder: str, like: Landscape | None
) -> tuple[Landscape, Table]:
    generator = keywords_of(Landscape.generate)
    refuse_other_keys(table, [*_ROLES, *Gridding.model_fields, *generator.model_fields])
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

    gridding = Gridding(**{k: settings.pop(k) for k in Gridding.model_fields if k in settings})
    reader = MapReader(_ROLES, checked_layer, folder)
    resolved = add_layers(reader, given, folder, copy_folder, inputs)
    units = reader.units(gridding.aggregate, gridding.warp, like.frame if like else None)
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
