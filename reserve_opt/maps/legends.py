"""The names that a raster gives to its codes, in GDAL's side file or in NetCDF's attributes."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps.side_files import side_files

# GDAL's numbers for a column of text, and for the column of an attribute table that has the codes.
_TEXT = "2"
_CODES = "5"


def legend_of(path: Path, band: int, tags: Mapping[str, str]) -> dict[float, str] | None:
    """None if nothing says that the band holds classes. `tags` are the band's own."""
    with contextlib.suppress(ElementTree.ParseError, InputError, ValueError, IndexError):
        if "flag_meanings" in tags and "flag_values" in tags:
            codes = map(float, tags["flag_values"].strip("{}").replace(",", " ").split())
            return dict(zip(codes, tags["flag_meanings"].split(), strict=False))
        notes = side_files(path).get(f"{path.suffix.lower()}.aux.xml")
        if notes and (legend := _in_side_file(read_text(notes), band)):
            return legend
    return {} if tags.get("LAYER_TYPE") == "thematic" else None


def _in_side_file(text: str, band: int) -> dict[float, str]:
    if "<!ENTITY" in text:  # GDAL writes none, and they can fill the memory.
        return {}
    about = ElementTree.fromstring(text).find(f"PAMRasterBand[@band='{band}']")
    if about is None:
        return {}
    if names := about.findall("CategoryNames/Category"):
        return {float(code): name.text for code, name in enumerate(names) if name.text}
    fields = about.findall("GDALRasterAttributeTable/FieldDefn")
    of_names = [n for n, field in enumerate(fields) if field.findtext("Type") == _TEXT]
    of_codes = [
        n
        for n, field in enumerate(fields)
        if field.findtext("Usage") == _CODES or field.findtext("Name", "").lower() == "value"
    ]
    legend = {}
    for number, row in enumerate(about.findall("GDALRasterAttributeTable/Row") if of_names else []):
        cells = [cell.text or "" for cell in row]
        legend[float(cells[of_codes[0]] if of_codes else number)] = cells[of_names[0]]
    return legend
