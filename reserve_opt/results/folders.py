"""Starts a results folder that no other study can claim."""

import os
import re
import shutil
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import tomli_w

from reserve_opt.errors import InputError

RESULTS = Path("results")
STUDY = "study.toml"


def claim_directory(
    out: str | os.PathLike[str] | None,
    name: str,
    study: Mapping[str, Any],
    copies: Mapping[str, Path | bytes],
    copied: dict[Path, Path],
) -> Path:
    """Start a run's folder with its study and inputs. No two runs can claim the same one.

    `copied` maps each input to its first copy, with which later ones share their space.
    """
    try:
        directory = _new_directory(name) if out is None else Path(out)
        directory.mkdir(parents=True, exist_ok=True)
        if any(directory.iterdir()):
            raise FileExistsError
        with (directory / STUDY).open("xb") as file:
            tomli_w.dump(study, file)
        for target, source in copies.items():
            _copy(source, directory / target, copied)
    except FileExistsError:
        raise InputError(
            f"{out or RESULTS} already holds something, and results are never overwritten: "
            "choose a new or empty folder, or go on there with reserve-opt resume."
        ) from None
    except OSError as error:
        raise InputError(
            f"Results cannot be written to {out or RESULTS}: {error.strerror}. "
            "Choose another folder with --out."
        ) from None
    return directory


def _copy(source: Path | bytes, target: Path, copied: dict[Path, Path]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, bytes):
        target.write_bytes(source)
        return
    try:
        target.hardlink_to(copied[source])
    except (KeyError, OSError):
        copied[source] = shutil.copyfile(source, target)


def _new_directory(name: str) -> Path:
    slug = re.sub(r"\W+", "-", name).strip("-")[:50] or "study"
    RESULTS.mkdir(exist_ok=True)
    stem = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}"
    copy = 1
    while True:
        directory = RESULTS / (stem if copy == 1 else f"{stem}-{copy}")
        try:
            directory.mkdir()
        except FileExistsError:
            copy += 1
        else:
            return directory
