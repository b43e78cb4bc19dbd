"""PRISMA's Level-2D product, the only level that is on a map grid."""

from typing import Any

import numpy as np
import xarray as xr

from xcd._errors import InputError
from xcd._files.readers.hdf5 import Hdf5Pixels
from xcd._files.readers.location import Location
from xcd._files.readers.request import Request
from xcd._images.axes import sensor_geometry
from xcd._images.raw import Raw, describe, placeholder, stack

_CUBES = {
    "Vnir": "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/VNIR_Cube",
    "Swir": "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/SWIR_Cube",
    "Pan": "HDFEOS/SWATHS/PRS_L2D_PCO/Data Fields/Cube",
}
_PARTS = {None: ("Vnir", "Swir"), "vnir": ("Vnir",), "swir": ("Swir",), "pan": ("Pan",)}
_PAN_NM = {"wavelength": 550, "fwhm": 300}
_FULL_SCALE = 65535


def read_prisma(file: Any, location: Location, request: Request) -> Raw:
    if not any(path in file for path in _CUBES.values()):
        raise sensor_geometry(location.name)
    parts = _PARTS.get(request.variable and str(request.variable).lower())  # type: ignore[arg-type]
    if parts is None:
        raise InputError(
            f"{location.name} has no {request.variable!r}; variable= is vnir, swir or pan"
        )
    return stack([_cube(file, part, location) for part in parts])


def _cube(file: Any, part: str, location: Location) -> Raw:
    array, stated = file[_CUBES[part]], file.attrs
    low, high = (float(stated[f"L2Scale{part}{end}"]) for end in ("Min", "Max"))
    attrs: dict[str, Any] = {"crs": int(stated["Epsg_Code"]), "add_offset": low}
    attrs["scale_factor"] = (high - low) / _FULL_SCALE
    if part == "Pan":
        attrs |= _PAN_NM
    else:
        centres = stated[f"List_Cw_{part}"]  # Zero for a band that was not acquired.
        attrs |= {"wavelength": centres, "fwhm": stated[f"List_Fwhm_{part}"], "bbl": centres > 0}

    def centres_along(name: str, axis: int) -> np.ndarray:
        """The product's corners are the centres of the cube's corner pixels."""
        first, last = (float(stated[f"Product_{corner}corner_{name}"]) for corner in ("UL", "LR"))
        cells, count = file[_CUBES["Vnir"]].shape[axis], array.shape[axis]
        return first + ((np.arange(count) + 0.5) * cells / count - 0.5) * (last - first) / (
            cells - 1
        )

    coords = {
        "y": centres_along("northing", 0),
        "x": centres_along("easting", -1),
    }
    dims = ("y", "x") if part == "Pan" else ("y", "band", "x")
    labels = xr.DataArray(placeholder(array.shape, array.dtype), coords, dims, attrs=attrs)
    return describe(labels, location.name, Hdf5Pixels.of(array, location))
