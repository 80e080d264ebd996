"""Brings an unfinished folder of an earlier format up to date, so that it resumes rightly.

Format 1, of version 0.1.0, copied no side file of a raster but its .prj, and kept no digest of what
was read. The missing files are copied from the originals. Format 2, of version 0.2.0, may hold
simulations of a model, a map or a search that has since been corrected. Checkpoints that can no
longer be trusted are set aside, with a warning, so that the search starts again.
"""

import os
import shutil
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Protocol, runtime_checkable

from reserve_opt.errors import InputError
from reserve_opt.files import is_file
from reserve_opt.maps.gdal_rasters import FORMATS
from reserve_opt.maps.side_files import files_as
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import (
    FOLDER,
    FORMAT,
    Manifest,
    file_digest,
    relative_path,
    write_manifest,
)
from reserve_opt.studies.study_file import read_saved_study, saved_inputs

# These take other steps than they did in format 2, whose checkpoints may also hold false proofs.
_CORRECTED_SEARCHES = ("milp", "racing", "site-search")
_OUTDATED = "outdated"


@runtime_checkable
class HasCorrectedModel(Protocol):
    """A question whose model has been corrected since some of its folders were written."""

    @classmethod
    def model_corrections(cls, study: Table) -> list[str]:
        """Return a sentence on each correction since format 2 that affects this saved study."""


def migrated(directory: Path, manifest: Manifest) -> Manifest:
    """Upgrade an unfinished folder, which the caller has locked, and return its new manifest."""
    if manifest.format == FORMAT:
        return manifest
    # `os.walk` follows no link, so a stranger's manifest cannot name a file outside the folder.
    inside = {Path(root, name) for root, _, names in os.walk(directory) for name in names}
    copies = [name for name in manifest.copies if directory / name in inside]
    upgrade = _from_format_1 if manifest.format == 1 else _from_format_2
    return upgrade(directory, manifest, copies)


def _from_format_2(directory: Path, manifest: Manifest, copies: Collection[str]) -> Manifest:
    readings = dict(manifest.readings)
    reasons: dict[str, list[str]] = {}
    for part in _parts(copies):
        tables = read_saved_study(directory / part / STUDY)
        reasons[part] = list(_corrections(tables, manifest))
        if before := readings.get(part):
            readings[part] = _reread(directory / part).readings
            if changed := sorted({name for name, _ in before.items() ^ readings[part].items()}):
                reasons[part].append(f"These layers are now read otherwise: {', '.join(changed)}.")
    if outdated := [part for part in reasons if reasons[part]]:
        why = " ".join(dict.fromkeys(reason for part in outdated for reason in reasons[part]))
        why = f"{directory} was begun by version 0.2.0. {why}"
        _search_again(directory, manifest, outdated, why)
    manifest = manifest.replace(format=FORMAT, readings=readings)
    write_manifest(directory, manifest)
    return manifest


def _corrections(tables: Table, manifest: Manifest) -> Iterator[str]:
    question = KINDS.find_or_plain(tables["problem"]["kind"])
    if issubclass(question, HasCorrectedModel):
        yield from question.model_corrections(tables)
    algorithms = [each["algorithm"] for each in manifest.arguments.get("entrants", [tables])]
    for name in _CORRECTED_SEARCHES:
        if any(algorithm.get("name") == name for algorithm in algorithms):
            yield f"The search {name} has been corrected."


def _reread(folder: Path) -> Inputs:
    try:
        return saved_inputs(folder / STUDY)
    except InputError as error:
        raise InputError(
            f"{folder} cannot go on, since version 0.2.0 made a study of maps that are now read "
            f"otherwise. Run your own study file anew. The saved one gives: {error}"
        ) from None


def _from_format_1(directory: Path, manifest: Manifest, copies: Collection[str]) -> Manifest:
    """Restore the side files. While any may be missing, the format stays 1 and resuming warns."""
    layers = [name for name in copies if Path(name).suffix.lower() in (*FORMATS, ".asc")]
    if not layers:
        return manifest
    originals = {name: _original_of(name, directory, manifest) for name in layers}
    # Of an ASCII grid's side files, version 0.1.0 read only the .prj, which it saved.
    rasters = [name for name in layers if Path(name).suffix.lower() in FORMATS]
    if unknown := [name for name in rasters if not originals[name]]:
        _warn(
            f"{directory} was made by a version that saved no side files, and the originals of "
            f"{', '.join(unknown)} are gone or changed. If they had any (.aux.xml, .msk or .tfw), "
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
    inputs = {part: saved_inputs(directory / part / STUDY) for part in _parts(copies)}
    misread = [part for part, each in inputs.items() if each.was_misread]
    if misread and not manifest.readings:
        what = "its no-data cells, or which way is north"
        why = f"Version 0.1.0 misread a layer of {directory}: {what}."
        _search_again(directory, manifest, misread, why)
    digests = {target: file_digest(side) for target, side in restored.items()}
    manifest = manifest.replace(
        format=1 if unknown else FORMAT,
        copies=manifest.copies | digests,
        originals=manifest.originals
        | {relative_path(side, directory): digests[target] for target, side in restored.items()},
        readings={part: each.readings for part, each in inputs.items()},
    )
    write_manifest(directory, manifest)
    return manifest


def _original_of(name: str, directory: Path, manifest: Manifest) -> Path | None:
    """Find the unchanged original of a copy by its digest and, among equals, by its name."""
    digest = manifest.copies[name]
    alike = [directory / path for path, each in manifest.originals.items() if each == digest]
    if not all(is_file(path) and file_digest(path) == digest for path in alike):
        return None
    if len(alike) > 1 and any(len(files_as(path, "")) > 1 for path in alike):
        alike = [path for path in alike if path.name == Path(name).name]
        return alike[0] if len(alike) == 1 else None
    return alike[0] if alike else None


def _parts(copies: Collection[str]) -> list[str]:
    """Return the folders that hold a study, with "" for the top one."""
    return [Path(name).parent.as_posix().strip(".") for name in copies if Path(name).name == STUDY]


def _search_again(directory: Path, manifest: Manifest, parts: Collection[str], why: str) -> None:
    """Set aside the work of these parts. A sweep keeps its other points, a comparison nothing."""
    is_sweep = manifest.command == "sweep"
    # The folder may come from a stranger, so no file is moved through a link.
    for path in (directory / FOLDER, *(directory / part / _OUTDATED for part in parts)):
        if path.is_symlink():
            raise InputError(f"{path} is a link, which no study makes. Remove it, and try again.")
    for path in (directory / FOLDER).glob("*.zip"):
        if not is_sweep or path.name.partition(".")[0] in parts:
            path.replace(path.with_suffix(f".{_OUTDATED}"))
    inputs = {Path(name).parts[:2] for name in manifest.copies}
    for part in filter(None, parts if is_sweep else ()):
        for path in list((directory / part).iterdir()):
            if (part, path.name) not in inputs and path.name != _OUTDATED:
                (directory / part / _OUTDATED).mkdir(exist_ok=True)
                path.replace(directory / part / _OUTDATED / path.name)
    kept = f" What a point had found is kept in its folder {_OUTDATED}." if is_sweep else ""
    _warn(f"{why} So it searches again from the start.{kept}")


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=1)
