"""The animals that a replicate starts with, and those that its plan adds."""

from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.reintroductions.continuous.chain.scheme import Chain
from reserve_opt.reintroductions.continuous.chain.streams import (
    RELEASED,
    RESIDENT,
    RESIDENT_OFFSET,
    branch,
    upper_share,
)
from reserve_opt.reintroductions.plans import CELL, FEMALES, TIME


@compiled(nogil=True)
def founders(chain: Chain, plan: Floats, key: Any) -> tuple[Array, Array, Array, Array]:
    """The time, cell, sex and key of each that survives its release, in the order of time.

    Residents stand at equal steps along their running total, from a random start. So whole numbers
    are kept exactly, and fractions on average.
    """
    most = int(plan[:, FEMALES:].sum() + chain.residents[:, -1:].sum()) + 2
    times = np.zeros(most)
    cells = np.empty(most, np.int64)
    sexes = np.empty(most, np.int64)
    keys = np.empty(most, np.uint64)
    count = 0
    for sex in range(2 if len(chain.resident_cells) else 0):
        start = upper_share(branch(key, RESIDENT_OFFSET + sex))
        for number in range(int(np.ceil(chain.residents[sex, -1] - start))):
            cells[count] = chain.resident_cells[
                np.searchsorted(chain.residents[sex], start + number)
            ]
            sexes[count] = sex
            keys[count] = branch(branch(key, RESIDENT + sex), number)
            count += 1
    released = np.zeros(2, np.int64)
    for release in plan:
        for sex in range(2):
            for _ in range(int(release[FEMALES + sex])):
                keys[count] = branch(branch(key, RELEASED + sex), released[sex])
                times[count] = release[TIME]
                cells[count] = int(release[CELL])
                sexes[count] = sex
                released[sex] += 1
                count += upper_share(keys[count]) >= chain.loss
    return times[:count], cells[:count], sexes[:count], keys[:count]
