"""Trace regions as polygons.

They are in (column, row) from the map's outer corner. Those are whole numbers, so the pieces from
neighbouring tiles fit exactly.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import shapely
from rasterio import Affine, features

from xcd._files.change_map import tiles
from xcd._files.region_table import RegionTable
from xcd._kernels.regions import label

Batch = tuple[np.ndarray, np.ndarray]  # indices into the table, and their polygons


def outlines(table: RegionTable) -> Iterator[Batch]:
    """For each tile, the regions that end in it. Only unfinished ones wait in memory."""
    waiting: dict[int, list[shapely.Polygon]] = defaultdict(list)
    for tile, ((rows, columns), (change,)) in enumerate(tiles(table.found.change)):
        labels, pieces = trace(label(change == 1)[0], rows.start, columns.start)
        indices = table.indices[tile][labels - 1]
        for index, piece in zip(indices.tolist(), pieces, strict=True):
            waiting[index].append(piece)
        ended = np.unique(indices[table.measures["last_tile"][indices] == tile])
        yield ended, np.array([_whole(waiting.pop(index)) for index in ended.tolist()], object)


def trace(labelled: np.ndarray, top: int = 0, left: int = 0) -> Batch:
    """The label and the polygon of each connected patch that is not 0."""
    # GDAL takes an identity transform for a mistake, and warns; so the rows are traced upwards.
    upwards = Affine(1, 0, left, 0, -1, -top)
    labels, corners, ring_ends, polygon_ends = [], [], [0], [0]
    for shape, value in features.shapes(labelled, labelled > 0, 4, upwards):
        labels.append(value)
        for ring in shape["coordinates"]:
            corners += ring
            ring_ends.append(len(corners))
        polygon_ends.append(len(ring_ends) - 1)
    points = np.abs(np.reshape(corners, (-1, 2)))
    offsets = np.array(ring_ends), np.array(polygon_ends)
    polygons = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets)
    return np.array(labels, int), polygons


def _whole(pieces: list[shapely.Polygon]) -> shapely.Polygon:
    if len(pieces) == 1:
        return pieces[0]
    # Drops the corners that the tiles' edges left on straight sides.
    return shapely.simplify(
        shapely.normalize(shapely.union_all(pieces)), 0, preserve_topology=False
    )
