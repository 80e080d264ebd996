"""What a results folder was asked to do, and from which files."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from reserve_opt.errors import InputError
from reserve_opt.files import read_json, read_toml, without_password, write_text
from reserve_opt.validation import Parameters

FORMAT = 1
FOLDER = "checkpoint"

# Of a study file, one digest for each key, so that comments and layout do not count.
Fingerprint = str | dict[str, str]


class Manifest(Parameters):
    """Paths are relative to the results folder, so that a project can be moved.

    `key` finds the study's MLflow run. `store` is the local store, or None without tracking.
    `copies` are the inputs inside the folder, and `originals` those that they were made from.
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


def write_manifest(directory: Path, manifest: Manifest) -> None:
    (directory / FOLDER).mkdir(exist_ok=True)
    write_text(_path(directory), json.dumps(dict(manifest), indent=1) + "\n")


def read_manifest(directory: Path) -> Manifest:
    if not _path(directory).is_file():
        raise InputError(
            f"{directory} has no {FOLDER}/manifest.json. Name the results folder of a run, "
            "comparison or sweep; one that was killed as it started must be run again."
        )
    data = read_json(_path(directory), FORMAT)
    try:
        return Manifest(**data)
    except InputError as error:
        raise InputError(f"{_path(directory)} is damaged: {error} Restore a copy.") from None


def relative_path(path: Path, directory: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), directory.resolve())).as_posix()
    except ValueError:  # It is on another drive.
        return path.resolve().as_posix()


def fingerprints(directory: Path, study: Path, others: Iterable[Path]) -> dict[str, Fingerprint]:
    prints: dict[Path, Fingerprint] = {path: _file_digest(path) for path in set(others)}
    prints[study] = _key_digests(read_toml(study))
    return dict(sorted((relative_path(path, directory), each) for path, each in prints.items()))


def check_inputs(directory: Path, manifest: Manifest, originals: bool) -> None:
    """An original that is gone has not changed: the folder may have moved to another machine."""
    if changed := _changes(directory, manifest.copies):
        raise InputError(
            f"The study's inputs have changed since it began: {changed}. Undo that, or start anew."
        )
    present = {k: v for k, v in manifest.originals.items() if (directory / k).is_file()}
    if originals and (changed := _changes(directory, present)):
        raise InputError(
            f"The study's inputs have changed since it began: {changed}. Undo that, start anew, or "
            f"add --from-copies to go on with the unchanged copies in {directory}."
        )


def _changes(directory: Path, prints: dict[str, Fingerprint]) -> str:
    found = []
    for name, before in prints.items():
        path = directory / name
        shown = os.path.normpath(path)
        if not path.is_file():
            found.append(f"{shown} (missing)")
        elif isinstance(before, str):
            found += [shown] * (_file_digest(path) != before)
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


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _path(directory: Path) -> Path:
    return directory / FOLDER / "manifest.json"
