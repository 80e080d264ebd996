"""Recognizes a raster's no-data values (markers): those that it declares, and likely others."""

import re
from collections.abc import Iterable

import numpy as np

from reserve_opt.arrays import Array, Bools

_BEYOND_ANY_DATA = 1e30  # Programs write the limits of a floating-point type in many roundings.
_LEAST_ROUNDED = 2e9  # A smaller whole number is never written in fewer digits.
_SIX_DIGITS = 5e-6  # The relative error of C's default format, %g.
_TYPE_MAXIMA = {float(np.iinfo(f"{kind}{size}").max) for kind in "iu" for size in (1, 2, 4)}
_NINES = {10.0**digits - 1 for digits in range(2, 10)}
_LEAST_OUTLIER = 9000  # Low enough to take in 9999.9 and its like.

# Windows' C library pads these with zeros, or rounds them as if they were digits: 1.#INF to 1.#J.
_WINDOWS = r"1[.,]#(?:{})\d*+(?:e[-+]\d++)?"
_WINDOWS_NAN = _WINDOWS.format("IND|[QS]NAN|[QS]NB|[QS]O|R|T")
_WINDOWS_INFINITY = _WINDOWS.format("INF|IO|J")
_NOT_FINITE = re.compile(
    rf"(?<![\w.])(?:[-+\N{{MINUS SIGN}}]?(?:{_WINDOWS_NAN}|nan(?:\(\w*+\))?)"
    rf"|(?P<infinity>{_WINDOWS_INFINITY}|infinity|\N{{INFINITY}}))(?![\w.])",
    re.IGNORECASE,
)


def with_plain_nan_and_inf(text: str) -> str:
    """Return the text with nan and inf for their other spellings, such as -1.#IND."""
    return _NOT_FINITE.sub(lambda found: "inf" if found["infinity"] else "nan", text)


def matches(values: Array, markers: Iterable[float | None]) -> Bools:
    """Find the cells that are NaN or hold a marker, even one that was rounded to fewer digits."""
    found = np.isnan(values)
    for marker in markers:
        if marker is None or np.isnan(marker):
            continue
        if abs(marker) >= _BEYOND_ANY_DATA:
            found |= values >= _BEYOND_ANY_DATA if marker > 0 else values <= -_BEYOND_ANY_DATA
        elif abs(marker) < _LEAST_ROUNDED and float(marker).is_integer():
            found |= values == np.float64(marker)
        else:
            found |= np.isclose(values, marker, rtol=_SIX_DIGITS, atol=0)
    return found


def undeclared_warnings(name: str, values: Array) -> tuple[str, ...]:
    """Warn if the highest of `values`, which all count as data, looks like a marker.

    The less it is like a usual marker, the further it must stand above the other values: they may
    be at most `max_ratio` times it. Negative values are refused, and so need no warning.
    """
    top = float(values.max(initial=0))
    if top in _TYPE_MAXIMA:
        what = f"{top:.0f}, the top of its type and far from the other values"
        max_ratio = 0.8
    elif top in _NINES or _LEAST_OUTLIER <= top < np.inf:
        what = f"{top:.10g}, far from the other values"
        max_ratio = 0.5 if top in _NINES else 0.01
    else:
        return ()
    others = values[values < top]
    if not len(others) or others.max() > max_ratio * top:
        return ()
    return (
        f"{len(values) - len(others):,} cells of {name} hold {what}. They were read as data. If "
        f"that value means no data, give the layer the key nodata = {top:.10g}.",
    )
