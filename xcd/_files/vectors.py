"""Write a map's regions as a GeoPackage or as GeoJSON, a tile's worth at a time."""

import json
import shutil
import warnings
from math import isfinite
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import shapely
from shapely.affinity import translate

from xcd._errors import InputError
from xcd._files.change_map import ChangeMap
from xcd._files.outlines import outlines
from xcd._files.region_table import Measures, measure_regions
from xcd._images.grid import Grid
from xcd._images.ground import Ground

_LAYER = "changes"
_DECIMALS = 8  # of a degree: a millimetre
# A straight side is a curve in longitude and latitude, so it gets a corner every so many pixels.
_LONGEST_SIDE = 32


def write_geopackage(found: ChangeMap, path: Path) -> None:
    """Built elsewhere, since pyogrio reads a folder's name as a URL if it holds a "!"."""
    import pyogrio

    table = measure_regions(found, Ground(found.grid))
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        database = Path(folder, path.name)
        try:
            for indices, polygons in outlines(table):
                if len(indices) or not database.exists():
                    _append(database, polygons, table.attributes(indices), found.grid)
            written = pyogrio.read_info(database, force_feature_count=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(str(error)) from error
        # What GDAL writes last, on closing, can fail without an error.
        if written["features"] != len(table) or not written["capabilities"]["fast_spatial_filter"]:
            raise OSError("it was cut short; check that the temporary folder has room")
        shutil.move(database, path)


def _append(database: Path, polygons: np.ndarray, attributes: Measures, grid: Grid) -> None:
    from pyogrio import raw

    placed = shapely.transform(polygons, lambda xy: np.transpose(grid.to_ground(*xy.T[::-1])))
    raw.write(
        str(database),
        shapely.to_wkb(_anticlockwise(placed)),
        list(attributes.values()),
        list(attributes),
        layer=_LAYER,
        driver="GPKG",
        geometry_type="Polygon",
        crs=grid.crs,
        append=database.exists(),
        # Older QGIS and GDAL warn about later versions, which add nothing here.
        dataset_options={"VERSION": "1.2"},
    )


def write_geojson(found: ChangeMap, path: Path) -> None:
    """Written here because GDAL reads a whole GeoJSON file in order to append to it."""
    ground = Ground(found.grid)
    table, separator = measure_regions(found, ground), "\n"
    with path.open("w", encoding="ascii") as file:
        file.write(f'{{"type":"FeatureCollection","name":"{_LAYER}","features":[')
        for indices, polygons in outlines(table):
            columns = {key: values.tolist() for key, values in table.attributes(indices).items()}
            geometries = shapely.to_geojson(_anticlockwise(_in_wgs84(polygons, ground)))
            for geometry, *values in zip(geometries, *columns.values(), strict=True):
                finite = (value if isfinite(value) else None for value in values)
                properties = json.dumps(dict(zip(columns, finite, strict=True)))
                file.write(
                    f'{separator}{{"type":"Feature","properties":{properties},'
                    f'"geometry":{geometry}}}'
                )
                separator = ",\n"
        file.write("\n]}\n")


def _anticlockwise(polygons: np.ndarray) -> np.ndarray:
    """Shells anticlockwise and holes clockwise, each from the same corner whatever the tiles."""
    return shapely.reverse(shapely.normalize(polygons))


def _in_wgs84(polygons: np.ndarray, ground: Ground) -> np.ndarray:
    polygons = shapely.segmentize(polygons, _LONGEST_SIDE)
    corners, owner = shapely.get_coordinates(polygons, return_index=True)
    columns, rows = corners.T
    longitude, latitude = ground.longitude_latitude(rows, columns)
    # Each polygon is made continuous, even if that takes it past 180 degrees.
    in_degrees = ground.grid.in_degrees
    near = ground.grid.to_ground(rows, columns)[0]
    if not in_degrees:
        near = longitude[np.searchsorted(owner, owner)]
    longitude -= 360 * np.round((longitude - near) / 360)
    points = np.transpose([longitude, latitude]).round(_DECIMALS)
    polygons = shapely.set_coordinates(polygons, points)
    west, _, east, _ = shapely.bounds(polygons).T
    if not (np.isfinite(points).all() and (in_degrees or (east - west < 180).all())):
        raise InputError(
            "a region holds a pole or lies off the globe, which GeoJSON's longitudes and latitudes "
            "cannot describe; write a .gpkg file"
        )
    for index in np.flatnonzero((west < -180) | (east > 180)):
        polygons[index] = _cut_at_antimeridian(polygons[index])
    return polygons


def _cut_at_antimeridian(polygon: shapely.Polygon) -> shapely.Geometry:
    globe = shapely.box(-180, -90, 180, 90)
    sides = shapely.get_parts([translate(polygon, turn) & globe for turn in (-360, 0, 360)])
    parts = sides[shapely.area(sides) > 0]
    return parts[0] if len(parts) == 1 else shapely.multipolygons(parts)
