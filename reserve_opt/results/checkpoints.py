"""Checkpoint files: a zip of NumPy arrays and one JSON document, and never a pickle.

Each is written under another name and renamed, and the one before it is kept. The zip's checksums
reveal damage, and a digest of those checksums reveals an edit.
"""

import contextlib
import hashlib
import io
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, State
from reserve_opt.errors import InputError
from reserve_opt.files import require_format, write_bytes

FORMAT = 1

_DOCUMENT = "state.json"
_DIGEST = "seal.txt"
_MOST_GROWTH = 100  # Guards against a zip bomb. We compress nothing, but a user's tools may.
_ARRAY = "$array"


def write_checkpoint(path: Path, state: State) -> None:
    arrays: list[Array] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}

    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps({"format": FORMAT, **state}, default=set_aside))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.writestr(_DIGEST, _digest_of(archive))
    write_bytes(path, data.getbuffer(), keep_as=_previous(path))


def try_checkpoint(path: Path, state: State, quietly: bool = False) -> bool:
    """Write a checkpoint, and say whether that worked. A failure only warns."""
    try:
        write_checkpoint(path, state)
    except OSError as error:
        if not quietly:
            message = f"A checkpoint cannot be written to {path.parent}: {error.strerror}."
            warnings.warn(f"{message} The study goes on.", RuntimeWarning, stacklevel=1)
        return False
    return True


def read_checkpoint(path: Path) -> State | None:
    """Return the newest state that is undamaged, or None if none was ever written."""
    damaged: dict[Path, str] = {}
    for candidate in filter(Path.exists, (path, _previous(path))):
        try:
            state = _read(candidate)
        except Exception as error:  # Damage raises many kinds, in zipfile, zlib, json and NumPy.
            damaged[candidate] = f"{candidate} is damaged ({str(error) or type(error).__name__})"
            continue
        require_format(candidate, state.pop("format"), FORMAT)
        for fault in damaged.values():
            warnings.warn(f"{fault}. The checkpoint before it is used.", RuntimeWarning, 2)
            path.replace(path.with_suffix(".damaged"))  # Or the next write would keep it.
        return state
    if damaged:
        raise InputError(
            f"{' and '.join(damaged.values())}, and there is no earlier checkpoint. Restore a "
            "copy, or delete what is damaged to start that search afresh."
        )
    return None


@contextlib.contextmanager
def restoring(path: Path) -> Iterator[None]:
    """Inside the block, a state that lacks a part or has one of a wrong kind is called damaged."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path} is damaged ({error!r}). Restore a copy, or delete it to do that part afresh."
        ) from None


def remove_checkpoint(path: Path) -> None:
    for file in (_previous(path), path):
        file.unlink(missing_ok=True)


def _previous(path: Path) -> Path:
    return path.with_suffix(f".previous{path.suffix}")


def _read(path: Path) -> State:
    def fetch(table: State) -> Any:
        if _ARRAY not in table:
            return table
        return np.load(io.BytesIO(archive.read(f"{table[_ARRAY]}.npy")), allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(each.file_size for each in archive.infolist())
        if unpacked > _MOST_GROWTH * path.stat().st_size + 10**6:
            raise ValueError("it unpacks to far more than a checkpoint does")
        state: State = json.loads(archive.read(_DOCUMENT), object_hook=fetch)
        if "format" not in state:
            raise ValueError("it names no format")
        has_digest = state["format"] == FORMAT and _DIGEST in archive.namelist()
        if has_digest and archive.read(_DIGEST).decode() != _digest_of(archive):
            raise ValueError("it was edited")
    return state


def _digest_of(archive: zipfile.ZipFile) -> str:
    sums = [(each.filename, each.CRC) for each in archive.infolist() if each.filename != _DIGEST]
    return hashlib.sha256(repr(sorted(sums)).encode()).hexdigest()
