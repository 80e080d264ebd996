"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError

MAX_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with every line end as a line feed."""
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path} has {size:,} bytes, and a text file may have {MAX_BYTES:,}.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain text, best in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write each line as key = value, with text in "
            "straight quotes, decimal points, and / in paths. `reserve-opt init` writes an example."
        ) from None


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """One of our own documents."""
    try:
        data: dict[str, Any] = json.loads(read_text(path))
        number = data["format"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore a copy.") from None
    require_format(path, number, newest_format)
    return data


def require_format(path: Path, number: Any, newest: int) -> None:
    if isinstance(number, int) and number > newest:
        raise InputError(
            f"{path}: format = {number} is newer than this version reads ({newest}): "
            "upgrade reserve-opt."
        )


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes | memoryview, keep_as: Path | None = None) -> None:
    """Write the file whole or not at all, even if the power fails. The old one may be kept."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_as and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def without_password(text: str) -> str:
    text = re.sub(r"(://[^/:\s]*):\S*@", r"\1:***@", text)
    return re.sub(r"(?i)([?&;](?:password|pwd|token)=)[^&;\s]*", r"\1***", text)


def _decode(data: bytes) -> str | None:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
