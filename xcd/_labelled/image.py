"""The one form in which the rest of xcd sees an image.

An image is a Dask-backed DataArray (band, y, x) of float32, or float64 if it came so, with NaN for
nodata and its scaling applied. `y` and `x` are pixel centres, `spatial_ref` holds the CRS, and
`wavelength` and `fwhm` are in nm; each is absent where the input does not say.
"""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcd._errors import InputError
from xcd._labelled.decode import Decoding, decode
from xcd._labelled.fill import Notices
from xcd._labelled.missions import wavelengths_from_labels
from xcd._labelled.raw import Raw, describe_object
from xcd._labelled.spectral import band_positions
from xcd._sensors.bands import Bands

DIMS = ("band", "y", "x")
# Holds the Dask name of the pixels as xcd left them, so that any later change to them shows.
_DECODED = "xcd_decoded"
# Set when the user has said what nodata is, so that a crop of the image is not second-guessed.
_ZERO_IS_DATA = "xcd_zero_is_data"


def as_image(obj: Any, name: str = "the image") -> xr.DataArray:
    """Any array or dataset as an image, lazily. `name` is what messages call it."""
    raw = describe_object(obj, name)
    if not _is_decoded(obj) or not raw.bands["good"].all():
        return to_image(raw, name, zero_is_data=_ZERO_IS_DATA in getattr(obj, "attrs", {}))
    image = _label(obj.data, raw, np.arange(len(obj)))
    image.attrs = obj.attrs | image.attrs
    unchanged = image.coords.to_dataset().identical(obj.coords.to_dataset())
    return obj if unchanged and image.attrs.keys() == obj.attrs.keys() else image


def _is_decoded(obj: Any) -> bool:
    return (
        isinstance(obj, xr.DataArray)
        and obj.dims == DIMS
        and obj.chunks is not None
        and obj.attrs.get(_DECODED) == obj.data.name
    )


def to_image(
    raw: Raw,
    name: str,
    bands: Any = None,
    nodata: Sequence[float] | None = None,
    zero_is_data: bool = False,
) -> xr.DataArray:
    """Decode the chosen `bands`, or all that are not flagged bad. `nodata` replaces the declared."""
    table = raw.bands
    chosen = np.flatnonzero(table["good"])
    if bands is not None:
        chosen = band_positions(table["band"], bands, name)
    if not chosen.size:
        raise InputError(f"{name} flags all its bands as bad; name some with bands=")
    fills = table["nodata"][chosen] if nodata is None else np.tile(nodata, (len(chosen), 1))
    # Repeats are found by their bytes, since NaN is equal to nothing.
    fills = np.array(list({column.tobytes(): column for column in fills.T}.values())).T
    zero_is_data = zero_is_data or nodata is not None
    declared = (fills == 0).any(axis=1).all() or (len(chosen) == 1 and not np.isnan(fills).all())
    how = Decoding(
        bands=chosen,
        nodata=fills,
        scale=table["scale"][chosen],
        offset=table["offset"][chosen],
        dtype=np.dtype("f8" if raw.dtype.kind == "f" and raw.dtype.itemsize >= 8 else "f4"),
        find_zero_fill=not (zero_is_data or declared or raw.dtype.kind == "b"),
        notices=Notices(name),
    )
    image = _label(decode(raw.pixels, how), raw, chosen)
    return image.assign_attrs({_ZERO_IS_DATA: 1}) if zero_is_data else image


def _label(pixels: da.Array, raw: Raw, chosen: np.ndarray) -> xr.DataArray:
    table = wavelengths_from_labels(raw.bands["band"]) | raw.bands
    coords = {**raw.ground.coords.variables, "band": table["band"][chosen]}
    for key in ("wavelength", "fwhm"):
        if key not in table or np.isnan(table[key][chosen]).any():
            break
        coords[key] = ("band", table[key][chosen], {"units": "nm"})
    return with_pixels(pixels, coords, {})


def with_pixels(pixels: da.Array, coords: Any, attrs: dict[Any, Any]) -> xr.DataArray:
    """An image of pixels that are already decoded."""
    image = xr.DataArray(pixels, coords, DIMS, attrs=attrs | {_DECODED: pixels.name})
    image.name = "image"
    if "spatial_ref" in image.coords:
        image.attrs["grid_mapping"] = "spatial_ref"
    return image


def bands_of(image: xr.DataArray) -> Bands:
    """What is known of an image's bands."""
    wavelength, fwhm = (
        image[key].values if key in image.coords else None for key in ("wavelength", "fwhm")
    )
    labels = image["band"].values
    names = tuple(map(str, labels)) if labels.dtype.kind in "OUT" else None
    return Bands(count=image.sizes["band"], wavelength=wavelength, fwhm=fwhm, names=names)
