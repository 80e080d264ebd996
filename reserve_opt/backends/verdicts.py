"""The verdict of a simulation on whether a population persists, as kernels and users see it."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats


class Status(StrEnum):
    """How a simulated population fared. Each member is also a string, such as "persists".

    Attributes:
        PERSISTS: The population lasts.
        EXTINCT: It dies out.
        UNDECIDED: There is no verdict, because time ran out or the numbers failed.

    Examples:
        >>> import reserve_opt as ro
        >>> ro.Status.PERSISTS == "persists"
        True
    """

    EXTINCT = "extinct"
    UNDECIDED = "undecided"
    PERSISTS = "persists"


# Kernels return these codes. As an index, -1 takes the last entry of the table.
EXTINCT = -1
UNDECIDED = 0
PERSISTS = 1
_BY_VERDICT = np.array([Status.UNDECIDED, Status.PERSISTS, Status.EXTINCT], dtype=object)


def statuses(verdicts: Array) -> Array:
    return _BY_VERDICT[verdicts.astype(int)]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A batch's results. `margin` is positive where a design persists, and 0 at the threshold."""

    status: Array
    margin: Floats
    backend: str

    @property
    def persists(self) -> Bools:
        return self.margin > 0
