"""Reads the tables [model], [habitat] and [[ensemble]] of a study into `Species` and `Habitat`.

It takes the size of a cell from the map's projection, and chooses `aggregate` if none is given.
"""

import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.layers import Gridding, Units
from reserve_opt.problems.inputs import Inputs, Table, within
from reserve_opt.problems.map_inputs import add_layers, add_map_and_ensemble, refuse_other_keys
from reserve_opt.reintroductions.continuous.grid import Edges
from reserve_opt.reintroductions.continuous.habitat import ROLES, CellSize, Habitat, layer_reader
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.validation import keywords_of, validated

_CELLS_IN_A_DISPERSAL = 2  # The animals needed are then about 0.5% off.
_FEWEST_CELLS_ACROSS = 8  # Fewer would leave a search few sites to choose among.
# Shares of the largest side, to try in turn. Half the side is already sixteen times the work.
_SMALLER_BLOCKS = (1, 0.7, 0.5)


def read_tables(tables: Table, folder: Path) -> Inputs:
    """Return the species, the habitat and the ensemble, as `Reintroduction` takes them."""
    rates = validated("model", tables.get("model", {}), Table)
    with within("[model]"):
        species = Species(**rates)
    # A survival is saved as it was given, so that the saved study can change it too.
    survivals = {key: value for key, value in rates.items() if key.endswith("_survival")}
    replaced = [key.replace("survival", "mortality") for key in survivals]
    resolved = {key: value for key, value in species if key not in replaced} | survivals
    inputs = Inputs([species], {"model": resolved})
    read = functools.partial(_read_habitat, inputs, folder, species)
    add_map_and_ensemble(inputs, tables, "habitat", read)
    return inputs


def _read_habitat(
    inputs: Inputs,
    folder: Path,
    species: Species,
    table: Table,
    copy_folder: str,
    like: Habitat | None,
) -> tuple[Habitat, Table]:
    """Return the habitat and its table with all defaults. A member's has a grid `like` another."""
    generator = keywords_of(Habitat.generate)
    if "seed" in table:
        if others := [key for key in table if key in (*ROLES, *Gridding.model_fields)]:
            raise InputError(f"seed generates the map, so remove seed or {', '.join(others)}.")
        resolved = dict(generator(**table))
        if "edges" not in table:  # A study that was saved before there were open edges has none.
            del resolved["edges"]
        return Habitat.generate(**table), resolved
    refuse_other_keys(table, [*ROLES, *Gridding.model_fields, "cell_size", "edges", "seed"])
    if "capacity" not in table:
        raise InputError(
            "capacity must be given, as a file or a number. Or give seed = 1 instead of layers, "
            "for a generated map."
        )
    gridding = Gridding(**{key: table[key] for key in Gridding.model_fields if key in table})
    edges = validated("edges", table.get("edges", "closed"), Edges)
    reader = layer_reader(folder)
    layers = {name: table[name] for name in ROLES if name in table}
    resolved = add_layers(reader, layers, folder, copy_folder, inputs)
    units = reader.units(1, gridding.warp, like.grid.frame if like else None)
    cell_size = _cell_size(units.frame.place, table.get("cell_size"))
    if "aggregate" in table or like:
        aggregate = like.aggregate if like and "aggregate" not in table else gridding.aggregate
        habitat = Habitat.of_map(units, cell_size, aggregate, edges)
    else:
        habitat = _in_fitting_blocks(species, cell_size, units, edges)

    inputs.readings |= {f"{copy_folder}/{k}": digest for k, digest in habitat.digests().items()}
    resolved |= {"cell_size": cell_size, "aggregate": habitat.aggregate}
    if "edges" in table:
        resolved["edges"] = edges
    if gridding.warp:
        resolved["warp"] = gridding.warp
    return habitat, resolved


def _in_fitting_blocks(species: Species, cell_size: float, units: Units, edges: Edges) -> Habitat:
    """Take the largest blocks that resolve the dispersal, or smaller ones to avoid a warning."""
    resolving = species.diffusion_length / _CELLS_IN_A_DISPERSAL / cell_size * (1 + 1e-9)
    if math.isinf(resolving):
        return Habitat.of_map(units, cell_size, 1, edges)
    largest = max(math.floor(min(resolving, min(units.window.shape) / _FEWEST_CELLS_ACROSS)), 1)

    def in_blocks(aggregate: int) -> Habitat:
        note = (
            f"aggregate = {aggregate} was chosen, for cells of {aggregate * cell_size:g} km, which "
            "suit the dispersal on even land. Rows and columns count those cells."
        )
        noted = replace(units, notes=[*units.notes, note]) if aggregate > 1 else units
        return Habitat.of_map(noted, cell_size, aggregate, edges)

    sizes = dict.fromkeys(math.ceil(largest * share) for share in _SMALLER_BLOCKS)
    fine_enough = (habitat for habitat in map(in_blocks, sizes) if not habitat.is_too_coarse)
    return next(fine_enough, None) or in_blocks(largest)


def _cell_size(place: Georeference | None, given: Any) -> float:
    """Return the side of the raster's cells in km. A `given` one must match the projection."""
    given = None if given is None else validated("cell_size", given, CellSize)
    metres = (place.metres or projections.metres_in_unit(place.crs)) if place else None
    if place is None or metres is None:
        if given is None:
            hint = f" The file has cells of {abs(place.dx):g}, in its own unit." if place else ""
            raise InputError(
                "cell_size is missing, and the map has no known projection to take it from. Give "
                f"the side of the raster's cells in km.{hint}"
            )
        return float(given)
    size = abs(place.dx) * metres / 1000
    if given is not None and not math.isclose(given, size, rel_tol=1e-4):
        raise InputError(
            f"cell_size = {given:g} contradicts the map's projection, by which its cells are "
            f"{size:g} km wide. Remove cell_size."
        )
    return size
