"""Checks for finite-size effects, by repeating a result on a longer ring.

Users usually mean a large habitat. On a short ring a release meets itself, which changes its cost.
"""

import functools

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS
from reserve_opt.releases.model import MAX_CELLS, TwoSexModel
from reserve_opt.releases.simulate import cpu
from reserve_opt.releases.simulate.margin import calibration, run_clusters
from reserve_opt.releases.simulate.scheme import default_max_time
from reserve_opt.releases.simulate.verdict import VERDICT

RING_TOLERANCE = 0.01  # A smaller change in a length or a cost draws no warning.


def longer_ring(model: TwoSexModel) -> TwoSexModel:
    """Return the model on a ring four times as long, or as long as the limit on cells allows."""
    times = min(4, MAX_CELLS // model.habitat_cells)
    return model.replace(
        habitat_length=times * model.habitat_length, habitat_cells=times * model.habitat_cells
    )


@functools.lru_cache(maxsize=256)
def ring_effect(model: TwoSexModel) -> float | None:
    """Return the share by which `longer_ring` changes the critical length, or None if small."""
    longer = longer_ring(model)
    length = calibration(model).critical_length
    # Two runs settle the usual case. Finding the length again takes far more.
    probes = run_clusters(longer, length * (1 + np.array([-RING_TOLERANCE, RING_TOLERANCE])))
    if probes[:, VERDICT].tolist() == [EXTINCT, PERSISTS]:
        return None
    change = calibration(longer).critical_length / length - 1
    return change if abs(change) > RING_TOLERANCE else None


def persist_on_longer_ring(model: TwoSexModel, profiles: Floats) -> bool:
    """Whether all the releases persist there. It uses verdicts, as margins need a calibration."""
    longer = longer_ring(model)
    females, males = on_ring(profiles, longer.habitat_cells)
    records = cpu.run(longer, females, males, default_max_time(longer))
    return bool((records[:, VERDICT] == PERSISTS).all())


def on_ring(profiles: Floats, cells: int) -> Floats:
    """Pad profiles of shape (sexes, designs, cells) with empty cells, to a ring of `cells`.

    Each design's ring is cut open opposite the circular mean of its animals' positions.
    """
    count = profiles.shape[2]
    angles = np.angle(profiles.sum(axis=0) @ np.exp(2j * np.pi * (np.arange(count) + 0.5) / count))
    first = np.round(count * (angles / (2 * np.pi) + 0.5)).astype(int)
    opened = np.take_along_axis(profiles, (first[None, :, None] + np.arange(count)) % count, axis=2)
    return np.pad(opened, ((0, 0), (0, 0), (0, cells - count)))
