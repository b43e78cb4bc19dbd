"""From stored numbers to measurements, lazily: floating point, nodata as NaN, then scaling."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xcd._labelled import fill
from xcd._labelled.chunking import group_bands, plan_chunks
from xcd._labelled.sources import Cube, Stack

# A caller's Dask chunks are kept, unless there are enough of them to burden the scheduler.
_MANY_CHUNKS = 256


@dataclass(frozen=True)
class Decoding:
    """How to decode some bands of a stored cube. The arrays have a row for each of them."""

    bands: np.ndarray
    nodata: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    dtype: np.dtype
    find_zero_fill: bool
    notices: fill.Notices

    def masked(self, stored: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """A floating-point copy of the bands at `rows`, with NaN for nodata."""
        block = stored.astype(self.dtype, order="C")
        for values in self.nodata[rows].T:
            if not np.isnan(values).all():
                np.copyto(block, np.nan, where=_equal(stored, values))
        if stored.dtype.kind in "if" and stored.size and _holds_extremes(stored):
            self._mask_extremes(block)
        return block

    def _mask_extremes(self, block: np.ndarray) -> None:
        block[np.isinf(block)] = np.nan
        extreme = np.isin(block, fill.CUSTOMARY) | (np.abs(block) > fill.HUGE)
        if extreme.any():
            self.notices.values([block.flat[extreme.argmax()]])
            block[extreme] = np.nan

    def finish(
        self, block: np.ndarray, blank: np.ndarray | None, rows: slice = slice(None)
    ) -> np.ndarray:
        """Blank out zero fill, then scale, in place."""
        if blank is not None and blank.any():
            if (block[:, blank] == 0).any():
                self.notices.zeros()
            np.copyto(block, np.nan, where=blank)
        if (self.scale[rows] != 1).any():
            block *= self.scale[rows, None, None].astype(self.dtype)
        if self.offset[rows].any():
            block += self.offset[rows, None, None].astype(self.dtype)
        return block


def _equal(stored: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Compare each band with its own value, in the precision in which the value was stored."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = values.astype(stored.dtype)
    fits = stored.dtype.kind == "f" or (narrow == values).all()
    return stored == (narrow if fits else values)[:, None, None]


def _holds_extremes(stored: np.ndarray) -> bool:
    if stored.dtype.kind == "i":
        return bool(stored.min() <= max(fill.CUSTOMARY))
    low, high = np.fmin.reduce(stored, axis=None), np.fmax.reduce(stored, axis=None)
    return float(low) <= max(fill.CUSTOMARY) or float(high) > fill.HUGE


def decode(pixels: Cube | Stack | da.Array, how: Decoding) -> da.Array:
    """The decoded (band, y, x) array. From a file, that is one task for each chunk."""
    if isinstance(pixels, da.Array):
        return _decode_array(_merge_chunks(pixels, how.bands), how)
    chunks = plan_chunks(how.bands, pixels.shape[1:], pixels.chunks)
    # A task that holds only some of the bands cannot tell fill from a dark band.
    finish_later = how.find_zero_fill and len(chunks[0]) > 1
    array = da.from_array(
        _Windows(pixels, how, finish=not finish_later),
        chunks,
        name=f"read-{tokenize(pixels.token, how)}",
        getitem=_read,
        meta=np.empty((0, 0, 0), how.dtype),
        inline_array=True,
    )
    return _finish_across_chunks(array, how) if finish_later else array


@dataclass
class _Windows:
    """The decoded cube, as an object that Dask can cut into windows."""

    cube: Cube | Stack
    how: Decoding
    finish: bool
    _has_empty_corner: bool | None = field(default=None, init=False)
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.how.bands), *self.cube.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.how.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        bands, rows, columns = index
        block = self.how.masked(self.cube.read(self.how.bands[bands], rows, columns), bands)
        if not self.finish:
            return block
        if not self.how.find_zero_fill:
            blank = None
        elif len(block) > 1:
            blank = fill.zero_in_every_band(block)
        else:
            blank = self._patches(block[0] == 0, rows, columns)
        return self.how.finish(block, blank, bands)

    def _patches(self, zero: np.ndarray, rows: slice, columns: slice) -> np.ndarray | None:
        """Zero fill in a one-band image. Only a window with zeros looks beyond itself."""
        if not zero.any() or not self._corner_is_empty():
            return None
        # What is fill even if nothing round the window is zero needs no second look.
        margin = fill.PATCH_HALO
        sure = fill.patches(np.pad(zero, margin))[margin:-margin, margin:-margin]
        doubtful = zero & ~sure
        doubtful[margin:-margin, margin:-margin] = False
        if not doubtful.any():
            return sure
        top, left = min(margin, rows.start), min(margin, columns.start)
        around = self._plane(
            slice(rows.start - top, rows.stop + margin),
            slice(columns.start - left, columns.stop + margin),
        )
        return fill.patches(around == 0)[top : top + zero.shape[0], left : left + zero.shape[1]]

    def _corner_is_empty(self) -> bool:
        if self._has_empty_corner is None:
            corners = (self._plane(*corner) for corner in fill.CORNERS)
            self._has_empty_corner = any(map(fill.starts_with_zeros, corners))
        return self._has_empty_corner

    def _plane(self, rows: slice, columns: slice) -> np.ndarray:
        """A window of the only band. The slices may run backwards or past the edge."""
        ys, xs = range(self.shape[1])[rows], range(self.shape[2])[columns]
        forwards = (slice(min(span), max(span) + 1) for span in (ys, xs))
        return self.cube.read(self.how.bands, *forwards)[0, :: ys.step, :: xs.step]


def _read(windows: _Windows, index: tuple[slice, ...]) -> np.ndarray:
    # Dask would fold later slicing into its own getter, and so hide bands from the zero-fill rule.
    return windows[index]


def _merge_chunks(array: da.Array, bands: np.ndarray) -> da.Array:
    if not np.array_equal(bands, np.arange(len(array))):
        array = array[bands]
    bands, (together, height, width) = np.arange(len(array)), array.chunksize
    if array.numblocks[1] * array.numblocks[2] > _MANY_CHUNKS:
        return array.rechunk(plan_chunks(bands, array.shape[1:], array.chunksize))
    return array.rechunk({0: group_bands(bands, together, height * width)})


def _decode_array(array: da.Array, how: Decoding) -> da.Array:
    finish_later = how.find_zero_fill and (array.numblocks[0] > 1 or len(array) == 1)
    array = _map_bands(_decode_block, array, how, not finish_later, label="decode")
    return _finish_across_chunks(array, how) if finish_later else array


def _decode_block(how: Decoding, stored: np.ndarray, rows: np.ndarray, finish: bool) -> np.ndarray:
    bands = slice(rows[0], rows[-1] + 1)
    block = how.masked(stored, bands)
    if not finish:
        return block
    return how.finish(block, fill.zero_in_every_band(block) if how.find_zero_fill else None, bands)


def _finish_across_chunks(array: da.Array, how: Decoding) -> da.Array:
    """Find zero fill where that takes several chunks: other bands, or one band's surroundings."""
    if len(array) > 1:
        one_each = ((1,) * array.numblocks[0], *array.chunks[1:])
        blank = array.map_blocks(_blank_plane, chunks=one_each, meta=np.empty((0, 0, 0), bool))
        blank = blank.all(axis=0, split_every=len(array))
    else:
        plane, meta = array[0], np.empty((0, 0), bool)
        corners = [part for corner in fill.CORNERS for part in (plane[corner], "ij")]
        has_fill = da.blockwise(
            fill.starts_with_zeros, "", *corners, concatenate=True, align_arrays=False, dtype=bool
        )
        zero = plane == 0
        if min(zero.shape) <= fill.PATCH_HALO:
            zero = zero.rechunk(-1)
        depth = fill.PATCH_HALO if zero.npartitions > 1 else 0
        blank = zero.map_overlap(_patches, depth=depth, boundary="none", meta=meta)
        blank = blank.rechunk(plane.chunks) & has_fill
    return _map_bands(_finish_block, array, how, blank, label="mask-fill")


def _blank_plane(block: np.ndarray) -> np.ndarray:
    return fill.zero_in_every_band(block)[None]


def _patches(zero: np.ndarray) -> np.ndarray:
    return fill.patches(zero) if zero.any() else zero


def _finish_block(
    how: Decoding, block: np.ndarray, rows: np.ndarray, blank: np.ndarray
) -> np.ndarray:
    return how.finish(block.copy(), blank, slice(rows[0], rows[-1] + 1))


def _map_bands(function: Any, array: da.Array, how: Decoding, last: Any, label: str) -> da.Array:
    """Call `function(how, block, its bands' positions, last)` on every block."""
    rows = da.arange(len(array), chunks=(array.chunks[0],))
    last_index = "yx" if isinstance(last, da.Array) else None
    return da.blockwise(
        *(partial(function, how), "byx", array, "byx", rows, "b", last, last_index),
        name=f"{label}-{tokenize(array, how, last)}",
        meta=np.empty((0, 0, 0), how.dtype),
    )
