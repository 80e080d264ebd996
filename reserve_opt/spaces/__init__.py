"""Search spaces: a question's variables, with the operators that algorithms apply to them."""

from reserve_opt.spaces.base import Space
from reserve_opt.spaces.box import Box, space_of
from reserve_opt.spaces.shapes import Shapes
from reserve_opt.spaces.subsets import Subsets

__all__ = ["Box", "Shapes", "Space", "Subsets", "space_of"]
