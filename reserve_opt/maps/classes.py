"""Categorical layers, such as land cover: each code is reclassified to the value the user gave.

`Classes` applies a layer's keys `classes` and `default` to a raster or to a column of features.
`class_warnings` detects a raster of codes that was given neither, and so would be misread.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps import no_data
from reserve_opt.maps.frame import Raster
from reserve_opt.maps.side_files import side_files
from reserve_opt.validation import listing

Attribute: TypeAlias = bool | int | float | str | None  # A feature's value in one column.

_SINGLE_PRECISION = 1e-7  # A code with a fraction may have been rounded to float32.

# Rules of thumb for a raster that holds codes. They only decide on a warning.
_CELLS_SAMPLED = 250_000  # This bounds the time that a large raster takes.
_CELLS_FOR_EACH_CODE = 8  # With fewer, any raster has few distinct values.
_FEW_CODES = range(3, 13)  # Two values are a mask.
_MANY_CODES = range(5, 65)  # Legends of land cover run to a few dozen classes.
_ROUND_NUMBER = re.compile(r"0|(1|2|25|5)0*")  # Such as people choose for values.
_LEAST_PATCHINESS = 0.25  # It is 0 for noise, and near 1 for large patches.
_LEAST_STEP = 0.45  # It is 0 for a smooth field, and near 1 for unrelated neighbours.

# GDAL's numbers for a column of text, and for the column of an attribute table that has the codes.
_TEXT_COLUMN = "2"
_CODE_COLUMN = "5"


@dataclass(frozen=True)
class Classes:
    """The `values` of the codes, keyed as typed, and the `default` for others. NaN is no data."""

    values: Mapping[str, float]
    default: float | None

    def of_raster(self, raster: Raster) -> tuple[Raster, str]:
        """Return the reclassified raster, and a note on how many cells took the default."""
        name = raster.path.name
        for key in (key for key in self.values if _as_number(key) is None):
            raise InputError(
                f"classes has the key {key!r}, but the codes of a raster are numbers. Those of "
                f"{name} are {_shown(_codes_in(raster.values), raster.legend)}."
            )
        has_data = ~np.isnan(raster.values)
        codes, inverse, counts = np.unique(
            raster.values[has_data], return_inverse=True, return_counts=True
        )
        found, is_listed = self._of_numbers(codes)
        self._require_listed(name, codes[~is_listed], raster.legend)
        values = np.full(raster.values.shape, np.nan)
        values[has_data] = found[inverse]
        cautions = list(raster.cautions)
        if len(codes) and is_listed[-1]:  # The highest code is then no marker of missing data.
            answered = no_data.undeclared_warnings(name, raster.values[has_data])
            cautions = [caution for caution in cautions if caution not in answered]
        cautions += self._default_warnings(name, codes, is_listed)
        note = f"{counts[is_listed].sum():,} cells of {name} took their values from classes"
        if not is_listed.all():
            note += (
                f", and the {counts[~is_listed].sum():,} that hold "
                f"{_shown(codes[~is_listed], raster.legend)} took the default, {self.default:g}"
            )
        return replace(raster, values=values, cautions=tuple(cautions)), f"{note}."

    def of_column(self, name: str, column: Sequence[Attribute]) -> tuple[Floats, list[str]]:
        """Return each feature's value, or NaN where its column is empty, and any warnings."""
        listed = {_code_of(key): value for key, value in self.values.items()}
        codes = [None if each is None else _code_of(each) for each in column]
        present = list(dict.fromkeys(code for code in codes if code is not None))
        self._require_listed(name, [code for code in present if code not in listed], None)
        values = [math.nan if code is None else listed.get(code, self.default) for code in codes]
        # Names are easily mistyped, and the default would hide that.
        absent = [code for code in listed if code not in present]
        if self.default is not None and len(absent) < len(listed):
            absent = [code for code in absent if isinstance(code, str)]
        cautions = []
        if absent and self.default is not None:
            cautions.append(
                f"classes lists {_shown(absent)}, which {name} does not hold. It holds "
                f"{_shown(present)}. Check the spelling and the capitals."
            )
        return np.array(values, float), cautions

    def _of_numbers(self, codes: Floats) -> tuple[Floats, Bools]:
        """Return the value of each of these sorted codes, and whether it is listed."""
        found = np.full(len(codes), self.default, float)
        is_listed = np.zeros(len(codes), bool)
        for key, value in self.values.items():
            code = float(key)
            slack = 0 if code.is_integer() else abs(code) * _SINGLE_PRECISION
            same = slice(
                codes.searchsorted(code - slack), codes.searchsorted(code + slack, "right")
            )
            found[same] = value
            is_listed[same] = True
        return found, is_listed

    def _require_listed(self, name: str, unlisted: Any, legend: Mapping[float, str] | None) -> None:
        if len(unlisted) and self.default is None:
            raise InputError(
                f"{name} holds {_shown(unlisted, legend)}, which classes does not list. Give each "
                "a value there, or give the layer a key default: 0 for an amount, or 1 for a "
                "factor such as a hazard. The value nan means no data."
            )

    def _default_warnings(self, name: str, codes: Floats, is_listed: Bools) -> Iterator[str]:
        if len(codes) and not is_listed.any():
            yield (
                f"{name} holds none of the codes in classes, so all its cells took the default. It "
                f"holds {_shown(codes)}."
            )
        elif len(fractions := codes[~is_listed & (codes != np.rint(codes))]):
            yield (
                f"{name} holds fractions such as {fractions[0]:.6g}, which took the default. If "
                "its codes were averaged, resample the original by nearest neighbour, or use warp."
            )


