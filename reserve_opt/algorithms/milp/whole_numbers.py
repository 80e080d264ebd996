"""A limit on a sum of real numbers, as rows of small whole numbers that HiGHS cannot misjudge.

HiGHS takes a variable within 10⁻⁶ of 0 or 1 for whole. If a choice breaks a limit by about that
share, HiGHS may accept it, or discard it together with good choices and still report a proof. A
smaller tolerance only moves the fault. In small whole numbers, a choice either keeps to a row or
misses it by far more than the tolerance.

So the terms are written in a few digits of a large base. Each digit gets a row, and whole variables
carry from one row to the next, as in a written addition. What remains of a term is rounded down, so
no choice is lost and every bound stays valid.
"""

import math
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats

_BASE = 2**14
_DIGITS = 3
_NEARLY_WHOLE = 1e-13


class DigitRows(NamedTuple):
    """`terms @ x + carries @ c <= most`, where each c is whole, from 0 to the number of terms."""

    terms: Floats
    carries: Floats
    most: Floats


def digit_rows(terms: Floats, most: float) -> DigitRows:
    """Rows that x of zeros and ones can meet if `terms @ x <= most`.

    An x that exceeds it by over 10⁻¹² of the largest term, for each of its ones, cannot.
    """
    largest = abs(terms).max(initial=0) or 1.0
    reach = abs(terms).sum() + largest  # HiGHS refuses huge limits, which all mean the same.
    common = common_unit(terms)
    unit, digits = (common, 1) if common else (largest / _BASE**_DIGITS, _DIGITS)
    scaled = terms / unit
    whole = np.rint(scaled) if common else np.floor(scaled)
    left = math.floor(np.clip(most, -reach, reach) / unit + np.maximum(whole - scaled, 0).sum())
    rows = np.empty((digits, len(terms)))
    limits = np.empty(digits)
    for digit in range(digits - 1):
        whole, rows[digit] = np.divmod(whole, _BASE)
        left, limits[digit] = divmod(left, _BASE)
    rows[-1] = whole
    limits[-1] = left
    carries = np.eye(digits, digits - 1, -1) - _BASE * np.eye(digits, digits - 1)
    return DigitRows(rows, carries, limits)


def common_unit(terms: Floats) -> float | None:
    """One of which the terms are small whole multiples, as counts, fences and some prices are."""
    largest = float(abs(terms).max(initial=0)) or 1.0
    for unit in (largest / 4, 2.0 ** math.ceil(math.log2(largest)) / _BASE):
        multiples = np.rint(terms / unit)
        if (abs(terms / unit - multiples) <= _NEARLY_WHOLE).all():
            return unit * max(int(np.gcd.reduce(multiples.astype(int))), 1)
    return None
