"""Writes the rasters and the studies of the manual's walk-through into a new folder, island/."""

from pathlib import Path

import numpy as np
import rasterio
from scipy.ndimage import gaussian_filter

ROWS = 100
COLUMNS = 80
CELL = 100.0
GRID = rasterio.Affine(CELL, 0, 450_000, 0, -CELL, 5_000_000)

STUDY = """\
name = "Island"

[problem]
kind = "reserve"
objectives = ["cost", "spillover"]
budget = 260
contiguous = true
cells_per_unit = 8

[landscape]
prey = { path = "suitability.tif", scale = 0.08 }
predators = 0.06
cost = "price.tif"
locked_in = "park.tif"
aggregate = 10
candidate_min_prey = 0.03

[model]                     # the defaults, converted so that 0.12 is 1,000 m
prey_diffusion = 173611
predator_diffusion = 625000
prey_avoidance = 500
predator_pursuit = 100
taxis_smoothing = 1.2e-9
fence_permeability = 0.0012
"""


LARGE_STUDY = """\
name = "Island in 100 m units"

[problem]
kind = "reserve"
objectives = ["spillover"]
budget = 500

[landscape]
prey = { path = "suitability.tif", scale = 0.08 }
predators = 0.06
cost = "price.tif"
locked_in = "park.tif"
candidate_min_prey = 0.03

[model]                     # the defaults, converted so that 0.12 is 100 m
prey_diffusion = 1736
predator_diffusion = 6250
prey_avoidance = 50
predator_pursuit = 10
taxis_smoothing = 1.2e-8
fence_permeability = 0.012

[algorithm]
max_evaluations = 600       # a quarter of the usual, in which most of the gain is made
"""


def smooth_noise(random: np.random.Generator) -> np.ndarray:
    noise = gaussian_filter(random.normal(size=(ROWS, COLUMNS)), 7)
    return (noise - noise.min()) / np.ptp(noise)


def main() -> None:
    random = np.random.default_rng(1)
    folder = Path("island")
    y, x = np.ogrid[-1 : 1 : ROWS * 1j, -1 : 1 : COLUMNS * 1j]
    land = np.hypot(x, y) + 0.5 * smooth_noise(random) < 1.15
    park = np.zeros(land.shape)
    park[40:50, 30:40] = 1
    layers = {
        "suitability": smooth_noise(random),
        "price": 0.2 + smooth_noise(random),
        "park": park,
    }
    folder.mkdir()
    for name, values in layers.items():
        place = {"crs": "EPSG:32629", "transform": GRID, "dtype": "float32", "nodata": np.nan}
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", COLUMNS, ROWS, 1, **place) as file:
            file.write(np.where(land, values, np.nan), 1)
    (folder / "study.toml").write_text(STUDY)
    (folder / "large.toml").write_text(LARGE_STUDY)
    print(f"Wrote {folder}/. Next: reserve-opt check {folder / 'study.toml'}")


if __name__ == "__main__":
    main()
