"""The file beside a study that says which back end "auto" took for each kind of batch."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from reserve_opt.errors import InputError
from reserve_opt.files import is_file, read_json, write_text
from reserve_opt.validation import Parameters

FORMAT = 1


class _Document(Parameters):
    format: int
    choices: dict[str, Literal["cpu", "cuda"]]


def choices_file(study: Path) -> Path:
    return study.with_name(f"{study.stem}.backends.json")


def read_choices(study: Path) -> dict[str, str]:
    """Empty if there is no such file, as for any study that ran without a GPU."""
    if not is_file(path := choices_file(study)):
        return {}
    try:
        return dict(_Document(**read_json(path, FORMAT)).choices)
    except InputError as error:
        raise InputError(
            f"{path} cannot be used: {error} Without that file, the back ends are timed afresh."
        ) from None


def write_choices(study: Path, choices: Mapping[str, str]) -> None:
    """A study is worth more than this record, so a failure only warns."""
    if not choices:
        return
    path = choices_file(study)
    try:
        write_text(path, json.dumps({"format": FORMAT, "choices": dict(choices)}, indent=1) + "\n")
    except OSError as error:
        message = f"{path} cannot be written: {error.strerror}. The study goes on."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
