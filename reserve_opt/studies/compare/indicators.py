"""Quality indicators of a front, by moocore. All objectives are minimized.

They are the hypervolume, the inverted generational distance (IGD), IGD+ (Ishibuchi et al., 2015)
and the additive epsilon (Zitzler et al., 2003). Only the hypervolume is better if higher.
"""

import moocore
import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.pareto import hypervolume

_DISTANCES = {"igd_plus": moocore.igd_plus, "igd": moocore.igd, "epsilon": moocore.epsilon_additive}


class Indicators:
    """Measures fronts against a reference front, scaled to span 0 to 1 in each objective.

    Where it has no extent, as with one objective, distances are shares of its value.
    """

    def __init__(self, reference: Floats) -> None:
        self._ideal = reference.min(axis=0)
        span = np.ptp(reference, axis=0)
        self._span = np.where(span > 0, span, np.where(self._ideal != 0, np.abs(self._ideal), 1))
        self._reference = self._scaled(reference)

    def measure(self, indicator: str, F: Floats) -> float:
        if indicator == "hypervolume":
            return hypervolume(self._scaled(F)) if len(F) else 0.0
        if not len(F):
            return np.inf
        if F.shape[1] == 1:
            return float(max(self._scaled(F).min(), 0))
        return float(_DISTANCES[indicator](self._scaled(F), self._reference))

    def _scaled(self, F: Floats) -> Floats:
        return (F - self._ideal) / self._span
