"""Finds a layer's side files (sidecars), which may hold its no-data value, mask or projection.

The readers open them, and a study copies them into its results folder with the layer.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from reserve_opt.errors import InputError
from reserve_opt.files import is_file

# What follows the stem in a side file's name. A * stands for the layer's own suffix.
_FOR_ANY = (".prj", "*.aux.xml", "*.msk")
_FOR_TIFF = (".tfw", "*w", ".wld", ".tab", ".xml", ".aux", "*.aux")
_BY_SUFFIX = {
    ".tif": _FOR_TIFF,
    ".tiff": _FOR_TIFF,
    ".img": (".ige",),
    ".grd": (".gri",),
    ".shp": (".shx", ".dbf", ".cpg"),
}


def side_files(path: Path) -> dict[str, Path]:
    """Return a layer's side files by their endings in lower case, such as ".tif.aux.xml".

    As for GDAL, capitals do not count, but the spelling nearest to the layer's own comes first.
    """
    stem = path.stem.lower()
    try:
        names = [each.name for each in path.parent.iterdir() if each.name.lower().startswith(stem)]
    except (OSError, ValueError):  # A folder may let files be read that it does not list.
        names = [path.stem + ending for ending in _endings(path.suffix.lower())]
    names.sort(
        key=lambda name: (not name.startswith(path.name), not name.startswith(path.stem), name)
    )
    found: dict[str, Path] = {}
    for name in names:
        if is_side_file(name, path.name) and is_file(path.parent / name):
            found.setdefault(name.lower().removeprefix(stem), path.parent / name)
    return found


def is_side_file(name: str, layer: str) -> bool:
    """Whether a file of this name would be a side file of the file named `layer`."""
    suffix = Path(layer).suffix.lower()
    stem = layer.lower().removesuffix(suffix)
    return name.lower() in [stem + ending for ending in _endings(suffix)]


def _endings(suffix: str) -> list[str]:
    endings = {each.replace("*", suffix) for each in (*_FOR_ANY, *_BY_SUFFIX.get(suffix, ()))}
    return sorted(endings - {suffix})


def files_as(path: Path, stem: str) -> dict[str, Path]:
    """Return the layer's file and its side files, by their names under another stem."""
    sides = {stem + ending: side for ending, side in side_files(path).items()}
    return {stem + path.suffix: path, **sides}


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Link the layer and its side files into an empty folder, and yield the layer's path there.

    GDAL then sees exactly the files that are saved with the results. It also cannot take the path
    for a web address, open a neighbour that points to one, or write beside the user's files.
    """
    journal = path.with_name(f"{path.name}-wal")
    if path.suffix.lower() == ".gpkg" and journal.is_file() and journal.stat().st_size:
        raise InputError(
            f"{path} has changes that are still in {journal.name}. Close it in the program that "
            "has it open, or open and close it once."
        )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, source in files_as(path, "layer").items():
            try:
                Path(folder, name.lower()).symlink_to(source.resolve())
            except OSError:  # Windows lets few users make links.
                shutil.copyfile(source, Path(folder, name.lower()))
        yield Path(folder, f"layer{path.suffix.lower()}")
