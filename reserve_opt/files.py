"""Reads text in the encodings that editors and spreadsheets save, and writes files atomically."""

import codecs
import json
import os
import re
from pathlib import Path
from typing import Any

from reserve_opt.errors import InputError

MAX_BYTES = 500_000_000  # Parsing a text takes many times its size in memory.

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_file(path: Path) -> bool:
    """Return `path.is_file()`, but False for a name that is too long, and no error."""
    return os.path.isfile(path)  # noqa: PTH113


def require_file(path: Path) -> None:
    """Refuse a missing file, and a device or a pipe, which might be read for ever."""
    try:
        if path.is_file():
            return
        cause = "it is no ordinary file" if path.exists() else "there is no such file"
    except OSError as error:
        cause = str(error.strerror).lower()
    shown = printable(str(path))
    remedy = "Check the path."
    if "\\" in shown.replace(os.sep, "/"):
        remedy = "Check the path, and write / in place of a backslash."
    raise InputError(f"{shown} cannot be read: {cause}. {remedy}")


def printable(text: str) -> str:
    """Return the text with each invisible character written as its escape."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def read_text(path: Path, most_bytes: int = MAX_BYTES) -> str:
    """Return the file's text, with every line end as a line feed."""
    require_file(path)
    try:
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(
                f"{path} has {size:,} bytes, and the limit is {most_bytes:,}. Keep a large grid in "
                "a GeoTIFF or a .npy file."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain text, best in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a JSON document of this package, and refuse a "format" above `newest_format`."""
    text = read_text(path)
    try:
        data: dict[str, Any] = json.loads(text)
        number = data["format"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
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
    """Write the file whole or not at all, even if the power fails. `keep_as` gets the old one."""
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
    """Return the text with the passwords and tokens of its URLs masked."""
    text = re.sub(r"(://[^/:\s]*):\S*@", r"\1:***@", text)
    return re.sub(r"(?i)([?&;](?:password|pwd|token)=)[^&;\s]*", r"\1***", text)


def _decode(data: bytes) -> str | None:
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
