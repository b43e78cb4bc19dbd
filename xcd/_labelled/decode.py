"""From stored numbers to measurements, lazily: floating point, nodata as NaN, then scaling."""

from dataclasses import dataclass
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
_EMPTY_CORNERS: dict[str, bool] = {}


@dataclass(frozen=True)
class Decoding:
    """How to decode some bands of a stored cube. The arrays have a row for each of them."""

    bands: np.ndarray
    nodata: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    dtype: np.dtype
    zero_fill: fill.ZeroFill | None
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
            if not np.isnan(block[:, blank]).all():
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
    finish_later = how.zero_fill is not None and len(chunks[0]) > 1
    name = f"read-{tokenize(pixels.token, how)}"
    array = da.from_array(
        _Windows(pixels, how, not finish_later, name),
        chunks,
        name=name,
        getitem=_read,
        meta=np.empty((0, 0, 0), how.dtype),
        inline_array=True,
    )
    return _finish_across_chunks(array, how) if finish_later else array


@dataclass(frozen=True, eq=False)
class _Windows:
    """The decoded cube, as an object that Dask can cut into windows."""

    cube: Cube | Stack
    how: Decoding
    finish: bool
    name: str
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
        blank, rule = None, self.how.zero_fill
        if rule and rule.only_at_edges:
            blank = self._patches(rule, rule.zeros(block), rows, columns)
        elif rule:
            blank = rule.candidates(block)
        return self.how.finish(block, blank, bands)

    def _patches(
        self, rule: fill.ZeroFill, zero: np.ndarray, rows: slice, columns: slice
    ) -> np.ndarray | None:
        """Only a window that has zeros, and cannot settle them alone, looks beyond itself."""
        if not zero.any():
            return None
        margin = fill.PATCH_HALO
        top, left = min(margin, rows.start), min(margin, columns.start)
        bottom, right = (
            min(margin, n - s.stop) for n, s in zip(self.shape[1:], (rows, columns), strict=True)
        )
        inside = np.s_[top : top + zero.shape[0], left : left + zero.shape[1]]
        least, most = (
            fill.patches(np.pad(zero, ((top, bottom), (left, right)), constant_values=around))[
                inside
            ]
            for around in (False, True)
        )
        if not most.any() or not self._has_empty_corner(rule):
            return None
        if np.array_equal(least, most):
            return least
        wider = (
            slice(rows.start - top, rows.stop + bottom),
            slice(columns.start - left, columns.stop + right),
        )
        return fill.patches(self._zeros(rule, *wider))[inside]

    def _has_empty_corner(self, rule: fill.ZeroFill) -> bool:
        # Remembered by name, since a worker gets a new copy of this object with every task.
        if (known := _EMPTY_CORNERS.get(self.name)) is None:
            corners = (self._zeros(rule, *corner) for corner in fill.CORNERS)
            known = _EMPTY_CORNERS[self.name] = any(map(fill.starts_with_zeros, corners))
        return known

    def _zeros(self, rule: fill.ZeroFill, rows: slice, columns: slice) -> np.ndarray:
        """The zeros in a window, whose slices may run backwards."""
        ys, xs = range(self.shape[1])[rows], range(self.shape[2])[columns]
        forwards = (slice(min(span), max(span) + 1) for span in (ys, xs))
        block = self.how.masked(self.cube.read(self.how.bands, *forwards))
        return rule.zeros(block)[:: ys.step, :: xs.step]


def _read(windows: _Windows, index: tuple[slice, ...]) -> np.ndarray:
    # Dask would fold later slicing into its own getter, and so hide bands from the zero-fill rule.
    return windows[index]


def _merge_chunks(array: da.Array, bands: np.ndarray) -> da.Array:
    if not np.array_equal(bands, np.arange(len(array))):
        array = array[bands]
    bands, stored = np.arange(len(array)), tuple(map(int, array.chunksize))
    if array.numblocks[1] * array.numblocks[2] > _MANY_CHUNKS:
        return array.rechunk(plan_chunks(bands, array.shape[1:], stored))
    return array.rechunk({0: group_bands(bands, stored[0], stored[1] * stored[2])})


def _decode_array(array: da.Array, how: Decoding) -> da.Array:
    finish_later = how.zero_fill is not None and (array.numblocks[0] > 1 or len(array) == 1)
    array = _map_bands(_decode_block, array, how, not finish_later, label="decode")
    return _finish_across_chunks(array, how) if finish_later else array


def _decode_block(how: Decoding, stored: np.ndarray, rows: np.ndarray, finish: bool) -> np.ndarray:
    bands = slice(rows[0], rows[-1] + 1)
    block = how.masked(stored, bands)
    if not finish:
        return block
    return how.finish(block, how.zero_fill.candidates(block) if how.zero_fill else None, bands)


def _finish_across_chunks(array: da.Array, how: Decoding) -> da.Array:
    """Find zero fill where that takes several chunks: other bands, or one band's surroundings."""
    assert how.zero_fill
    if len(array) > 1:
        one_each = ((1,) * array.numblocks[0], *array.chunks[1:])
        blank = array.map_blocks(
            partial(_candidates, how.zero_fill), chunks=one_each, meta=np.empty((0, 0, 0), bool)
        )
        blank = blank.all(axis=0, split_every=len(array))
    else:
        zero, meta = array[0] == 0, np.empty((0, 0), bool)
        corners = [part for corner in fill.CORNERS for part in (zero[corner], "ij")]
        has_fill = da.blockwise(
            fill.starts_with_zeros, "", *corners, concatenate=True, align_arrays=False, dtype=bool
        )
        if min(zero.shape) <= fill.PATCH_HALO:
            zero = zero.rechunk(-1)
        depth = fill.PATCH_HALO if zero.npartitions > 1 else 0
        blank = zero.map_overlap(_patches, depth=depth, boundary="none", meta=meta)
        blank = blank.rechunk(array.chunks[1:]) & has_fill
    return _map_bands(_finish_block, array, how, blank, label="mask-fill")


def _candidates(rule: fill.ZeroFill, block: np.ndarray) -> np.ndarray:
    return rule.candidates(block)[None]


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
