"""Decode a file in one task for each chunk: read, mask, scale."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import dask.array as da
import numpy as np
from dask.base import tokenize

from xcd._images import fill
from xcd._images.chunking import plan_chunks
from xcd._images.decode import Decoding
from xcd._images.sources import Cube, Stack


def decode_file(cube: Cube | Stack, how: Decoding) -> da.Array:
    chunks = plan_chunks(how.bands, cube.shape[1:], cube.chunks)
    name = f"read-{tokenize(cube.token, how, chunks)}"
    windows = _Windows(name, cube, how, chunks[0])
    meta = np.empty((0, 0, 0), how.dtype)
    return da.from_array(windows, chunks, name=name, getitem=_read, meta=meta, inline_array=True)


@dataclass(frozen=True)
class _Windows:
    """The decoded cube, for Dask to cut up. Copies on a worker are equal, and so share caches."""

    name: str
    cube: Cube | Stack = field(compare=False)
    how: Decoding = field(compare=False)
    band_chunks: tuple[int, ...]
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.how.bands), *self.cube.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.how.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        bands, rows, columns = index
        block, rule = self.masked(bands, rows, columns), self.how.zero_fill
        # Only a chunk with zeros in it ever looks beyond itself.
        if rule is None or not (zero := rule.zeros(block)).any():
            return self.how.finish(block, None, bands)
        if len(self.band_chunks) > 1:
            zero = _zeros(self, rule, rows.start, rows.stop, columns.start, columns.stop)
        if rule.only_at_edges:
            zero = _patches(self, rule, zero, rows, columns)
        return self.how.finish(block, zero, bands)

    def masked(self, bands: slice, rows: slice, columns: slice) -> np.ndarray:
        return self.how.masked(self.cube.read(self.how.bands[bands], rows, columns), bands)


def _read(windows: _Windows, index: tuple[slice, ...]) -> np.ndarray:
    # Dask would fold later slicing into its own getter, and so hide bands from the zero-fill rule.
    return windows[index]


@lru_cache(maxsize=4)
def _zeros(
    windows: _Windows, rule: fill.ZeroFill, top: int, bottom: int, left: int, right: int
) -> np.ndarray:
    """Where all bands of a window are zero. It reads a chunk at a time, while any are left."""
    shape = (bottom - top, right - left)
    blank, has_zero = np.ones(shape, bool), np.zeros(shape, bool)
    for first, stop in pairwise(np.cumsum((0, *windows.band_chunks))):
        block = windows.masked(slice(first, stop), slice(top, bottom), slice(left, right))
        blank &= rule.candidates(block)
        has_zero |= rule.zeros(block)
        if not blank.any():
            break
    return blank & has_zero


def _patches(
    windows: _Windows, rule: fill.ZeroFill, zero: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    """The zeros that form patches. The surroundings are read only if they could matter."""
    _, height, width = windows.shape
    top, left = (min(fill.PATCH_HALO, n) for n in (rows.start, columns.start))
    bottom, right = (min(fill.PATCH_HALO, n) for n in (height - rows.stop, width - columns.stop))
    inside = np.s_[top : top + zero.shape[0], left : left + zero.shape[1]]
    least, most = (
        fill.patches(np.pad(zero, ((top, bottom), (left, right)), constant_values=around))[inside]
        for around in (False, True)
    )
    if not most.any() or not _has_empty_corner(windows, rule):
        return np.zeros_like(zero)
    if np.array_equal(least, most):
        return least
    wider = rows.start - top, rows.stop + bottom, columns.start - left, columns.stop + right
    return fill.patches(_zeros(windows, rule, *wider))[inside]


@lru_cache(maxsize=16)
def _has_empty_corner(windows: _Windows, rule: fill.ZeroFill) -> bool:
    for rows, columns in fill.CORNERS:
        ys, xs = range(windows.shape[1])[rows], range(windows.shape[2])[columns]
        zero = _zeros(windows, rule, min(ys), max(ys) + 1, min(xs), max(xs) + 1)
        if fill.starts_with_zeros(zero[:: ys.step, :: xs.step]):
            return True
    return False
