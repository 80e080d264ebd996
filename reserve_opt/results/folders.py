"""Creates a results folder with copies of a study and its inputs, and never overwrites one.

Beside a study file may lie a record of the back end that "auto" chose for each kind of batch. A
repeat of the study reads it and chooses the same, so that it gives the same numbers.
"""

import json
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import tomli_w

from reserve_opt.errors import InputError
from reserve_opt.files import is_file, read_json, write_text
from reserve_opt.validation import Parameters

RESULTS = Path("results")
STUDY = "study.toml"
_CHOICES_FORMAT = 1


def claim_directory(
    out: str | os.PathLike[str] | None,
    name: str,
    study: Mapping[str, Any],
    copies: Mapping[str, Path | bytes],
    copied: dict[Path, Path],
) -> Path:
    """Start a run's folder with its study and inputs. No two runs can claim the same one.

    `copied` maps each input to its first copy, to which later copies are hard-linked.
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


class _Choices(Parameters):
    format: int
    choices: dict[str, Literal["cpu", "cuda"]]


def choices_file(study: Path) -> Path:
    return study.with_name(f"{study.stem}.backends.json")


def read_choices(study: Path) -> dict[str, str]:
    """Read a study's choices of back end. There are none if it ran without a GPU."""
    if not is_file(path := choices_file(study)):
        return {}
    try:
        return dict(_Choices(**read_json(path, _CHOICES_FORMAT)).choices)
    except InputError as error:
        raise InputError(
            f"{path} cannot be used: {error} Without that file, the back ends are timed afresh."
        ) from None


def write_choices(study: Path, choices: Mapping[str, str]) -> None:
    """Record a study's choices of back end. A failure only warns, so that the study goes on."""
    if not choices:
        return
    path = choices_file(study)
    try:
        write_text(
            path, json.dumps({"format": _CHOICES_FORMAT, "choices": dict(choices)}, indent=1) + "\n"
        )
    except OSError as error:
        message = f"{path} cannot be written: {error.strerror}. The study goes on."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
