"""Unmix a cube, edit its abundances and mix them again, tile by tile."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.base import tokenize

from xcd._kernels.blas import single_threaded
from xcd._kernels.changes import Region
from xcd._kernels.unmixing import fcls

_EMPTY = np.empty((0, 0, 0), np.float32)


def abundances_of(cube: da.Array, endmembers: np.ndarray) -> da.Array:
    """(endmember, y, x), NaN wherever a band is."""
    cube = cube.rechunk({0: -1})
    chunks = (len(endmembers), *cube.chunks[1:])
    return cube.map_blocks(_unmix, endmembers=endmembers, chunks=chunks, meta=_EMPTY)


@single_threaded()
def _unmix(tile: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    valid = ~np.isnan(tile).any(axis=0)
    abundances = np.full((len(endmembers), *valid.shape), np.nan, np.float32)
    abundances[:, valid] = fcls(tile[:, valid].T, endmembers).T
    return abundances


def with_changes(abundances: da.Array, changes: Sequence[tuple[Region, np.ndarray]]) -> da.Array:
    """Each region filled with its new abundances (endmember x pixels)."""
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in abundances.chunks[1:]]
    patches: dict[tuple[int, int], list[tuple[np.ndarray, ...]]] = {}
    for region, values in changes:
        rows, columns = np.nonzero(region.mask) + np.array([[region.top], [region.left]])
        down = np.searchsorted(edges[0], rows, side="right") - 1
        across = np.searchsorted(edges[1], columns, side="right") - 1
        for i, j in np.unique([down, across], axis=1).T.tolist():
            here = (down == i) & (across == j)
            patch = rows[here] - edges[0][i], columns[here] - edges[1][j], values[:, here]
            patches.setdefault((i, j), []).append(patch)
    by_tile = np.empty((1, *abundances.numblocks[1:]), object)
    for index in np.ndindex(by_tile.shape):
        by_tile[index] = patches.get(index[1:], [])
    name = f"patches-{tokenize(abundances, patches)}"
    own = da.from_array(by_tile, chunks=1, name=name)
    return da.map_blocks(_paste, abundances, own, chunks=abundances.chunks, meta=_EMPTY)


def _paste(tile: np.ndarray, patches: np.ndarray) -> np.ndarray:
    tile = tile.copy()
    for rows, columns, values in patches.item():
        tile[:, rows, columns] = values
    return tile


def observe(abundances: da.Array, spectra: np.ndarray, noise: np.ndarray, seed: int) -> da.Array:
    """The mixture of `spectra` (endmember x band), plus white noise of a variance for each band."""
    chunks = (spectra.shape[1], *abundances.chunks[1:])
    how = {"spectra": spectra.astype("f4"), "deviation": np.sqrt(noise, dtype="f4"), "seed": seed}
    return abundances.map_blocks(_observe, chunks=chunks, meta=_EMPTY, **how)


@single_threaded()
def _observe(
    tile: np.ndarray,
    spectra: np.ndarray,
    deviation: np.ndarray,
    seed: int,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    image = np.tensordot(spectra.T, tile.astype(np.float32, copy=False), axes=1)
    if deviation.any():
        rng = np.random.default_rng([seed, *block_id])
        image += deviation[:, None, None] * rng.standard_normal(image.shape, np.float32)
    return image
