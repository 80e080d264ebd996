"""Writes the rasters and the study of the tutorial on reintroductions. All of it is made up.

python runners/make_valley.py
"""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy.ndimage import gaussian_filter

ROWS = 120
COLUMNS = 160
GRID = Affine(500, 0, 440_000, 0, -500, 5_180_000)

STUDY = """\
name = "Valley"

[problem]
kind = "reintroduction"
target = 100
horizon = 20
female_price = 3000
male_price = 2000
loss = 0.1

[model]
fecundity = 1.0
female_survival = 0.82
male_survival = 0.78
female_dispersal = 4.0
male_dispersal = 5.0
mating_range = 2.5

[habitat]
capacity = { path = "suitability.tif", scale = 1.5 }
preference = "suitability.tif"
hazard = "hazard.tif"
allowed = "public_land.tif"
edges = "open"
"""


def smooth_shares(random: np.random.Generator, width: float) -> np.ndarray:
    noise = gaussian_filter(random.normal(size=(ROWS, COLUMNS)), width)
    return (noise - noise.min()) / np.ptp(noise)


def main() -> None:
    random = np.random.default_rng(4)
    folder = Path("valley")
    y, x = np.ogrid[-1 : 1 : ROWS * 1j, -1 : 1 : COLUMNS * 1j]
    # The valley gives way to poor uplands, which go on beyond the map.
    height = np.hypot(x, 1.05 * y - 0.3 * x) + 0.3 * smooth_shares(random, 10)
    lowland = 1 / (1 + np.exp(15 * (height - 0.95)))
    road = np.abs(x - 0.2 * y - 0.1) < 0.02
    layers = {
        "suitability": 0.05 + 0.95 * lowland * smooth_shares(random, 9) ** 1.5,
        "hazard": np.where(road, 6.0, 1.0),
        "public_land": smooth_shares(random, 8) > 0.35,
    }
    folder.mkdir()
    place = {"crs": "EPSG:32633", "transform": GRID, "dtype": "float32", "nodata": np.nan}
    for name, values in layers.items():
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", COLUMNS, ROWS, 1, **place) as file:
            file.write(values.astype(np.float32), 1)
    (folder / "study.toml").write_text(STUDY)
    print(f"Wrote {folder}/. Next: reserve-opt check {folder / 'study.toml'}")


if __name__ == "__main__":
    main()
