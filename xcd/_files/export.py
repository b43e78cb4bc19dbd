"""Write one map of a result as a file for a GIS."""

import os
from collections.abc import Mapping
from typing import Any

from xcd._errors import InputError, warn
from xcd._files.change_map import ChangeMap, ResultLike, open_map
from xcd._files.output_file import drafting, output_path
from xcd._files.save import paths_in

SUFFIXES = (".tif", ".tiff", ".gpkg", ".geojson")


def export(
    result: ResultLike,
    path: str | os.PathLike[str],
    *,
    map: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a map as a cloud-optimised GeoTIFF, or its changes as polygons.

    A lazy result is computed once, and only a few tiles are in memory at a time.

    Parameters
    ----------
    result : DataTree, Dataset or path
        What `detect` or `compare` returned, or the path or URL of its store.
    path : path
        A local file, whose suffix chooses the format. ``.tif`` has the bands `score` and `change`.
        ``.gpkg`` (in the map's CRS) and ``.geojson`` (in WGS 84) have a polygon for each connected
        change, with its `region` number, `area_m2`, `pixels`, `mean_score` and `peak_score`.
    map : {"hr", "lr", "alr", "wc"}, optional
        By default `hr`, or the first map of a result that has no `hr`.
    overwrite : bool
        Replace an existing file, once the new one is complete. An input is never replaced.
    storage_options : dict, optional
        Passed to fsspec if `result` is a URL.

    Examples
    --------
    >>> import tempfile, pyogrio, xarray as xr, xcd
    >>> score = xr.DataArray([[9.0, 0, 7], [8, 0, 0]], {"y": [15, 5], "x": [5, 15, 25]})
    >>> result = xr.Dataset({"score": score, "change": score > 5})
    >>> result.coords["spatial_ref"] = ((), 0, {"crs_wkt": "EPSG:32633"})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xcd.export(result, f"{folder}/changes.gpkg")
    ...     pyogrio.raw.read(f"{folder}/changes.gpkg", columns=["area_m2"])[3]
    [array([200., 100.])]
    """
    found = open_map(result, map, storage_options)
    file = output_path(path, overwrite, paths_in(found.record("inputs")), SUFFIXES)
    suffix = file.suffix.lower()
    if suffix in (".tif", ".tiff"):
        from xcd._files.geotiff import write_geotiff as write
    else:
        from xcd._files.vectors import write_geojson, write_geopackage

        _check_crs(found, suffix)
        write = write_geopackage if suffix == ".gpkg" else write_geojson
    with drafting(file) as draft:
        write(found.computed(draft.parent), draft)


def _check_crs(found: ChangeMap, suffix: str) -> None:
    from xcd._images.ground import Ground

    if Ground(found.grid).is_on_earth:
        return
    if suffix == ".geojson":
        raise InputError(
            "GeoJSON is in WGS 84, but the map has no CRS that places it on the globe; write a "
            ".gpkg or .tif file, or give the images a CRS"
        )
    warn("the map has no CRS, so its polygons are in its own coordinates and area_m2 is empty")
