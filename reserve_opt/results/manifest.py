"""The manifest of a results folder: its command, its arguments, and checksums of its inputs.

`resume` learns from it what to go on with, and refuses to if an input has changed.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from reserve_opt.errors import InputError
from reserve_opt.files import is_file, read_json, without_password, write_text
from reserve_opt.maps.side_files import is_side_file, side_files
from reserve_opt.toml_text import read_toml
from reserve_opt.validation import Parameters

FORMAT = 3
FOLDER = "checkpoint"
MAX_SEEDS = 100_000

# A file's digest. A study file has one for each key, so that its comments and layout do not count.
Fingerprint = str | dict[str, str]


class _RunSetup(Parameters):
    """One algorithm on one problem. Only a user's own object has a `fingerprint`."""

    label: str
    algorithm: dict[str, Any]
    first_seed: Annotated[StrictInt, Field(ge=0)]
    problem: Annotated[StrictInt, Field(ge=0)] = 0
    fingerprint: str | None = None


class _Problem(Parameters):
    name: str
    fingerprint: str | None


class Rules(Parameters):
    """How a comparison is run and judged. Version 0.1.0 had only these defaults."""

    indicator: Literal["hypervolume", "igd_plus", "igd", "epsilon"] | None = None
    parameterization: Literal["own", "few", "all"] = "own"
    first_guess: StrictBool = True
    front: Literal["evaluated", "returned"] | None = None


class _CompareArguments(Parameters):
    seeds: Annotated[StrictInt, Field(ge=1, le=MAX_SEEDS)]
    entrants: Annotated[list[_RunSetup], Field(min_length=1)]
    problems: list[_Problem] = Field(default_factory=list)
    rules: Rules = Rules()

    @model_validator(mode="after")
    def _each_has_its_problem(self) -> Self:
        if {entrant.problem for entrant in self.entrants} != set(range(len(self.problems) or 1)):
            raise ValueError("its entrants do not match its problems.")
        return self


class _RunArguments(Parameters):
    from_objects: StrictBool = False


class _SweepArguments(Parameters):
    grid: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], Field(min_length=1)]
    refusals: dict[str, str]


_ARGUMENTS = {"run": _RunArguments, "compare": _CompareArguments, "sweep": _SweepArguments}


class Manifest(Parameters):
    """Paths are relative to the results folder, so that a project can be moved.

    `key` finds the study's MLflow run. `store` is the local store, or None without tracking.
    `copies` are the inputs inside the folder, and `originals` those that they were made from.
    `readings` has, for the study ("") and each part, digests of what was read from its files.
    Format 1 lacks those, and the side files of layers. Format 2 has the same fields as 3, but its
    searches were made before some corrections.
    """

    format: int = FORMAT
    command: Literal["run", "compare", "sweep"]
    arguments: dict[str, Any]
    key: str
    store: str | None
    tracking_uri: str | None
    versions: dict[str, str]
    copies: dict[str, Fingerprint]
    originals: dict[str, Fingerprint]
    readings: dict[str, dict[str, str]] = Field(default_factory=dict)


def write_manifest(directory: Path, manifest: Manifest) -> None:
    (directory / FOLDER).mkdir(exist_ok=True)
    write_text(_path(directory), json.dumps(dict(manifest), indent=1) + "\n")


def has_manifest(directory: Path) -> bool:
    return _path(directory).is_file()


def read_manifest(directory: Path) -> Manifest:
    if not has_manifest(directory):
        raise InputError(
            f"{directory} has no {FOLDER}/manifest.json. Name the results folder of a run, "
            "comparison or sweep; one that was killed as it started must be run again."
        )
    data = read_json(_path(directory), FORMAT)
    try:
        manifest = Manifest(**data)
        _ARGUMENTS[manifest.command](**manifest.arguments)
        if re.search(r"[\0\ud800-\udbff]", manifest.store or ""):
            raise InputError(f"store = {manifest.store!r} is no path.")
        return manifest
    except InputError as error:
        raise InputError(f"{_path(directory)} is damaged: {error} Restore a copy.") from None


def relative_path(path: Path, directory: Path) -> str:
    """Make a path relative. A link to a file is not followed, as its side files lie beside it."""
    full = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(full, directory.resolve())).as_posix()
    except ValueError:  # It is on another drive.
        return full.as_posix()


def fingerprints(
    directory: Path, studies: Iterable[Path], others: Iterable[Path]
) -> dict[str, Fingerprint]:
    prints: dict[Path, Fingerprint] = {path: file_digest(path) for path in set(others)}
    prints |= {study: _key_digests(read_toml(study)) for study in set(studies)}
    return dict(sorted((relative_path(path, directory), each) for path, each in prints.items()))


def check_inputs(directory: Path, manifest: Manifest, originals: bool) -> None:
    """Refuse changed inputs. An original may be missing, as the folder may have been moved."""
    if changed := _changes(directory, manifest.copies, manifest):
        raise InputError(
            f"The study's inputs have changed since it began: {changed}. Undo that, or start anew."
        )
    if originals and (changed := _changes(directory, _still_there(directory, manifest), manifest)):
        raise InputError(
            f"The study's inputs have changed since it began: {changed}. Undo that, start anew, or "
            f"add --from-copies to go on with the unchanged copies in {directory}."
        )


def check_readings(first: Mapping[str, str], second: Mapping[str, str], remedy: str) -> None:
    if changed := sorted({name for name, _ in first.items() ^ second.items()}):
        raise InputError(
            f"A second reading of the study's files gave other values, in {', '.join(changed)}. "
            f"Going on would solve another problem. {remedy}"
        )


def _still_there(directory: Path, manifest: Manifest) -> dict[str, Fingerprint]:
    """Select the originals to check: those that exist, with all the side files that they had."""
    kept = {k: v for k, v in manifest.originals.items() if is_file(directory / k)}
    sides = {name for main in kept for name in manifest.originals if is_side_file(name, main)}
    return kept | {name: manifest.originals[name] for name in sorted(sides)}


def _new_side_files(directory: Path, prints: dict[str, Fingerprint]) -> list[Path]:
    files = {directory / name for name, each in prints.items() if isinstance(each, str)}
    sides = {path: set(side_files(path).values()) for path in filter(is_file, files)}
    layers = set(sides).difference(*sides.values())
    return sorted({side for path in layers for side in sides[path]} - files)


def _changes(directory: Path, prints: dict[str, Fingerprint], manifest: Manifest) -> str:
    new = _new_side_files(directory, prints) if manifest.format > 1 else []
    found = [f"{os.path.normpath(path)} (new)" for path in new]
    for name, before in prints.items():
        path = directory / name
        shown = os.path.normpath(path)
        if not is_file(path):
            found.append(f"{shown} (missing)")
        elif isinstance(before, str):
            found += [shown] * (file_digest(path) != before)
        elif keys := {key for key, _ in before.items() ^ _readable_keys(path).items()}:
            found.append(f"{shown} ({', '.join(sorted(keys))})")
    return "; ".join(found)


def _readable_keys(study: Path) -> dict[str, str]:
    try:
        return _key_digests(read_toml(study))
    except InputError:
        return {}


def _key_digests(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    digests: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            digests |= _key_digests(value, f"{prefix}{key}.")
        else:
            text = without_password(value) if isinstance(value, str) else value
            data = json.dumps(text, sort_keys=True, default=str).encode()
            digests[prefix + key] = hashlib.sha256(data).hexdigest()[:16]
    return digests


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _path(directory: Path) -> Path:
    return directory / FOLDER / "manifest.json"
