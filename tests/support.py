"""Models, expected values and helpers that many tests share.

expected.json was computed with separate code. Releases: float64 explicit Euler, dx = 0.1, bisected
to 1e-6; `best_known` comes from an adjoint search and is an upper bound. Reserves: the reference
scheme at 12 cells a unit, converged in time but not in space. Reintroductions: midpoint steps
converged to 1e-5 on the cells, LSODA on rings for the plane, and the master equation for one cell.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import reserve_opt as ro

ROOT = Path(__file__).parent.parent
EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text())
RESERVE = EXPECTED["reserve"]

LANDSCAPE = ro.Landscape(RESERVE["prey"], RESERVE["predators"])
SMALL_LANDSCAPE = ro.Landscape.generate(seed=3, rows=4, columns=5)
SKEWED = ro.TwoSexModel(sex_ratio=0.25, female_mortality=0.03, male_mortality=0.03)

SPECIES = ro.Species(**EXPECTED["reintroduction"]["one_cell"]["species"])
HABITAT = ro.Habitat.generate(seed=2, rows=10, columns=12)

SIMULATORS = {
    "release": ro.ClusterSizes.SIMULATOR,
    "reserve": ro.ReserveDesign.SIMULATOR,
    "expected numbers": ro.Reintroduction.SIMULATOR,
    "whole animals": ro.Reintroduction.OTHER_SIMULATORS[0],
}

CLUSTER_STUDY = """
[problem]
kind = "cluster-sizes"
[model]
sex_ratio = 0.25
female_mortality = 0.03
male_mortality = 0.03
"""
RESERVE_STUDY = """
[problem]
kind = "reserve"
size = 2
horizon = 5
cells_per_unit = 6
[landscape]
seed = 3
rows = 4
columns = 5
"""
REINTRODUCTION_STUDY = """
[problem]
kind = "reintroduction"
target = 25
horizon = 10
objectives = ["cost"]
[model]
fecundity = 1
female_mortality = 0.2
male_mortality = 0.25
female_dispersal = 4
male_dispersal = 5
mating_range = 2.5
[habitat]
seed = 2
rows = 10
columns = 12
"""


def needs(available, what):
    """Skip for want of a tool, except under .ci/run, which installs them all."""
    if not available:
        (pytest.fail if os.environ.get("REQUIRE_ALL_TOOLS") else pytest.skip)(f"needs {what}")


def symmetric(mortality, diffusion=1.0, **more):
    return ro.TwoSexModel(
        sex_ratio=0.5,
        female_mortality=mortality,
        male_mortality=mortality,
        female_diffusion=diffusion,
        male_diffusion=diffusion,
        **more,
    )


def small_reserve(model=None, landscape=SMALL_LANDSCAPE, **settings):
    settings = {"size": 2, "horizon": 5, "cells_per_unit": 6, **settings}
    return ro.ReserveDesign(model or ro.PredatorPreyModel(), landscape, **settings)


def small_reintroduction(species=SPECIES, habitat=HABITAT, **settings):
    settings = {"target": 25, "horizon": 10, "objectives": ["cost"], **settings}
    return ro.Reintroduction(species, habitat, **settings)


def plan_at(row, column, females, males, time=0):
    return [{"row": row, "column": column, "time": time, "females": females, "males": males}]


def release_clusters(model, lengths, **options):
    females, males = (model.cluster(lengths, density) for density in model.stable_state)
    return ro.simulate_release(model, females, males, **options)


def critical_length(model, backend="cpu"):
    dies, persists = 1e-3, model.habitat_length
    while persists > dies * (1 + 1e-5):
        middle = np.sqrt(dies * persists)
        if release_clusters(model, [middle], backend=backend).persists[0]:
            persists = middle
        else:
            dies = middle
    return persists


def random_model(seed):
    """A model whose fronts advance. Every third is near the limit at which they stop."""
    random = np.random.default_rng(seed)
    while True:
        ratio, mortalities = random.uniform(0.1, 0.9), np.exp(random.uniform(-5.5, -2.3, 2))
        if seed % 3 == 0:
            mortalities *= (
                4 * random.uniform(0.052, 0.055) / (mortalities / (ratio, 1 - ratio)).sum()
            )
        diffusion = np.exp(random.uniform(-3.5, 0.7))
        try:
            model = ro.TwoSexModel(
                sex_ratio=ratio,
                female_mortality=mortalities[0],
                male_mortality=mortalities[1],
                female_diffusion=diffusion,
                male_diffusion=diffusion * np.exp(random.uniform(-1.5, 1.5)),
            )
        except ro.InputError:
            continue
        if model.front_speed > 0.01 * np.sqrt(diffusion):
            return model


def masks(designs, shape=(8, 8)):
    protected = np.zeros((len(designs), *shape), dtype=bool)
    for mask, units in zip(protected, designs, strict=True):
        for row, column in units:
            mask[row, column] = True
    return protected
