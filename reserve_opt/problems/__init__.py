"""What a design question is, and how one is found by its name."""

import importlib
from typing import Any

from reserve_opt.problems.kinds import KINDS

__all__ = ["KINDS"]


def __getattr__(name: str) -> Any:
    """Version 0.1.0 offered `DesignProblem` and each question's class here too."""
    package = importlib.import_module("reserve_opt")
    if name not in package.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(package, name)
