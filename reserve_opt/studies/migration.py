"""Brings an unfinished folder of format 1 up to date, so that it resumes rightly.

That format kept no side file of a layer but its .prj, and no digest of what was read.
"""

import os
import shutil
import warnings
from pathlib import Path

from reserve_opt.files import is_file
from reserve_opt.maps.gdal_rasters import FORMATS
from reserve_opt.maps.side_files import files_as
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import (
    FOLDER,
    FORMAT,
    Manifest,
    file_digest,
    relative_path,
    write_manifest,
)
from reserve_opt.studies.study_file import saved_inputs


def migrated(directory: Path, manifest: Manifest) -> Manifest:
    """While side files may be missing the folder stays as it is, and warns at each resume."""
    inside = {Path(root, name) for root, _, names in os.walk(directory) for name in names}
    copies = {name: x for name, x in manifest.copies.items() if directory / name in inside}
    layers = [name for name in copies if Path(name).suffix.lower() in (*FORMATS, ".asc")]
    if not layers:
        return manifest
    originals = {name: _original_of(name, directory, manifest) for name in layers}
    if doubtful := [name for name, path in originals.items() if not path and _may_lack(name)]:
        _warn(
            f"{directory} was made by a version that saved no side files, and the originals of "
            f"{', '.join(doubtful)} are gone or changed. If they had any (.aux.xml, .msk or .tfw), "
            "their no-data value, mask or place is missing, and the result may be wrong. Put the "
            "originals back, or run the study anew."
        )
    restored = {}
    for name, original in originals.items():
        stem = name.removesuffix(Path(name).suffix)
        for target, side in files_as(original, stem).items() if original else ():
            if not os.path.lexists(directory / target):
                shutil.copyfile(side, directory / target)
            if target not in copies:
                restored[target] = side
    if restored:
        _warn(
            f"{directory} lacked the side files {', '.join(restored)}, which are now copied from "
            "the originals. If version 0.1.0 has already resumed it without them, run it anew."
        )
    parts = [Path(name).parent.as_posix() for name in copies if Path(name).name == STUDY]
    inputs = {part.strip("."): saved_inputs(directory / part / STUDY) for part in parts}
    if any(each.was_misread for each in inputs.values()) and not manifest.readings:
        _set_searches_aside(directory)
    digests = {target: file_digest(side) for target, side in restored.items()}
    manifest = manifest.replace(
        format=1 if doubtful else FORMAT,
        copies=manifest.copies | digests,
        originals=manifest.originals
        | {relative_path(side, directory): digests[target] for target, side in restored.items()},
        readings={part: each.readings for part, each in inputs.items()},
    )
    write_manifest(directory, manifest)
    return manifest


def _may_lack(name: str) -> bool:
    """That version itself read no side file of an ASCII grid but the .prj."""
    return Path(name).suffix.lower() in FORMATS


def _original_of(name: str, directory: Path, manifest: Manifest) -> Path | None:
    """The unchanged file that this is a copy of. Among several alike, the name must decide."""
    digest = manifest.copies[name]
    alike = [directory / path for path, each in manifest.originals.items() if each == digest]
    if not all(is_file(path) and file_digest(path) == digest for path in alike):
        return None
    if len(alike) > 1 and any(len(files_as(path, "")) > 1 for path in alike):
        alike = [path for path in alike if path.name == Path(name).name]
        return alike[0] if len(alike) == 1 else None
    return alike[0] if alike else None


def _set_searches_aside(directory: Path) -> None:
    for path in (directory / FOLDER).glob("*.zip"):
        path.replace(path.with_suffix(".outdated"))
    _warn(
        f"Version 0.1.0 misread a layer of {directory}: its no-data cells, or which way is north. "
        "The searches start afresh on the right map. Points of a sweep that it had finished are "
        "kept, so run such a sweep anew."
    )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)
