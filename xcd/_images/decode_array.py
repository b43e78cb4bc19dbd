"""Decode an array that is already in Dask's hands."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xcd._images import fill
from xcd._images.chunking import group_bands, plan_chunks
from xcd._images.decode import Decoding

# A caller's chunks are kept, unless there are enough of them to burden the scheduler.
_MANY_CHUNKS = 256


def decode_array(array: da.Array, how: Decoding) -> da.Array:
    array = _merge_chunks(array, how.bands)
    if how.zero_fill and (array.numblocks[0] > 1 or len(array) == 1):
        masked = _map_bands(_decode_block, array, how, False, label="decode")
        find = _blank_in_one_band if len(array) == 1 else _blank_in_every_band
        return _map_bands(
            _finish_block, masked, how, find(masked, how.zero_fill), label="mask-fill"
        )
    return _map_bands(_decode_block, array, how, True, label="decode")


def _merge_chunks(array: da.Array, bands: np.ndarray) -> da.Array:
    if not np.array_equal(bands, np.arange(len(array))):
        array = array[bands]
    bands, stored = np.arange(len(array)), tuple(map(int, array.chunksize))
    if array.numblocks[1] * array.numblocks[2] > _MANY_CHUNKS:
        return array.rechunk(plan_chunks(bands, array.shape[1:], stored))
    return array.rechunk({0: group_bands(bands, stored[0], stored[1] * stored[2])})


def _decode_block(how: Decoding, stored: np.ndarray, rows: np.ndarray, finish: bool) -> np.ndarray:
    bands = slice(rows[0], rows[-1] + 1)
    block = how.masked(stored, bands)
    if not finish:
        return block
    return how.finish(block, how.zero_fill.candidates(block) if how.zero_fill else None, bands)


def _blank_in_every_band(array: da.Array, rule: fill.ZeroFill) -> da.Array:
    one_each = ((1,) * array.numblocks[0], *array.chunks[1:])
    planes = array.map_blocks(
        partial(_candidates, rule), chunks=one_each, meta=np.empty((0, 0, 0), bool)
    )
    return planes.all(axis=0, split_every=len(array))


def _blank_in_one_band(array: da.Array, rule: fill.ZeroFill) -> da.Array:
    zero = array[0] == 0
    corners = [part for corner in fill.CORNERS for part in (zero[corner], "ij")]
    has_fill = da.blockwise(
        fill.starts_with_zeros, "", *corners, concatenate=True, align_arrays=False, dtype=bool
    )
    if min(zero.shape) <= fill.PATCH_HALO:
        zero = zero.rechunk(-1)
    depth = fill.PATCH_HALO if zero.npartitions > 1 else 0
    blank = zero.map_overlap(_patches, depth=depth, boundary="none", meta=np.empty((0, 0), bool))
    return blank.rechunk(array.chunks[1:]) & has_fill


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
