"""Means over odd squares, which are most of the default detector's arithmetic.

Adding shifted flat arrays is several times quicker than `scipy.ndimage`, and rounds alike wherever
a tile starts.
"""

import threading
from functools import lru_cache
from math import prod

import numpy as np

_LARGEST_KEPT_BYTES = 8 * 2**20
_kept = threading.local()


def box_mean(image: np.ndarray, size: int) -> np.ndarray:
    """Over the last two axes of an image with no NaN, renormalised at its edges."""
    mean = _box_sum(image, size) * (1 / size**2)
    for lines in (mean, mean.swapaxes(-1, -2)):
        rows, scale = _cut_windows(lines.shape[-2], size)
        lines[..., rows, :] *= scale
    return mean


@lru_cache(maxsize=256)
def _cut_windows(length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose window an edge cuts, and the factor that makes up for it."""
    row, reach = np.arange(length), size // 2
    count = np.minimum(row, reach) + np.minimum(row[::-1], reach) + 1
    return row[count < size], size / count[count < size, None]


def _box_sum(image: np.ndarray, size: int) -> np.ndarray:
    """A view of scratch memory, good until the next call."""
    *outer, height, width = image.shape
    reach, shape = size // 2, (*outer, height + size - 1, width + size - 1)
    flat, *spare = _scratch(prod(shape) + (size - 1) * (shape[-1] + 1), image.dtype)
    flat.fill(0)
    flat[: prod(shape)].reshape(shape)[..., reach : reach + height, reach : reach + width] = image
    down = _run_sum(flat, size, shape[-1], spare[0], spare[1])
    across = _run_sum(down, size, 1, flat, spare[1])
    return across.reshape(shape)[..., :height, :width]


def _run_sum(
    flat: np.ndarray, count: int, stride: int, out: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """flat[i] + flat[i + stride] + ..., `count` terms in all, by doubling."""
    if count == 1:
        return flat
    half, shift = _run_sum(flat, count // 2, stride, spare, out), count // 2 * stride
    length = len(flat) - (count - 1) * stride
    total = np.add(half[:length], half[shift : shift + length], out=out[:length])
    if count % 2:
        total += flat[-length:]
    return total


def _scratch(length: int, dtype: np.dtype) -> np.ndarray:
    """Three arrays that a thread reuses: on a Dask worker, every new one costs page faults."""
    size = 3 * length * dtype.itemsize
    if size > _LARGEST_KEPT_BYTES:
        return np.empty((3, length), dtype)
    if not hasattr(_kept, "memory"):
        _kept.memory = np.empty(_LARGEST_KEPT_BYTES, np.uint8)
    return _kept.memory[:size].view(dtype).reshape(3, length)
