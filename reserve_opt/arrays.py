"""Names for the array types that pass between modules, and a test of their precision."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

# What a checkpoint keeps of an object: plain data and arrays, in dictionaries and lists.
State: TypeAlias = dict[str, Any]


def is_single_precision(values: Floats) -> bool:
    """Whether these look like fractions that were once rounded to float32. NaN is ignored."""
    numbers = values[~np.isnan(values)]
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32)
    # Nine digits, with which float32 is often printed, come this near.
    is_float32 = np.allclose(rounded, numbers, rtol=5e-9, atol=0)
    return bool(is_float32 and (numbers != np.rint(numbers)).any())
