"""The [landscape] table of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files.grids import read_grid, write_grid
from reserve_opt.models.landscape import LAYERS, Landscape, checked_layer
from reserve_opt.validation import Parameters, Positive, keywords_of, suggest

_FOLDER = "landscape"


class _LayerFile(Parameters):
    path: str
    scale: Positive = 1.0


def read_landscape(table: Mapping[str, Any], folder: Path) -> tuple[Landscape, dict[str, Any]]:
    """The landscape, and the table that gives it again beside the files of `copy_layers`."""
    generator = keywords_of(Landscape.generate)
    keys = [*LAYERS, *generator.model_fields]
    for key in (key for key in table if key not in keys):
        raise InputError(f"{key} is not a known key. {suggest(key, keys)}")
    layers = {name: table[name] for name in LAYERS if name in table}
    settings = {key: value for key, value in table.items() if key not in LAYERS}
    if "seed" in settings:
        if layers:
            raise InputError(f"seed generates the layers, so remove seed or {', '.join(layers)}.")
        return Landscape.generate(**settings), dict(generator(**settings))
    if missing := [name for name in ("prey", "predators") if name not in layers]:
        raise InputError(
            f"{' and '.join(missing)} must be given, as a CSV file or a number. "
            "Or give seed = 1 instead of layers, for a generated landscape."
        )
    values: dict[str, Any] = {name: _layer(name, layer, folder) for name, layer in layers.items()}
    landscape = Landscape(**values, **settings)
    copies = {n: f"{_FOLDER}/{n}.csv" if v.ndim else float(v) for n, v in values.items()}
    sizes = {"unit_size": landscape.unit_size, "candidate_min_prey": landscape.candidate_min_prey}
    return landscape, {**copies, **sizes}


def copy_layers(landscape: Landscape, table: Mapping[str, Any], directory: Path) -> None:
    """Keep the layers beside the resolved study, so that it can be run again as it is."""
    for name in LAYERS:
        if isinstance(table.get(name), str):
            (directory / _FOLDER).mkdir(exist_ok=True)
            write_grid(directory / table[name], getattr(landscape, name))


def _layer(name: str, layer: Any, folder: Path) -> Floats:
    if isinstance(layer, int | float | list) and not isinstance(layer, bool):
        return checked_layer(name, layer)
    if not isinstance(layer, str | dict):
        raise InputError(f"{name} = {layer!r} must be a path, a number or {{path, scale}}.")
    source = _LayerFile(path=layer) if isinstance(layer, str) else _LayerFile(**layer)
    path = folder / source.path
    grid = read_grid(path) * source.scale
    try:
        return checked_layer(name, grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
