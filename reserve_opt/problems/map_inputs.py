"""Reads the parts of a study file that all questions on a map have in common.

Those are a table of map layers, each a file or a number, and the [[ensemble]]: variants of the
model and the map, which stand for the uncertainty in them.
"""

from collections.abc import Callable, Collection, Sized
from pathlib import Path
from typing import Any, TypeVar

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.layer_files import LayerFile
from reserve_opt.maps.layers import MapReader
from reserve_opt.problems.inputs import Inputs, Table, within
from reserve_opt.validation import as_floats, suggest, validated

Map = TypeVar("Map")

MAX_MEMBERS = 1000


def check_ensemble_size(members: Sized) -> None:
    if len(members) > MAX_MEMBERS:
        raise InputError(
            f"The ensemble has {len(members):,} members, and may have {MAX_MEMBERS:,}. Take a "
            "random sample of them."
        )


def refuse_other_keys(table: Table, keys: Collection[str]) -> None:
    for key in (key for key in table if key not in keys):
        raise InputError(f"{key} is not a known key. {suggest(key, keys)}")


def add_layers(
    reader: MapReader, given: Table, folder: Path, copy_folder: str, inputs: Inputs
) -> Table:
    """Give each layer of the table `given` to the reader, and return the resolved table.

    Each file is added to `inputs`, to be copied into `copy_folder` of the results. The resolved
    table names those copies.
    """
    resolved = dict(given)
    for name, layer in given.items():
        source = _source(name, layer)
        reader.add(name, source)
        if isinstance(source, LayerFile):
            copy = inputs.keep(folder / source.path, f"{copy_folder}/{name}")
            # A band that the user left out stays out, so that the saved study warns of it too.
            keys = dict(source) | {"path": copy, "band": reader.band_of(name)}
            resolved[name] = {key: value for key, value in keys.items() if value is not None}
    return resolved


def add_map_and_ensemble(
    inputs: Inputs,
    tables: Table,
    name: str,
    read: Callable[[Table, str, Map | None], tuple[Map, Table]],
) -> None:
    """Add the map in the table of that `name`, and the ensemble, after the model in `inputs`.

    `read` is given a table, the folder for its copies, and any map whose grid it should take. It
    returns the map and its resolved table. A member of the ensemble is the study's model and map,
    with its own keys changed.
    """
    (model,) = inputs.arguments
    table = validated(name, tables.get(name, {}), Table)
    with within(f"[{name}]"):
        base, inputs.resolved[name] = read(table, name, None)
    ensemble = []
    members = validated("ensemble", tables.get("ensemble", ()), tuple[Table, ...])
    check_ensemble_size(members)
    for number, member in enumerate(members, start=1):
        with within(f"[[ensemble]] {number}:"):
            refuse_other_keys(member, ("model", name))
            resolved: Table = {"model": validated("model", member.get("model", {}), Table)}
            member_map = base
            if changes := validated(name, member.get(name, {}), Table):
                changed = table | changes
                same_grid = base if changed.get("warp") == table.get("warp") else None
                member_map, resolved[name] = read(changed, f"{name}-{number}", same_grid)
            ensemble.append((model.replace(**resolved["model"]), member_map))
        inputs.resolved.setdefault("ensemble", []).append(resolved)
    inputs.arguments += [base, ensemble]


def _source(name: str, layer: Any) -> LayerFile | Floats:
    if isinstance(layer, int | float | list) and not isinstance(layer, bool):
        return as_floats(name, layer)
    if not isinstance(layer, str | dict):
        raise InputError(f"{name} = {layer!r} must be a path, a number or {{path, band, scale}}.")
    with within(f"{name}:"):
        return LayerFile(path=layer) if isinstance(layer, str) else LayerFile(**layer)
