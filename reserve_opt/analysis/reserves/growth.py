"""Stage I of Hu (2025), §3.3, as a map."""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.proxies import unit_growth
from reserve_opt.validation import NonNegative, checked, require_type


@checked
def growth_potential(
    model: PredatorPreyModel, landscape: Landscape, *, time: NonNegative = 1.0
) -> Floats:
    """Each candidate's prey, density × area, after logistic growth. Other units are NaN.

    At `time = 1`, the sum over a reserve's units is its objective `growth`.
    """
    require_type("model", model, PredatorPreyModel)
    require_type("landscape", landscape, Landscape)
    potential = np.full(landscape.shape, np.nan)
    potential[landscape.candidates] = unit_growth(model, landscape, time)
    return potential
