"""Small maps in every form that planners have them, and a reserve study that reads them."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.shutil
import rasterio.warp
import shapely
import tomli_w
from scipy.io import netcdf_file

import reserve_opt as ro
from reserve_opt.studies.study_file import load_study

UTM = "EPSG:32633"
GRID = rasterio.Affine(100, 0, 500_000, 0, -100, 5_000_000)
PREY = np.round(0.05 + 0.001 * np.arange(24).reshape(4, 6), 3)
DRIVERS = {".nc": "netCDF", ".img": "HFA", ".grd": "RRASTER", ".gpkg": "GPKG", ".asc": "AAIGrid"}


def tif(name, values, transform=GRID, crs=UTM, mask=None, names=(), **options):
    bands = np.array(values, ndmin=3)
    count, height, width = bands.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
        for band, text in enumerate(names, start=1):
            file.set_band_description(band, text)
        if mask is not None:
            file.write_mask(mask)
    return name


def raster(name, values, copy_options=None, **options):
    """In the format of the name's suffix."""
    tif("source.tif", values, **options)
    driver = DRIVERS[Path(name).suffix]
    rasterio.shutil.copy("source.tif", name, driver=driver, **(copy_options or {}))
    Path("source.tif").unlink()
    return name


def asc(name, values, corner=(500_000, 4_999_600), cell=100, nodata="-9999"):
    rows, columns = np.shape(values)
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {corner[0]}\nyllcorner {corner[1]}\n"
    body = "".join(" ".join(map(str, row)) + "\n" for row in values)
    Path(name).write_text(f"{header}cellsize {cell}\nNODATA_value {nodata}\n{body}")
    return name


def nodata_beside(name, value):
    band = f'<PAMRasterBand band="1"><NoDataValue>{value}</NoDataValue></PAMRasterBand>'
    Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return name


def legend_beside(name, names):
    fields = "".join(
        f"<FieldDefn><Name>{field}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>"
        for field, kind in [("Value", 0), ("cover", 2)]
    )
    rows = "".join(f"<Row><F>{code}</F><F>{text}</F></Row>" for code, text in names.items())
    table = f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>"
    band = f'<PAMRasterBand band="1">{table}</PAMRasterBand>'
    Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return name


def netcdf(axes, values=PREY, units=None, mapping=None, kind="d", **attributes):
    """`mapping` has the attributes of its projection, and `attributes` those of its variable."""
    with netcdf_file("a.nc", "w") as file:
        for name, coordinates in axes.items():
            file.createDimension(name, len(coordinates))
            axis = file.createVariable(name, kind, (name,))
            axis[:] = coordinates
            if units:
                axis.units = units
                axis.standard_name = f"projection_{name}_coordinate"
        variable = file.createVariable("prey", "d", tuple(axes))
        variable[:] = values
        owners = [(variable, attributes)]
        if mapping:
            variable.grid_mapping = "crs"
            owners.append((file.createVariable("crs", "i", ()), mapping))
        for owner, given in owners:
            for name, value in given.items():
                setattr(owner, name, value if isinstance(value, str) else np.float64(value))
    return "a.nc"


def cells(top, left, bottom, right):
    """A box of `GRID`'s cells, as a polygon."""
    return shapely.box(*(GRID * (left, bottom)), *(GRID * (right, top)))


def polygons(name, shapes, crs="EPSG:4326", columns=None, **options):
    """Shapes in UTM, saved in another projection. `columns` has a list of values for each name."""
    columns = columns or {}
    moved = [rasterio.warp.transform_geom(UTM, crs, shape) for shape in shapes]
    if name.endswith(".geojson"):
        rows = [{key: values[n] for key, values in columns.items()} for n in range(len(moved))]
        features = [
            {"type": "Feature", "properties": row, "geometry": each}
            for row, each in zip(rows, moved, strict=True)
        ]
        named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs != "EPSG:4326" else {}
        Path(name).write_text(
            json.dumps({"type": "FeatureCollection", "features": features, **named})
        )
    else:
        wkb = shapely.to_wkb([shapely.geometry.shape(each) for each in moved])
        fields = [np.array(x, object if isinstance(x[0], str) else None) for x in columns.values()]
        pyogrio.raw.write(
            name, wkb, fields, list(columns), geometry_type="Unknown", crs=crs, **options
        )
    return name


def study(problem=None, side=100, **landscape):
    """A quick study on units of that side."""
    settings = {"objectives": ["cost", "growth"], "horizon": 5, "cells_per_unit": 2}
    tables = {
        "problem": {"kind": "reserve", **settings, **(problem or {"size": 2})},
        "model": dict(ro.PredatorPreyModel().rescaled(side / 0.12)),
        "landscape": {"predators": 0.06, **landscape},
    }
    Path("study.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    return Path("study.toml")


def landscape_of(**landscape):
    return load_study(study({"size": 1}, **landscape), {}).problem.landscape


def habitat_of(**habitat):
    model = {"fecundity": 1.0, "female_survival": 0.8, "male_survival": 0.8, "mating_range": 2.5}
    tables = {"model": model | {"female_dispersal": 4.0, "male_dispersal": 5.0}}
    tables["habitat"] = {"aggregate": 1, **habitat}
    return ro.Reintroduction.read_tables(tables, Path()).arguments[1]


def run(path, **options):
    return ro.run_study(path, tracking=False, **options)


def plan_squares(result, crs=UTM, number=1):
    text = (result.directory / "plans" / f"plan-{number}.geojson").read_text()
    shapes = [feature["geometry"] for feature in json.loads(text)["features"]]
    return [
        shapely.geometry.shape(rasterio.warp.transform_geom("EPSG:4326", crs, s)) for s in shapes
    ]
