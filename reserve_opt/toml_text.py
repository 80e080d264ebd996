"""TOML as people type it: limits on its size and nesting, and the names of the usual slips."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.files import printable, read_text

MAX_NESTING = 16
MAX_STUDY_BYTES = 10_000_000
# A saved study has each number of a grid on a line of its own, so it may be larger.
_MAX_SAVED_BYTES = 10 * MAX_STUDY_BYTES

# Each of these also ends where the line or the text does, so that no search goes back.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\[^\n]?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{MAX_NESTING}}}")
_SLIPS = {
    "\\": "a backslash: folders are parted by /, on Windows too",
    "\xa0\u202f\u2007": "a no-break space: type an ordinary one",
    "\u201c\u201d\u201e\u2018\u2019\u201a\xab\xbb": 'a curly quote: type a straight one, "',
    "\u2212\u2013\u2014": "a typographic dash: type a plain one, -",
    "\u200b\u200c\u200d\u200e\u2060\ufeff": "an invisible character: type the line again",
}
_GENERAL_REMEDY = (
    "Write each line as key = value, with text in straight quotes, decimal points, and / in "
    "paths. `reserve-opt init` writes an example."
)


def read_toml(path: Path, most_bytes: int = _MAX_SAVED_BYTES) -> dict[str, Any]:
    text = read_text(path, most_bytes)
    try:
        return parse_toml(text, str(path))
    except tomllib.TOMLDecodeError as error:
        remedy = _slip_at(text, str(error)) or _GENERAL_REMEDY
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """`tomllib.loads`, within the limits. Deeper text would exhaust the stack or the memory."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    if (place := _place_too_deep(bare)) is not None:
        raise _too_deep(f"{source}, line {_line_at(bare, place)},")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(f"{source} has a number of thousands of digits: shorten it.") from None
    check_nesting(tables, source)
    return tables


def check_nesting(value: Any, source: str) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        inner = [each.values() if isinstance(each, dict) else each for each in level]
        level = [item for each in inner for item in each if isinstance(item, dict | list)]
    if level:
        raise _too_deep(source)


def slips_behind(message: str, text: str) -> Iterator[str]:
    """Name the slips in those strings of a valid study that an error's message quotes."""
    for found in _STRING_OR_COMMENT.finditer(text):
        if found[0].startswith("#") or not (slip := _slip_in(found[0])):
            continue
        value = tomllib.loads(f"value = {found[0]}")["value"]
        name = PurePosixPath(value).name or value
        if printable(name) in message or repr(name)[1:-1] in message:
            yield f"Line {_line_at(text, found.start())} has {slip}."
            return


def _slip_at(text: str, complaint: str) -> str | None:
    """The slip on the line that tomllib complains of. One outside its strings is the likelier."""
    found = re.search(r"\(at line (\d+)", complaint)
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    without_comment = _STRING_OR_COMMENT.sub(lambda s: "" if s[0][0] == "#" else s[0], line)
    slip = _slip_in(_STRING_OR_COMMENT.sub("", line)) or _slip_in(without_comment)
    return slip and f"Line {number} has {slip}."


def _slip_in(text: str) -> str | None:
    return next((slip for marks, slip in _SLIPS.items() if any(m in text for m in marks)), None)


def _place_too_deep(bare: str) -> int | None:
    if key := _LONG_KEY.search(bare):
        return key.start()
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            return bracket.start()
    return None


def _line_at(text: str, place: int) -> int:
    return text.count("\n", 0, place) + 1


def _too_deep(source: str) -> InputError:
    return InputError(
        f"{source} nests lists, tables or dotted keys more than {MAX_NESTING} deep. No study needs "
        "that: check its brackets and dots."
    )
