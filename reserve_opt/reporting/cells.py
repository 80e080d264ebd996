"""How a value reads in a table, be it on a terminal, a page or in MLflow."""

import math
from typing import Any


def cell_text(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    digits = 3 if key in ("seconds", "p", "p_holm", "effect_size", "igd_plus") else 6
    return f"{value:.{digits}g}" if math.isfinite(value) else "none"
