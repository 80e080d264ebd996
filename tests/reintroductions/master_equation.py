"""The exact fate of a population on a map of one cell, solved apart from the product."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

MOST = 64  # Of each sex. Births stop before that.


@functools.cache
def expectations(species, capacity, side, horizon, target):
    """The chance of success and the mean abundance, by the females and males at the start."""
    area = np.pi * species.mating_range**2
    reach = np.ceil(3 * species.mating_range / side)
    bell = np.exp(-((np.arange(-reach, reach + 1) * side / species.mating_range) ** 2)).sum() ** 2
    weight = min(area / side**2 / bell, 1)
    F, M = np.indices((MOST, MOST)).reshape(2, -1)
    mated = weight * M if species.mating == "mass-action" else 1 - (1 - weight) ** M
    births = species.fecundity * F * mated * np.maximum(1 - (F + M - 1) / side**2 / capacity, 0)
    changes = [
        (MOST, species.sex_ratio * births * (F < MOST - 1)),
        (1, (1 - species.sex_ratio) * births * (M < MOST - 1)),
        (-MOST, species.female_mortality * F),
        (-1, species.male_mortality * M),
    ]
    rates = sum(sparse.diags(x[:-step] if step > 0 else x[-step:], step) for step, x in changes)
    rates -= sparse.diags(sum(x for _, x in changes))
    ends = np.column_stack([target <= F + M, F + M]).astype(float)
    return expm_multiply(horizon * rates.tocsr(), ends).T.reshape(2, MOST, MOST)
