"""Dask chunks that are worth a task each and decode no stored chunk twice."""

import numpy as np

_BYTES_PER_VALUE = 4
_TARGET_BYTES = 32 * 2**20
_MOST_BYTES = 80 * 2**20
_MOST_PIXELS = 1024 * 1024

Chunks = tuple[tuple[int, ...], ...]


def plan_chunks(bands: np.ndarray, size: tuple[int, ...], stored: tuple[int, ...]) -> Chunks:
    """Chunks for some `bands` of a cube of `size` pixels, kept in chunks of shape `stored`.

    >>> plan_chunks(np.arange(4), (2500, 1200), stored=(1, 256, 256))
    ((4,), (1024, 1024, 452), (1024, 176))
    """
    pixels = min(_MOST_PIXELS, _TARGET_BYTES / (_BYTES_PER_VALUE * len(bands)))
    width = _nearest_multiple(pixels**0.5, stored[2], size[1])
    height = _nearest_multiple(pixels / width, stored[1], size[0])
    band_chunks = group_bands(bands, stored[0], height * width)
    return band_chunks, _cut(size[0], height), _cut(size[1], width)


def group_bands(bands: np.ndarray, stored_together: int, pixels: int) -> tuple[int, ...]:
    """All bands in one chunk where that fits, or else groups of whole stored chunks."""
    band_bytes = pixels * _BYTES_PER_VALUE
    if len(bands) * band_bytes <= _MOST_BYTES:
        return (len(bands),)
    starts = np.flatnonzero(np.diff(bands // stored_together, prepend=-1))
    groups: list[int] = []
    for count in np.diff(starts, append=len(bands)).tolist():
        if groups and (groups[-1] + count) * band_bytes <= _TARGET_BYTES:
            groups[-1] += count
        else:
            groups.append(count)
    return tuple(groups)


def _nearest_multiple(wanted: float, unit: int, limit: int) -> int:
    return min(limit, unit * max(1, round(wanted / unit)))


def _cut(length: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, length - start) for start in range(0, length, step))
