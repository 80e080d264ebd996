"""Stratified samples, and rank correlations that allow for them."""

import numpy as np

from reserve_opt.arrays import Floats, Ints


def stratified_sample(strata: Floats, most: int | None, seed: int) -> tuple[Ints, Floats]:
    """Up to `most` rows of each stratum, in order, and how many rows each of them stands for."""
    random = np.random.default_rng(seed)
    weights = np.zeros(len(strata))
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        drawn = random.permutation(members)[:most]
        weights[drawn] = len(members) / len(drawn)
    rows = np.flatnonzero(weights)
    return rows, weights[rows]


def rank_correlation(x: Floats, y: Floats, weights: Floats) -> float:
    """Spearman's coefficient, as if each row came `weights` times. NaN if x or y is constant."""
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return np.nan
    spread = np.cov(_mid_ranks(x, weights), _mid_ranks(y, weights), aweights=weights, ddof=0)
    return float(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]))


def _mid_ranks(values: Floats, weights: Floats) -> Floats:
    level = np.unique(values, return_inverse=True)[1]
    counts = np.bincount(level, weights)
    return (np.cumsum(counts) - counts / 2)[level]
