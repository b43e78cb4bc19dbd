"""NetCDF, MATLAB 7.3 and plain HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.backends import H5netcdfBackendEntrypoint

from xcd._files.readers.location import Location
from xcd._files.readers.request import Request
from xcd._files.readers.variables import check_axes, choose_variables
from xcd._images.raw import Raw, describe, describe_dataset, placeholder, stack_variables
from xcd._images.sources import Stored, Transposed
from xcd._images.spectral import is_band_metadata


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    """Through a file object, HDF5 keeps no lock or handle that would outlive the read."""
    with location.reading(), location.open() as stream, h5py.File(stream, "r") as file:
        yield file


@dataclass(frozen=True)
class Hdf5Pixels:
    location: Location
    key: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    token: str

    @classmethod
    def of(cls, array: Any, location: Location) -> "Hdf5Pixels":
        lines = (1,) * (array.ndim - 1) + array.shape[-1:]
        token = location.version() + array.name
        return cls(location, array.name, array.shape, array.chunks or lines, token)

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        # h5py takes only increasing positions, and those slowly.
        span = tuple(slice(min(i), max(i) + 1) if isinstance(i, list) else i for i in index)
        within = tuple(
            np.subtract(i, min(i)) if isinstance(i, list) else slice(None) for i in index
        )
        with opened(self.location) as file:
            return file[self.key][span][within]


def read_hdf5(location: Location, request: Request) -> Raw:
    with opened(location) as file:
        arrays: dict[str, Any] = {}
        file.visititems(
            lambda key, item: arrays.update({key: item}) if _is_numeric(key, item) else None
        )
        shapes = {key: array.shape for key, array in arrays.items()}
        check_axes(shapes, location.name)
        if any(key.startswith("HDFEOS/SWATHS/PRS_") for key in arrays):
            from xcd._files.readers.prisma import read_prisma

            return read_prisma(file, location, request)
        paths = choose_variables(shapes, location.name, request)
        stored = {path: Hdf5Pixels.of(arrays[path], location) for path in paths}
        # EMIT, for one, keeps its wavelengths in a group of their own.
        beside = {
            key.rpartition("/")[2]: array[()]
            for key, array in arrays.items()
            if is_band_metadata(key.rpartition("/")[2], array.shape)
        }
        if "DIMENSION_LIST" not in arrays[paths[0]].attrs:
            parts = {path: _bare(arrays[path], stored[path], beside, request) for path in paths}
            return stack_variables(parts, location.name)
    return _read_netcdf(location, stored, beside, request)


def _is_numeric(key: str, item: Any) -> bool:
    is_array = isinstance(item, h5py.Dataset) and item.shape is not None
    return is_array and item.dtype.kind in "buif" and not key.startswith("#")


def _bare(array: Any, pixels: Hdf5Pixels, beside: dict[str, Any], request: Request) -> Raw:
    is_matlab = "MATLAB_class" in array.attrs  # MATLAB writes its axes in reverse.
    stored: Stored = Transposed(pixels) if is_matlab else pixels
    labels = xr.DataArray(placeholder(stored.shape, array.dtype), attrs=beside | dict(array.attrs))
    return describe(
        labels, pixels.location.name, stored, request.band_axis, -1 if is_matlab else None
    )


def _read_netcdf(
    location: Location, stored: dict[str, Hdf5Pixels], beside: dict[str, Any], request: Request
) -> Raw:
    by_name = {path.rpartition("/")[2]: pixels for path, pixels in stored.items()}
    with (
        location.open() as stream,
        xr.open_dataset(
            stream,
            engine=H5netcdfBackendEntrypoint,
            group=next(iter(stored)).rpartition("/")[0] or None,
            phony_dims="sort",
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        ) as dataset,
    ):
        dataset.attrs = beside | dataset.attrs
        return describe_dataset(dataset, location.name, list(by_name), by_name, request.band_axis)
