"""A reference cube, unmixed once, from which any number of pairs can be simulated."""

from dataclasses import dataclass
from math import isqrt

import dask.array as da
import numpy as np
import xarray as xr

from xcd._errors import InputError
from xcd._images.grid import Grid, grid_of
from xcd._kernels.blas import single_threaded
from xcd._kernels.unmixing import MAX_ENDMEMBERS, count_endmembers, fcls, principal_axes, vca
from xcd._tiles.mixing import abundances_of

LEAST_BANDS = 4
# Noise is drawn tile by tile, so the tiles must not depend on the cube's own chunks.
TILE = 256
_SAMPLE_PIXELS = 50_000
_KEPT_BYTES = 128 * 2**20


@dataclass(frozen=True, eq=False)
class Reference:
    endmembers: np.ndarray  # endmember x usable band
    abundances: da.Array  # endmember, y, x
    moments: np.ndarray  # the abundances' mean outer product, from which bands' powers follow
    valid: np.ndarray
    usable: np.ndarray  # for each band of the cube: neither empty nor constant
    grid: Grid
    spatial_ref: xr.Variable | None


def check_bands(cube: xr.DataArray) -> None:
    bands = len(cube)
    if bands < LEAST_BANDS:
        raise InputError(
            f"the cube has {bands} band{'s' * (bands != 1)}, too few to unmix; "
            f"pass one with {LEAST_BANDS} or more, ideally hyperspectral"
        )


def unmix(image: xr.DataArray, count: int | None = None, seed: int = 0) -> Reference:
    """Find `count` endmembers, by default as many as the signal has, and every pixel's shares."""
    height, width = image.shape[1:]
    grid = grid_of(image, "the cube") or Grid((0, 1, 0, height, 0, -1), (height, width))
    if grid.rotated:
        raise InputError("the cube's grid is rotated; reproject it, or pass its bare values")
    spectra, usable = _sample(image.data)
    with single_threaded():
        count = _checked_count(spectra, count)
        endmembers = vca(spectra, count, np.random.default_rng(seed))
        shares = fcls(spectra[:: len(spectra) // 2000 + 1], endmembers)

    pixels = (image.data if usable.all() else image.data[usable]).rechunk((-1, TILE, TILE))
    abundances = abundances_of(pixels, endmembers)
    if abundances.nbytes <= _KEPT_BYTES:  # both images need them, and they are slow to find
        abundances = da.from_array(
            abundances.compute(), abundances.chunks, name=f"kept-{abundances.name}"
        )
        pixels = abundances
    valid = ~da.isnan(pixels).any(axis=0).compute()

    spatial_ref = image.coords.variables.get("spatial_ref")
    moments = shares.T @ shares / len(shares)
    return Reference(endmembers, abundances, moments, valid, usable, grid, spatial_ref)


def _sample(pixels: da.Array) -> tuple[np.ndarray, np.ndarray]:
    """Complete spectra on a regular grid, in the bands that vary, and which bands those are."""
    bands, height, width = pixels.shape
    step = isqrt(height * width // _SAMPLE_PIXELS) + 1
    # Copies, since a strided view would keep each whole chunk in memory.
    spectra = pixels[:, ::step, ::step].map_blocks(np.copy).compute().reshape(bands, -1).T
    usable = np.fmax.reduce(spectra) > np.fmin.reduce(spectra)
    spectra = spectra[:, usable].astype(float)
    spectra = spectra[~np.isnan(spectra).any(axis=1)]
    if usable.sum() < LEAST_BANDS:
        raise InputError(
            f"only {usable.sum()} of the cube's {bands} bands are neither empty nor constant, "
            f"too few to unmix; pass one with {LEAST_BANDS} or more, or check its nodata"
        )
    if len(spectra) < 2 or not np.ptp(spectra, axis=0).any():
        raise InputError(
            "the cube has hardly a pixel that is valid in every band; leave out its worst bands"
        )
    return spectra, usable


def _checked_count(spectra: np.ndarray, count: int | None) -> int:
    if count is None:
        return count_endmembers(spectra)
    most = min(len(principal_axes(spectra)[0]) + 1, MAX_ENDMEMBERS)
    if count not in range(2, most + 1):
        raise InputError(f"endmembers={count!r} does not suit this cube; pass from 2 to {most}")
    return int(count)