def checked_codes(classes: Mapping[str, float]) -> Mapping[str, float]:
    """Return the table, or refuse it if it has two spellings of one code."""
    spellings: dict[float | str, str] = {}
    for key in classes:
        if (first := spellings.setdefault(_code_of(key), key)) != key:
            raise ValueError(f"{first} and {key} are the same code")
    return classes


def _code_of(value: Attribute) -> float | str:
    """Return a code in one form, whether it came as text or as a number. True is 1."""
    text = str(value).strip()
    number = _as_number({"true": "1", "false": "0"}.get(text.lower(), text))
    return text if number is None else number


def _as_number(text: str) -> float | None:
    is_number = re.fullmatch(r"\s*+[-+]?(\d++\.?\d*+|\.\d++)(e[-+]?\d++)?\s*+", text, re.I | re.A)
    return float(text) if is_number and math.isfinite(float(text)) else None


def _codes_in(values: Floats) -> Floats:
    return np.unique(values[~np.isnan(values)])


def _shown(codes: Any, legend: Mapping[float, str] | None = None) -> str:
    def with_name(code: float | str) -> str:
        if isinstance(code, str):
            return repr(code[:40])
        name = (legend or {}).get(code)
        return f"{code:.10g} ({name[:40]})" if name else f"{code:.10g}"

    return listing(codes, with_name)


def class_warnings(raster: Raster, is_intensive: bool) -> list[str]:
    """Warn if a raster that was given no `classes` seems to hold codes.

    Prices and counts are often a few whole numbers. A layer that `is_intensive`, as a density is,
    seldom is so, and is suspected sooner.
    """
    if raster.legend is not None:
        cause = f"names its values as classes: {_shown(_codes_in(raster.values), raster.legend)}"
    elif raster.has_palette:
        cause = "has a table of colours, so its values may number classes or shades"
    elif _looks_like_codes(raster.values, is_intensive):
        codes = _shown(_codes_in(raster.values))
        cause = f"holds only the whole numbers {codes}, which may be the codes of classes"
    else:
        return []
    return [
        f"{raster.path.name} {cause}. They were read as the layer's own values. If they are codes, "
        "give each its value with keys such as classes = { 7 = 0.5 }, default = 0."
    ]


def _looks_like_codes(values: Floats, is_intensive: bool) -> bool:
    rows = values[:: max(values.size // _CELLS_SAMPLED, 1)]
    has_data = ~np.isnan(rows)
    codes, ranks, counts = np.unique(rows[has_data], return_inverse=True, return_counts=True)
    if (codes != np.rint(codes)).any() or len(ranks) < _CELLS_FOR_EACH_CODE * len(codes):
        return False
    if len(codes) > _MANY_CODES.stop or all(_ROUND_NUMBER.fullmatch(f"{x:.0f}") for x in codes):
        return False
    if is_intensive and len(codes) in _FEW_CODES:
        return True
    grid = np.full(rows.shape, np.nan)
    grid[has_data] = ranks
    return len(codes) in _MANY_CODES and _is_a_mosaic(grid, counts / counts.sum())


def _is_a_mosaic(ranks: Floats, shares: Floats) -> bool:
    """Whether cells lie in patches of one value, beside which any other value may lie.

    `ranks` numbers the cells' values in order, and `shares` has their frequencies. How often
    neighbours differ, and by how many ranks, is measured against a random order, as in a join-count
    test.
    """
    steps = abs(np.diff(ranks))
    steps = steps[~np.isnan(steps)]
    if not steps.any():
        return False
    pairs = np.outer(shares, shares)
    unlike_by_chance = 1 - np.trace(pairs)
    gaps = abs(np.subtract(*np.indices(pairs.shape)))
    step_by_chance = (pairs * gaps).sum() / unlike_by_chance
    patchiness = 1 - np.mean(steps > 0) / unlike_by_chance
    step = (steps[steps > 0].mean() - 1) / (step_by_chance - 1)
    return bool(patchiness > _LEAST_PATCHINESS and step > _LEAST_STEP)


def legend_of(path: Path, band: int, tags: Mapping[str, str]) -> dict[float, str] | None:
    """Return the names of a band's codes, from its NetCDF `tags` or GDAL's side file.

    The result is None if nothing says that the band holds classes.
    """
    with contextlib.suppress(ElementTree.ParseError, InputError, ValueError, IndexError):
        if "flag_meanings" in tags and "flag_values" in tags:
            codes = map(float, tags["flag_values"].strip("{}").replace(",", " ").split())
            return dict(zip(codes, tags["flag_meanings"].split(), strict=False))
        notes = side_files(path).get(f"{path.suffix.lower()}.aux.xml")
        if notes and (legend := _legend_in_xml(read_text(notes), band)):
            return legend
    return {} if tags.get("LAYER_TYPE") == "thematic" else None


def _legend_in_xml(text: str, band: int) -> dict[float, str]:
    if "<!ENTITY" in text:  # GDAL writes none, and they can fill the memory.
        return {}
    about = ElementTree.fromstring(text).find(f"PAMRasterBand[@band='{band}']")
    if about is None:
        return {}
    if names := about.findall("CategoryNames/Category"):
        return {float(code): name.text for code, name in enumerate(names) if name.text}
    fields = about.findall("GDALRasterAttributeTable/FieldDefn")
    of_names = [n for n, field in enumerate(fields) if field.findtext("Type") == _TEXT_COLUMN]
    of_codes = [
        n
        for n, field in enumerate(fields)
        if field.findtext("Usage") == _CODE_COLUMN or field.findtext("Name", "").lower() == "value"
    ]
    legend = {}
    for number, row in enumerate(about.findall("GDALRasterAttributeTable/Row") if of_names else []):
        cells = [cell.text or "" for cell in row]
        legend[float(cells[of_codes[0]] if of_codes else number)] = cells[of_names[0]]
    return legend
