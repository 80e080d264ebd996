"""Parses study files: TOML with limits on size and nesting, and advice on the usual typos.

Those typos are characters that Windows or a word processor puts in, such as curly quotes.
"""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.files import printable, read_text

# Both limits are far above any real study, and keep a hostile file from exhausting the parser.
MAX_NESTING = 16
MAX_STUDY_BYTES = 10_000_000
# A saved study has each number of a grid on a line of its own, so it may be larger.
_MAX_SAVED_BYTES = 10 * MAX_STUDY_BYTES

# Each of these also ends where the line or the text does, so that matching never backtracks.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\[^\n]?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{MAX_NESTING}}}")
_TYPOS = {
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
        remedy = _typo_on_line(text, str(error)) or _GENERAL_REMEDY
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Call `tomllib.loads`, unless the text is nested so deep that it would exhaust the stack."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    if (offset := _offset_too_deep(bare)) is not None:
        raise _too_deep(f"{source}, line {_line_at(bare, offset)},")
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


def typos_behind(message: str, text: str) -> Iterator[str]:
    """Name a typo in a string of the valid TOML `text`, if the error `message` quotes it."""
    for found in _STRING_OR_COMMENT.finditer(text):
        if found[0].startswith("#") or not (typo := _typo_in(found[0])):
            continue
        value = tomllib.loads(f"value = {found[0]}")["value"]
        name = PurePosixPath(value).name or value
        if printable(name) in message or repr(name)[1:-1] in message:
            yield f"Line {_line_at(text, found.start())} has {typo}."
            return


def _typo_on_line(text: str, complaint: str) -> str | None:
    """Name a typo on the line that tomllib complains of, first seeking outside its strings."""
    found = re.search(r"\(at line (\d+)", complaint)
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    without_comment = _STRING_OR_COMMENT.sub(lambda s: "" if s[0][0] == "#" else s[0], line)
    typo = _typo_in(_STRING_OR_COMMENT.sub("", line)) or _typo_in(without_comment)
    return typo and f"Line {number} has {typo}."


def _typo_in(text: str) -> str | None:
    return next((typo for marks, typo in _TYPOS.items() if any(m in text for m in marks)), None)


def _offset_too_deep(bare: str) -> int | None:
    if key := _LONG_KEY.search(bare):
        return key.start()
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            return bracket.start()
    return None


def _line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _too_deep(source: str) -> InputError:
    return InputError(
        f"{source} nests lists, tables or dotted keys more than {MAX_NESTING} deep. No study needs "
        "that: check its brackets and dots."
    )
