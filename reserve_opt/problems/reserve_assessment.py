"""Judges a given plan by the model and the rules of a reserve problem."""

from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Bools
from reserve_opt.models.landscape import Landscape
from reserve_opt.problems.reserve_design import ReserveDesign
from reserve_opt.problems.reserve_limits import ROUNDING, count_pieces
from reserve_opt.problems.reserve_proxies import Proxies
from reserve_opt.problems.solution import Confirmation, Progress, no_progress
from reserve_opt.validation import settings_of

_NO_RULES = {"budget": None, "contiguous": False, "min_growth_share": 0}


def assess(
    problem: ReserveDesign, protected: Bools, progress: Progress = no_progress
) -> Confirmation:
    """Confirm any plan, as a grid of booleans. Each rule that it breaks draws a warning."""
    fixed = _with_only(problem, protected)
    found = fixed.confirm(fixed.xl, progress)
    faults = [f"The plan {fault}." for fault in _broken_rules(problem, fixed.landscape)]
    warnings = tuple(dict.fromkeys([*faults, *problem.landscape.cautions, *found.warnings]))
    return replace(found, notes=(), warnings=warnings, selection_frequency=None)


def _with_only(problem: ReserveDesign, protected: Bools) -> ReserveDesign:
    """The problem whose one design is this plan, all of it locked in."""
    land = problem.landscape
    sizes = {"unit_size": land.unit_size, "candidate_min_prey": land.candidate_min_prey}
    layers = land.prey, land.predators, land.cost, land.quality
    locked = Landscape(*layers, protected, land.locked_out & ~protected, **sizes)
    settings = {**settings_of(problem), **_NO_RULES, "size": int(protected.sum())}
    return ReserveDesign(problem.model, locked, problem.ensemble, **settings)


def _broken_rules(problem: ReserveDesign, locked: Landscape) -> list[str]:
    land = problem.landscape
    protected = locked.locked_in
    members = np.flatnonzero(protected[locked.candidates])[None]
    (pieces,) = count_pieces(members, proxies := Proxies(problem.model, locked))
    broken = {
        "lacks locked-in units": (land.locked_in & ~protected).any(),
        "has units that are no candidates": (protected & ~land.candidates).any(),
        f"does not have {problem.size} units": problem.size not in (None, protected.sum()),
        "is over the budget": land.cost[protected].sum() > (problem.budget or np.inf) * ROUNDING,
        "is not contiguous": problem.contiguous and pieces > 1,
        "falls short of min_growth_share": problem.growth_shortfall(proxies.growth(members))[0] > 0,
    }
    return [fault for fault, is_broken in broken.items() if is_broken]
