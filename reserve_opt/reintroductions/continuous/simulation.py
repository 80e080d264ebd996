"""`simulate_reintroductions`, which simulates a user's plans outside any study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.reintroductions.continuous.chain import simulator as whole_animals
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.continuous.sites import batch_of
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.settings import Loss
from reserve_opt.validation import Count, Positive, Seed, checked, require_type

_Replicates = Annotated[Count, Field(le=10_000_000)]


@dataclass(frozen=True, eq=False)
class ReintroductionOutcome:
    """What `simulate_reintroductions` gives. Its docstring explains the attributes."""

    years: Floats
    females: Array
    males: Array
    backend: str
    female_density: Floats | None = None
    male_density: Floats | None = None
    occupancy: Floats | None = None

    @property
    def abundance_by_year(self) -> Array:
        return np.asarray(self.females + self.males)

    @property
    def abundance(self) -> Array:
        return np.asarray(self.females[..., -1] + self.males[..., -1])


@checked
def simulate_reintroductions(
    species: Species,
    habitat: Habitat,
    plans: Sequence[Sequence[Mapping[str, float]] | Mapping[str, Any]],
    *,
    horizon: Positive,
    loss: Loss = 0.0,
    replicates: _Replicates | None = None,
    seed: Seed = 1,
    maps: bool = False,
    backend: BackendName = "auto",
) -> ReintroductionOutcome:
    """Follow the populations that some plans would found.

    Without `replicates` it solves the equations for expected numbers. With them it follows whole
    animals, one by one and with no time step. A replicate then depends only on the seed and its own
    number, and all plans get the same random numbers.

    Args:
        species: The vital rates.
        habitat: The map.
        plans: Each is a list of releases, or a solution's `design`. A release is a dictionary of
            its "row" and "column", from 0 and after `aggregate`, its "time" in years, and its
            "females" and "males".
        horizon: The years to simulate.
        loss: The share of released animals that die at once. By default it is 0.
        replicates: How many times to follow each plan with whole animals. By default the numbers
            are expected ones.
        seed: The seed of the replicates. By default it is 1.
        maps: Whether to give the final densities too. By default it does not.
        backend: "cpu", "cuda" or the plain "reference". By default, "auto" takes the faster one.

    Returns:
        An outcome whose `abundance` at the horizon has the shape (plans,), or (plans, replicates).
        `females`, `males` and `abundance_by_year` have one more axis, for its `years`: each whole
        year, just after any release in it, and the horizon. With `maps`, `female_density` and
        `male_density` are in animals for each km², of shape (plans, rows, columns). For whole
        animals they are means, and `occupancy` is the share of replicates in which a cell holds any
        animal. `backend` names the one that ran.

    Raises:
        InputError: If a release is off the habitat or too late, or if whole animals are too many.

    Examples:
        >>> import numpy as np
        >>> import reserve_opt as ro
        >>> species = ro.Species(
        ...     fecundity=1, female_mortality=0.2, male_mortality=0.25,
        ...     female_dispersal=4, male_dispersal=5, mating_range=2.5,
        ... )
        >>> habitat = ro.Habitat(np.ones((20, 20)), cell_size=2)
        >>> plan = [{"row": 10, "column": 10, "time": 0, "females": 30, "males": 10}]
        >>> ro.simulate_reintroductions(species, habitat, [plan], horizon=25).abundance.round()
        array([143.])
        >>> outcome = ro.simulate_reintroductions(
        ...     species, habitat, [plan], horizon=25, replicates=200
        ... )
        >>> float((outcome.abundance >= 100).mean().round(1))
        0.6
    """
    require_type("species", species, Species)
    require_type("habitat", habitat, Habitat)
    grid = habitat.grid
    dynamics = Dynamics(species, grid, whole_years(horizon), loss)
    dynamics.check_steps()
    batch = batch_of(plans, grid, horizon, is_whole=replicates is not None)
    by_year: Array
    if replicates is None:
        engine = expected_numbers.SIMULATOR.backend(backend)
        by_year, by_cell = expected_numbers.run_plans(engine, dynamics, batch, maps)
    else:
        engine = whole_animals.SIMULATOR.backend(backend)
        numbers = np.tile(np.arange(replicates), (len(batch), 1))
        by_year, sums = whole_animals.run_replicates(engine, [dynamics], batch, seed, numbers, maps)
        by_cell = sums / replicates
    layers = []
    if maps:
        by_cell[:, :2] /= grid.area
        layers = [_on_whole_map(grid, layer) for layer in by_cell.swapaxes(0, 1)]
    females, males = np.moveaxis(by_year, -2, 0)
    return ReintroductionOutcome(np.array(dynamics.years), females, males, engine.name, *layers)


def _on_whole_map(grid: HabitatGrid, by_cell: Floats) -> Floats:
    layers = np.zeros((len(by_cell), *grid.window.whole))
    grid.window.cut(layers)[...] = by_cell.reshape(-1, *grid.shape)
    return layers
