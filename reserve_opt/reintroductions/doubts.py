"""What a user should know about the plans that a search has found."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.problems.solution import Solution
from reserve_opt.reintroductions.scoring import abundances
from reserve_opt.reintroductions.simulate.plan import Dynamics
from reserve_opt.reintroductions.species import Species
from reserve_opt.reintroductions.terms import Terms

_LARGE_ERROR = 0.15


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
        yield (
            f"In design {', '.join(numbers)}, survivors of the release make up over half of the "
            "target, so it may be met without a population that lasts. Lengthen the horizon."
        )


def error_doubts(front: Sequence[Solution]) -> Iterator[str]:
    shares = [
        error / each.objectives[name]
        for each in front
        for name, error in each.numerical_error.items()
        if each.objectives.get(name)
    ]
    if (worst := max(shares, default=0)) > _LARGE_ERROR:
        yield (
            f"The cells make a numerical error of about {worst:.0%}. Lower aggregate, or take a "
            "finer raster."
        )


def edge_notes(front: Sequence[Solution], terms: Terms, species: Species) -> Iterator[str]:
    """A closed edge holds animals together, which a search makes use of."""
    land = terms.land
    cells = np.argwhere(land.is_open) + land.window.corner
    at_edge = cells[((cells == 0) | (cells == np.subtract(land.window.whole, 1))).any(axis=1)]
    sites = {(r["row"], r["column"]) for each in front for r in each.design["releases"]}
    for site in sorted(sites) if len(at_edge) and len(cells) > 1 else ():
        if land.side * np.hypot(*(at_edge - site).T).min() <= max(species.dispersals):
            yield (
                f"{list(site)} is near the edge of the raster, which no animal crosses. If the "
                "land goes on there, animals would wander off and more would be needed: use a "
                "wider map."
            )
            return
