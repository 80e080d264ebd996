"""What a user should know about the plans that a search has found."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.problems.solution import Solution
from reserve_opt.reintroductions.continuous.scoring import abundances
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.settings import Terms


def stocking_doubts(
    front: Sequence[Solution], terms: Terms, members: Sequence[Dynamics]
) -> Iterator[str]:
    """Name the plans whose released animals would meet most of the target without breeding."""
    first = members[0]
    barren = [replace(first, species=first.species.replace(fecundity=0))]
    numbers = []
    for number, solution in enumerate(front, start=1):
        plans = np.multiply.outer([1, 0], terms.plan_of(solution))
        with_plan, without = abundances(barren, "cpu", plans)[:, 0]
        if with_plan - without > terms.target / 2:
            numbers.append(str(number))
    if numbers:
        which = f"design {', '.join(numbers)}" if len(front) > 1 else "this design"
        yield (
            f"In {which}, survivors of the release make up over half of the "
            "target, so it may be met without a population that lasts. Lengthen the horizon."
        )


def edge_notes(front: Sequence[Solution], terms: Terms, species: Species) -> Iterator[str]:
    """A closed edge holds animals together, which a search makes use of."""
    land = terms.land
    if land.source.edges == "open":
        return
    cells = np.argwhere(land.is_open) + land.window.corner
    at_edge = cells[((cells == 0) | (cells == np.subtract(land.window.whole, 1))).any(axis=1)]
    sites = {(r["row"], r["column"]) for each in front for r in each.design["releases"]}
    for site in sorted(sites) if len(at_edge) and len(cells) > 1 else ():
        if land.side * np.hypot(*(at_edge - site).T).min() <= max(species.dispersals):
            yield (
                f"{list(site)} is near the edge of the raster, which no animal crosses. If the "
                "land goes on there, animals would wander off and more would be needed: set "
                'edges = "open", or use a wider map.'
            )
            return
