"""Ecological nonsense that a reserve study can be told of before it is solved."""

import math
from collections.abc import Iterator

import numpy as np

from reserve_opt.models.landscape import Landscape
from reserve_opt.models.predator_prey import PredatorPreyModel

_DEFAULT_UNIT = 0.12
_LENGTH_KEYS = (
    "prey_diffusion",
    "predator_diffusion",
    "prey_avoidance",
    "predator_pursuit",
    "taxis_smoothing",
    "fence_permeability",
)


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
        factor = landscape.unit_size / _DEFAULT_UNIT
        converted = PredatorPreyModel().rescaled(factor)
        values = ", ".join(f"{key} = {getattr(converted, key):.4g}" for key in _LENGTH_KEYS)
        yield (
            f"The model does not suit the map's scale: by the horizon, prey diffuse {reach:.2g} "
            f"units of side {landscape.unit_size:g}. To make lengths s times larger, multiply the "
            "diffusions by s² and the speeds by s, and divide taxis_smoothing and "
            f"fence_permeability by s. For these units the defaults become: {values}."
        )
