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
    """Map the prey that each candidate unit would hold after logistic growth, which is stage I.

    Args:
        model: The prey and their predators.
        landscape: The map.
        time: How long the prey grow. At the default of 1, the sum over a reserve's units is its
            objective `growth`.

    Returns:
        Density × area, of shape (rows, columns). Units that are no candidates are NaN.

    Raises:
        InputError: If `time` is negative.

    Examples:
        >>> import reserve_opt as ro
        >>> from reserve_opt.analysis import reserves
        >>> landscape = ro.Landscape(prey=[[0.07, 0.03]], predators=0.1, unit_size=1)
        >>> reserves.growth_potential(ro.PredatorPreyModel(), landscape).round(3).tolist()
        [[0.142, nan]]
    """
    require_type("model", model, PredatorPreyModel)
    require_type("landscape", landscape, Landscape)
    potential = np.full(landscape.shape, np.nan)
    potential[landscape.candidates] = unit_growth(model, landscape, time)
    return potential
