"""Classic NetCDF, which is not HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import ScipyBackendEntrypoint

from xcd._errors import InputError
from xcd._files.readers.location import Location
from xcd._files.readers.request import Request
from xcd._files.readers.variables import choose_variables
from xcd._images.raw import Raw, describe_dataset


@contextmanager
def _opened(location: Location) -> Iterator[xr.Dataset]:
    options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
    with (
        location.reading(),
        xr.open_dataset(location.path, engine=ScipyBackendEntrypoint, **options) as dataset,
    ):
        yield dataset


@dataclass(frozen=True)
class Netcdf3Pixels:
    location: Location
    key: str
    shape: tuple[int, ...]
    token: str

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        with _opened(self.location) as dataset:
            return dataset[self.key].variable[index].values


def read_netcdf3(location: Location, request: Request) -> Raw:
    if not location.is_local:
        raise InputError(
            f"{location.name} is classic NetCDF, which is only read from disk; download it"
        )
    with _opened(location) as dataset:
        shapes = {str(key): value.shape for key, value in dataset.data_vars.items()}
        stored = {
            key: Netcdf3Pixels(location, key, shapes[key], location.version() + key)
            for key in choose_variables(shapes, location.name, request)
        }
        return describe_dataset(dataset, location.name, list(stored), stored, request.band_axis)
