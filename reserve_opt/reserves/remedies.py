"""What to change where no reserve is feasible. Each remedy names only keys that could help."""

from collections.abc import Sequence

import numpy as np

from reserve_opt.reserves.landscape import Landscape
from reserve_opt.spaces.networks import Network

IN_PIECES = "set contiguous = false"


def advice(*ways: str) -> str:
    """One sentence that offers these ways, less any that are empty."""
    text = _listed([way for way in ways if way], "or")
    return f"{text[:1].upper()}{text[1:]}." if text else ""


def money(amount: float) -> str:
    """With enough digits that a budget of this very number pays it."""
    return f"{amount:.10g}"


def ways_to_more_candidates(landscape: Landscape) -> list[str]:
    left_out = landscape.habitat & ~landscape.candidates
    is_poor = landscape.prey < landscape.candidate_min_prey
    ways = {
        "lower candidate_min_prey": (left_out & is_poor).any(),
        "lock fewer units out": (left_out & landscape.locked_out).any(),
    }
    return [way for way, helps in ways.items() if helps]


def joining_in_words(network: Network) -> str:
    """What it takes to join the locked-in units, where they lie apart."""
    joining = network.joining
    task = f"join the {network.pieces(network.locked).max()} groups of locked-in units"
    if joining.price is not None:
        need = f"a budget of {money(joining.price)}"
    elif joining.size is not None:
        need = f"a size of {joining.size:,}"
    else:
        need = (
            f"{joining.tree.sum():,} units, which cost {money(network.prices[joining.tree].sum())}"
        )
    if joining.is_impossible:
        return f"It takes at least {need} to {task}."
    return f"The best way that was found to {task} takes {need}."


def limits_remedy(
    network: Network, size: int | None, budget: float | None, min_growth_share: float
) -> str:
    """For a search in which no reserve kept to the limits."""
    if network.must_join_locks and (network.joining.price or network.joining.size):
        key, value = ("budget", budget) if network.joining.price else ("size", size)
        return (
            f"{joining_in_words(network)} That is more than {key} = {money(value or 0)}. "
            + advice(f"raise {key}", "lock fewer units in", IN_PIECES)
        )
    limits = {
        f"size = {size}": size,
        f"budget = {money(budget or 0)}": budget,
        "contiguous = true": network.connected,
        f"min_growth_share = {min_growth_share:g}": min_growth_share,
    }
    kept = _listed([limit for limit, is_set in limits.items() if is_set], "and")
    return f"No reserve that was tried keeps to {kept}. " + advice(
        "raise budget" if budget else "",
        "lower min_growth_share" if min_growth_share else "",
        IN_PIECES if network.connected else "",
    )


def persistence_remedy(network: Network, size: int | None) -> str:
    """For a search in which some reserve kept to the limits, and none kept its prey."""
    keys = []
    if size and size < network.items:
        keys.append("size")
    if network.budget < np.sort(network.prices)[-(size or network.items) :].sum():
        keys.append("budget")
    keys += ["managed_growth", "stocking_density"]
    return f"Prey died out in every reserve that was simulated. Raise {_listed(keys, 'or')}."


def _listed(words: Sequence[str], conjunction: str) -> str:
    *others, last = words or [""]
    return f"{', '.join(others)} {conjunction} {last}" if others else last
