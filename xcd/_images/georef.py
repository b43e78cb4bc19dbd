"""Where an array lies on the ground, from the conventions of CF, GDAL, odc-geo and stackstac."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xcd._errors import InputError
from xcd._images.axes import sensor_geometry

_LATITUDE = {"lat", "latitude"}


def ground_coords(array: xr.DataArray, y: Hashable, x: Hashable, name: str) -> dict[str, Any]:
    """An image's `y`, `x` and `spatial_ref` coordinates, as far as the array has them.

    A rotated grid has no `y` and `x`. It has `row` and `column`, which stay true under slicing,
    and the `GeoTransform` of `spatial_ref` takes those to the ground.
    """
    mapping = _grid_mapping(array)
    crs = _crs_attrs(array, mapping, y, name)
    transform = _geotransform(mapping)
    centres = [_numbers(array, dim) for dim in (y, x)]
    coords: dict[str, Any] = {}
    if transform and (transform[2] or transform[4]):
        crs["GeoTransform"] = mapping["GeoTransform"]
        row, column = _pixel_positions(array, y, x, transform)
        coords = {"row": ("y", row), "column": ("x", column)}
    elif centres[0] is not None and centres[1] is not None:
        y_shift, x_shift = _corner_to_centre(array, centres[0], centres[1])
        coords = {"y": centres[0] + y_shift, "x": centres[1] + x_shift}
    elif any(str(key).lower() in _LATITUDE and c.ndim == 2 for key, c in array.coords.items()):
        raise sensor_geometry(name)
    elif transform:
        coords = grid_coords(transform, array.sizes[y], array.sizes[x])
    if crs:
        coords["spatial_ref"] = xr.Variable((), 0, crs)
    return coords


def grid_coords(transform: tuple[float, ...], height: int, width: int) -> dict[str, np.ndarray]:
    """Pixel centres under an unrotated transform, in GDAL's order."""
    left, x_step, _, top, _, y_step = transform
    return {
        "y": top + y_step * (np.arange(height) + 0.5),
        "x": left + x_step * (np.arange(width) + 0.5),
    }


def crs_text(image: xr.DataArray | xr.Dataset) -> str | None:
    """The WKT of an image's CRS."""
    return image["spatial_ref"].attrs.get("crs_wkt") if "spatial_ref" in image.coords else None


def _numbers(array: xr.DataArray, key: Hashable) -> np.ndarray | None:
    if key not in array.coords or array[key].dtype.kind not in "iuf":
        return None
    values = array[key].values
    return values if values.dtype.kind == "f" else values.astype(float)


def _grid_mapping(array: xr.DataArray) -> dict[str, Any]:
    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    for key in (named, "spatial_ref", "crs"):
        if isinstance(key, str) and key in array.coords:
            return dict(array[key].attrs)
    return {}


def _geotransform(mapping: dict[str, Any]) -> tuple[float, ...] | None:
    try:
        numbers = tuple(map(float, str(mapping["GeoTransform"]).split()))
    except (KeyError, ValueError):
        return None
    return numbers if len(numbers) == 6 and numbers != (0, 1, 0, 0, 0, 1) else None


def _crs_attrs(
    array: xr.DataArray, mapping: dict[str, Any], y: Hashable, name: str
) -> dict[str, Any]:
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        kept = {key: value for key, value in mapping.items() if key != "GeoTransform"}
        return kept | {"crs_wkt": wkt, "spatial_ref": wkt}
    scalars = {key: coord.item() for key, coord in array.coords.items() if coord.ndim == 0}
    keys = ("crs", "crs_wkt", "spatial_ref", "epsg", "proj:code", "proj:epsg")
    stated = next(
        (place[k] for place in (array.attrs, scalars) for k in keys if place.get(k)), None
    )
    if stated is None and isinstance(array.attrs.get("_CRS"), dict):  # GDAL's Zarr driver
        stated = array.attrs["_CRS"].get("wkt")
    if stated is None and y in array.coords and str(y).lower() in _LATITUDE:
        stated = "EPSG:4326"
    if stated is None and "grid_mapping_name" not in mapping:
        return {}

    import pyproj

    try:
        is_cf = "grid_mapping_name" in mapping
        wkt = (pyproj.CRS.from_cf(mapping) if is_cf else pyproj.CRS(stated)).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        raise InputError(
            f"{name} has a CRS that is not understood, {str(stated or mapping)[:60]!r}; "
            "set it with rioxarray's .rio.write_crs()"
        ) from None
    return {"crs_wkt": wkt, "spatial_ref": wkt}


def _pixel_positions(
    array: xr.DataArray, y: Hashable, x: Hashable, transform: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    if "xc" in array.coords and "yc" in array.coords:  # rioxarray's ground coordinates, in 2-D
        left, a, b, top, d, e = transform
        east, north = array["xc"].variable - left, array["yc"].variable - top
        down = a * north.isel({x: 0}) - d * east.isel({x: 0})
        across = e * east.isel({y: 0}) - b * north.isel({y: 0})
        return down.values / (a * e - b * d), across.values / (a * e - b * d)

    def along(dim: Hashable, key: str) -> np.ndarray:
        given = _numbers(array, key if key in array.coords else dim)
        return np.arange(array.sizes[dim]) + 0.5 if given is None else given

    return along(y, "row"), along(x, "column")


def _corner_to_centre(array: xr.DataArray, y: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """stackstac labels each pixel by its top left corner, unless asked otherwise."""
    transform = array.attrs.get("transform")
    if "spec" not in array.attrs or transform is None or isinstance(transform, str):
        return 0.0, 0.0
    x_step, _, left, _, y_step, top = tuple(transform)[:6]
    pixels = np.array([(y[0] - top) / y_step, (x[0] - left) / x_step])
    on_corners = np.allclose(pixels, pixels.round(), rtol=0, atol=1e-3)
    return (y_step / 2, x_step / 2) if on_corners else (0.0, 0.0)
