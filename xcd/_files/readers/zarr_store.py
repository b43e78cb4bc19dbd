"""Zarr 2 and 3: a dataset as xarray writes it, or a bare array."""

from dataclasses import replace
from typing import Any

import xarray as xr
import zarr
from xarray.backends import ZarrBackendEntrypoint

from xcd._errors import warn
from xcd._files.readers.finding import is_zarr
from xcd._files.readers.location import Location
from xcd._files.readers.request import Request
from xcd._files.readers.variables import check_axes, choose_variables
from xcd._files.readers.zarr_pixels import ZarrPixels
from xcd._files.store import STATUS
from xcd._images.raw import Raw, describe, describe_dataset, placeholder


def read_zarr(location: Location, request: Request) -> Raw:
    store = _store(location)
    root = zarr.open(store, mode="r")

    def pixels(array: Any) -> ZarrPixels:
        version = location.at(f"{location.path}/{array.path}").version()
        # Zarr leaves out the chunks of a mask that are all zero, and those are not missing.
        is_mask = array.dtype.itemsize == 1 and sum(n > 1 for n in array.shape) < 3
        blank_missing = not (request.literal or is_mask)
        return ZarrPixels(location, array, f"{version}{blank_missing}", blank_missing)

    if isinstance(root, zarr.Array):
        group = location.at(location.path.rstrip("/").rpartition("/")[0])
        if _dimension_names(root) and is_zarr(group):  # Its coordinates are in the group.
            return read_zarr(group, replace(request, variable=location.filename))
        return describe(_bare(root), location.name, pixels(root), request.band_axis, None)
    arrays = {k: v for k, v in root.members(max_depth=None) if isinstance(v, zarr.Array)}
    shapes = {key: arrays[key].shape for key in sorted(arrays)}
    check_axes(shapes, location.name)
    if root.attrs.get(STATUS) == "unfinished":
        warn(
            f"{location.name} is unfinished, and its missing tiles are nodata; "
            "run the command that wrote it again"
        )
    paths = choose_variables(shapes, location.name, request)
    first = arrays[paths[0]]
    if _dimension_names(first) is None:
        return describe(_bare(first), location.name, pixels(first), request.band_axis, None)
    dataset = xr.open_dataset(
        store,
        # Naming the engine by a string would import every installed backend, and so GDAL.
        engine=ZarrBackendEntrypoint,
        group=paths[0].rpartition("/")[0] or None,
        consolidated=root.metadata.consolidated_metadata is not None,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )
    stored = {path.rpartition("/")[2]: pixels(arrays[path]) for path in paths}
    return describe_dataset(dataset, location.name, list(stored), stored, request.band_axis)


def _store(location: Location) -> Any:
    if location.is_local:
        return zarr.storage.LocalStore(location.path, read_only=True)
    return zarr.storage.FsspecStore.from_mapper(
        location.fs.get_mapper(location.path), read_only=True
    )


def _dimension_names(array: Any) -> Any:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return names if names and all(names) else None


def _bare(array: Any) -> xr.DataArray:
    values = placeholder(array.shape, array.dtype)
    return xr.DataArray(values, dims=_dimension_names(array), attrs=dict(array.attrs))
