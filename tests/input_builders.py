"""Small images, and writers for them that share no code with xcd's readers."""

import warnings

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

import xcd

CRS = "EPSG:32633"
LEFT, TOP = 400_000, 5_800_000
TRANSFORM = Affine(30, 0, LEFT, 0, -30, TOP)
WAVELENGTHS = np.array([490.0, 560, 665, 835, 1610])
WIDTHS = np.array([65.0, 35, 30, 105, 90])

# Any warning that a test does not expect fails it.
strict = pytest.mark.filterwarnings("error::xcd.InputWarning")


def counts(shape=(5, 24, 36), dtype="uint16"):
    return np.random.default_rng(0).integers(20, 250, shape).astype(dtype)


def labelled(values, pixel=30.0, left=LEFT, top=TOP, crs=CRS, **band_coords):
    _, height, width = values.shape
    coords = {
        "y": top - pixel * (np.arange(height) + 0.5),
        "x": left + pixel * (np.arange(width) + 0.5),
    }
    coords |= {key: ("band", value) for key, value in band_coords.items()}
    image = xr.DataArray(values, coords, ("band", "y", "x"), name="image")
    return image.rio.write_crs(crs) if crs else image


def write_raster(path, values, transform=TRANSFORM, tags=(), scaling=None, **profile):
    count, height, width = values.shape
    profile = {"driver": "GTiff", "crs": CRS, "dtype": values.dtype} | profile
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(
            path, "w", width=width, height=height, count=count, transform=transform, **profile
        ) as file,
    ):
        file.write(values)
        for index, band in enumerate(tags, 1):
            file.update_tags(index, **band)
        if scaling:
            file.scales, file.offsets = ([value] * count for value in scaling)
    return path


def write_zarr(path, image, chunks=None, **options):
    encoding = {image.name: {"chunks": chunks}} if chunks else None
    image.to_dataset().to_zarr(path, consolidated=False, encoding=encoding, **options)
    return path


def write_envi(path, values, interleave="bsq", header=None, offset=0, **fields):
    """`fields` are header fields, with underscores for spaces. Returns the header's path."""
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    path.write_bytes(bytes(offset) + values.transpose(axes).tobytes())
    fields = {
        **dict(zip(("bands", "lines", "samples"), values.shape, strict=True)),
        "data_type": {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "u2": 12}[values.dtype.str[1:]],
        "byte_order": int(values.dtype.byteorder == ">"),
        "interleave": interleave,
        "header_offset": offset,
        "map_info": ["UTM", 1, 1, LEFT, TOP, 30, 30, 33, "North", "WGS-84"],
    } | fields
    lines = ["ENVI"]
    for key, value in fields.items():
        text = "{" + ", ".join(map(str, value)) + "}" if np.ndim(value) else value
        lines.append(f"{key.replace('_', ' ')} = {text}")
    header = path.with_name(header or f"{path.stem}.hdr")
    header.write_text("\n".join(lines) + "\n")
    return header


def assert_image(image, values, placed=True, wavelengths=None):
    """The image holds these values and, if `placed`, lies on the default grid."""
    assert image.dims == ("band", "y", "x")
    assert image.chunks and not image.encoding
    np.testing.assert_allclose(image.values, values, rtol=1e-6)
    if placed:
        expected = labelled(np.asarray(values))
        np.testing.assert_allclose(image.x, expected.x, rtol=0, atol=1e-6)
        np.testing.assert_allclose(image.y, expected.y, rtol=0, atol=1e-6)
        assert image.rio.crs == CRS
    if wavelengths is not None:
        np.testing.assert_allclose(image.wavelength, wavelengths, rtol=1e-6)


def refusal(source, **keywords):
    """The one line with which `open_image` refuses a source."""
    with pytest.raises(xcd.InputError) as caught:
        xcd.open_image(source, **keywords)
    assert "\n" not in str(caught.value)
    return str(caught.value)
