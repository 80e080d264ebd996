"""Reads the tables [model], [landscape] and [[ensemble]] of a reserve study, and checks its inputs.

What is impossible raises an `InputError`, and what is only implausible yields a warning.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.layers import Gridding, MapReader, Role
from reserve_opt.maps.projections import WARP_REMEDY, difference_of
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.map_inputs import (
    add_layers,
    add_map_and_ensemble,
    check_ensemble_size,
    refuse_other_keys,
)
from reserve_opt.reserves.landscape import DEFAULT_UNIT_SIZE, Landscape, checked_layer
from reserve_opt.reserves.limits import advice, ways_to_more_candidates
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.scoring import Scenario
from reserve_opt.validation import Positive, keywords_of, validated

# How each layer's cells are combined into planning units.
_ROLES: dict[str, Role] = {
    "prey": "mean",
    "predators": "mean",
    "cost": "sum",
    "quality": "mean",
    "locked_in": "locked_in",
    "locked_out": "locked_out",
}
# The keys of the model whose units include a length.
_LENGTH_KEYS = (
    "prey_diffusion",
    "predator_diffusion",
    "prey_avoidance",
    "predator_pursuit",
    "taxis_smoothing",
    "fence_permeability",
)


def read_scenarios(model_class: type, tables: Table, folder: Path) -> Inputs:
    """Read the model, the landscape and the ensemble, as `ReserveDesign` takes them."""
    inputs = Inputs()
    inputs.read_table("model", model_class, tables.get("model", {}), folder)
    add_map_and_ensemble(
        inputs, tables, "landscape", functools.partial(_read_landscape, inputs, folder)
    )
    return inputs


def _read_landscape(
    inputs: Inputs, folder: Path, table: Table, copy_folder: str, like: Landscape | None
) -> tuple[Landscape, Table]:
    """Return a landscape and its table with the defaults filled in. `like` fixes its grid."""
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
    """Return the setting `unit_size` of a georeferenced map, and refuse one that differs."""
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


def check_size(size: int | None, landscape: Landscape) -> None:
    """Refuse a size that exceeds the candidates, or that protects the whole habitat."""
    if (size or 1) > (candidates := landscape.candidates.sum()):
        raise InputError(
            f"size = {size or 1} is more than the {candidates} candidate units, those with "
            f"prey of at least {landscape.candidate_min_prey:g} (the most is "
            f"{np.nanmax(landscape.prey):g}) that are not locked out. "
            + advice("lower size" if candidates else "", *ways_to_more_candidates(landscape))
        )
    if size == landscape.habitat.sum():
        raise InputError(
            f"size = {size} protects the whole habitat and leaves no outside for prey to "
            "spill into. Lower size."
        )


def check_ensemble(scenarios: Sequence[Scenario], landscape: Landscape) -> None:
    """Refuse members that do not lie on the study's grid, or lack data in its candidates."""
    check_ensemble_size(scenarios)
    for number, scenario in enumerate(scenarios, start=1):
        kinds = [type(part) for part in scenario] if isinstance(scenario, tuple | list) else []
        if kinds != [PredatorPreyModel, Landscape]:
            raise InputError(f"Member {number} of the ensemble must be a (model, landscape) pair.")
        other = scenario[1]
        same = (other.shape, other.unit_size) == (landscape.shape, landscape.unit_size)
        if not same or (landscape.candidates & ~other.habitat).any():
            raise InputError(
                f"Member {number} of the ensemble has {other}: it needs the grid of {landscape}, "
                "with data in all of its candidates."
            )
        ours = _place_of_units(landscape)
        theirs = _place_of_units(other)
        if ours and theirs and (difference := difference_of(ours, theirs, max(other.shape))):
            raise InputError(
                f"Member {number} of the ensemble must lie on the study's grid, but {difference}. "
                + WARP_REMEDY
            )


def _place_of_units(landscape: Landscape) -> Georeference | None:
    cells = landscape.frame.place if landscape.frame else None
    return cells and replace(cells, dx=landscape.unit_size, dy=-landscape.unit_size)


def input_warnings(model: PredatorPreyModel, landscape: Landscape, horizon: float) -> Iterator[str]:
    """Yield warnings of inputs that are valid, but probably not what the user meant."""
    yield from landscape.cautions
    if (peak := float(np.nanmax(landscape.prey))) > 2 * model.capacity:
        yield (
            f"Prey start at up to {peak:g}, far above capacity = {model.capacity:g}. Check the "
            "prey layer's scale, and that it holds no labels or coordinates."
        )
    if model.fence_permeability == 0:
        yield "fence_permeability = 0 lets no prey out of the reserve, so none can spill over."
    if model.inside == "allee" and max(peak, model.stocking_density) <= model.allee_threshold:
        yield (
            f"No prey start above allee_threshold = {model.allee_threshold:g}, and the Allee "
            "effect acts in the reserve too, so they can hardly persist. Raise stocking_density."
        )
    reach = math.sqrt(model.prey_diffusion * horizon) / landscape.unit_size
    if not 0.1 < reach < 10 * max(landscape.shape):
        factor = landscape.unit_size / DEFAULT_UNIT_SIZE
        converted = PredatorPreyModel().rescaled(factor)
        values = ", ".join(f"{key} = {getattr(converted, key):.4g}" for key in _LENGTH_KEYS)
        yield (
            f"The model does not suit the map's scale: by the horizon, prey diffuse {reach:.2g} "
            f"units of side {landscape.unit_size:g}. To make lengths s times larger, multiply the "
            "diffusions by s² and the speeds by s, and divide taxis_smoothing and "
            f"fence_permeability by s. For these units the defaults become: {values}."
        )
