"""What is impossible or doubtful in a reserve study's inputs, found before it is solved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.projections import WARP_REMEDY, difference_of
from reserve_opt.problems.map_inputs import check_ensemble_size
from reserve_opt.reserves.landscape import DEFAULT_UNIT_SIZE, Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.remedies import advice, ways_to_more_candidates
from reserve_opt.reserves.scoring import Scenario

_LENGTH_KEYS = (
    "prey_diffusion",
    "predator_diffusion",
    "prey_avoidance",
    "predator_pursuit",
    "taxis_smoothing",
    "fence_permeability",
)


def check_size(size: int | None, landscape: Landscape) -> None:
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


def cautions(model: PredatorPreyModel, landscape: Landscape, horizon: float) -> Iterator[str]:
    yield from landscape.cautions
    if (most := float(np.nanmax(landscape.prey))) > 2 * model.capacity:
        yield (
            f"Prey start at up to {most:g}, far above capacity = {model.capacity:g}. Check the "
            "prey layer's scale, and that it holds no labels or coordinates."
        )
    if model.fence_permeability == 0:
        yield "fence_permeability = 0 lets no prey out of the reserve, so none can spill over."
    if model.inside == "allee" and max(most, model.stocking_density) <= model.allee_threshold:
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
