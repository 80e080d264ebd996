"""Rasterizes polygons that carry values, by the exact area that each has in each cell.

`layers.py` uses this for every layer of polygons that is no lock.
"""

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.maps import longitudes
from reserve_opt.maps.frame import HALF, Georeference, Raster, cells_within
from reserve_opt.maps.gis import shapely
from reserve_opt.maps.polygons import Polygons, reprojected_features, require_on_map, single_parts

# These four are areas, as shares of a cell.
_ROUNDOFF = 1e-9  # Running sums leave less than this where there is nothing.
_SLIVER = 1e-3  # Rounded coordinates leave less than this along a cell's edges.
_AS_A_POINT = 0.01  # In an optional layer a smaller polygon counts as a point, and so is not lost.
_LARGEST_OVERLAP = 0.01  # Neighbours that were digitized separately may overlap by this much.


def rasterize_values(
    polygons: Polygons,
    values: Floats,
    place: Georeference | None,
    shape: tuple[int, int],
    *,
    are_amounts: bool,
    is_optional: bool,
    outside: float | None,
) -> tuple[Floats, list[str]]:
    """Return a value for each cell from one for each feature, and any warnings.

    Values that `are_amounts` are shared out by area, and others averaged. Land that no polygon
    covers has the value `outside`, or no data. A cell needs data for half of it, unless the layer
    `is_optional`.
    """
    placed = reprojected_features(polygons, place, shape)
    assert place is not None
    shapes = shapely.transform(
        placed.shapes, lambda xy: (xy - (place.x, place.y)) / (place.dx, place.dy)
    )
    shapes = shapely.make_valid(shapes)
    areas = shapely.area(shapes)
    own = values[placed.owners] * (placed.fractions if are_amounts else 1)
    at_points = values[placed.point_owners] * (placed.point_fractions if are_amounts else 1)

    is_small = (areas < _AS_A_POINT) & (areas > 0) & is_optional
    is_large = (areas > 0) & ~is_small
    densities = own[is_large] / (areas[is_large] if are_amounts else 1)
    sums = area_sums(shapes[is_large], _weights(densities), shape)
    centres = shapely.get_coordinates(shapely.point_on_surface(shapes[is_small]))
    cells, is_on_map = cells_within(centres[:, ::-1], shape)
    by_cell = np.moveaxis(sums, 0, -1)
    np.add.at(by_cell, placed.cells, _weights(at_points).T)
    np.add.at(by_cell, cells, _weights(own[is_small][is_on_map]).T)
    total, positive, known, covered = sums
    require_on_map(polygons, covered > _ROUNDOFF)

    cautions = list(placed.cautions)
    if not are_amounts and (overlaps := np.count_nonzero(covered > 1 + _LARGEST_OVERLAP)):
        cautions.append(
            f"Features of {polygons.path.name} overlap in {overlaps:,} cells, where their values "
            "were averaged. To give one of them the land, cut it out of the others."
        )
    total[positive < (_ROUNDOFF if are_amounts else _SLIVER)] = 0  # 0 may be a barrier.
    if outside is not None:
        rest = np.where(covered < 1 - _SLIVER, 1 - covered, 0)
        total += outside * rest
        known += rest
    has_data = known >= (_SLIVER if is_optional else HALF)
    if are_amounts:
        has_data |= is_optional & (total > 0)
        return np.where(has_data, np.maximum(total, 0), np.nan), cautions
    given = np.append(values[~np.isnan(values)], [] if outside is None else outside)
    means = np.clip(total / np.maximum(known, _SLIVER), 0, given.max(initial=0))
    return np.where(has_data, means, np.nan), cautions


def _weights(values: Floats) -> Floats:
    """Return four rows to sum by area: the value, whether it is above 0, whether known, and 1."""
    return np.array([np.nan_to_num(values), values > 0, ~np.isnan(values), np.ones(len(values))])


def area_sums(shapes: Array, weights: Floats, shape: tuple[int, int]) -> Floats:
    """For each row of `weights`, sum in each cell each shape's weight times its area there.

    The shapes are valid, with x and y counted in columns and rows. This is signed-area
    accumulation: by Green's theorem, each piece of an edge adds the area to its right.
    """
    height, width = shape
    parts, owners = single_parts(shapely.intersection(shapes, shapely.box(0, 0, width, height)))
    has_area = shapely.area(parts) > 0
    parts = shapely.orient_polygons(parts[has_area], exterior_cw=True)
    rings, of_rings = shapely.get_rings(parts, return_index=True)
    points, of_points = shapely.get_coordinates(rings, return_index=True)
    is_edge = of_points[:-1] == of_points[1:]
    starts, ends, edges = _within_cells(points[:-1][is_edge], points[1:][is_edge])
    owners = owners[has_area][of_rings][of_points[:-1][is_edge]][edges]

    middles = (starts + ends) / 2
    columns, rows = np.clip(np.floor(middles), 0, (width - 1, height - 1)).astype(int).T
    rises = (ends - starts)[:, 1]
    left = middles[:, 0] - columns
    cells = rows * (width + 1) + columns
    sums = np.zeros((len(weights), height * (width + 1)))
    for total, weight in zip(sums, weights[:, owners], strict=True):
        np.add.at(total, cells, weight * rises * (1 - left))
        np.add.at(total, cells + 1, weight * rises * left)
    return sums.reshape(-1, height, width + 1).cumsum(axis=2)[..., :width]


def _within_cells(starts: Floats, ends: Floats) -> tuple[Floats, Floats, Ints]:
    """Cut edges at the grid's lines. Return the pieces' starts and ends, and the edge of each."""
    count = len(starts)
    edges = [np.arange(count), np.arange(count)]
    cuts = [np.zeros(count), np.ones(count)]
    for first, last in zip(starts.T, ends.T, strict=True):
        lowest = np.floor(np.minimum(first, last)) + 1
        crossings = np.maximum(np.ceil(np.maximum(first, last)) - lowest, 0).astype(int)
        edge = np.repeat(np.arange(count), crossings)
        lines = lowest[edge] + np.arange(len(edge)) - (crossings.cumsum() - crossings)[edge]
        edges.append(edge)
        cuts.append((lines - first[edge]) / (last - first)[edge])
    edge = np.concatenate(edges)
    cut = np.concatenate(cuts)
    order = np.lexsort((cut, edge))
    edge = edge[order]
    points = starts[edge] + cut[order, None] * (ends - starts)[edge]
    is_piece = edge[:-1] == edge[1:]
    return points[:-1][is_piece], points[1:][is_piece], edge[:-1][is_piece]


def bounding_cell(polygons: Polygons) -> Raster:
    """Return the polygons' bounding box as a raster of one cell, to base a warp's grid on."""
    x, y = shapely.get_coordinates(polygons.shapes).T
    x = longitudes.nearest_to(x[0], x, longitudes.world_width(polygons.crs))
    west, north, width, height = map(float, (x.min(), y.max(), np.ptp(x), np.ptp(y)))
    place = Georeference(west, north, width, -height, polygons.crs)
    return Raster(polygons.path, np.ones((1, 1)), place)
