"""Score two lazy images that share a grid."""

from functools import partial

import dask.array as da
import numpy as np

from xcd._engine.same_grid import Comparison
from xcd._engine.sample import Sample
from xcd._grid import tiling
from xcd._grid.frame import Span
from xcd._tiles.pair import TiledPair
from xcd._tiles.patches import Patches, map_tiles, sizes
from xcd._tiles.reduce import take_bands

_BANDS_IN_A_FULL_TILE = 4


def score_tiles(pair: TiledPair, sample: Sample, comparison: Comparison) -> da.Array:
    images = take_bands(pair.fine, sample.fine_bands), take_bands(pair.coarse, sample.coarse_bands)
    shrink = max(round(np.sqrt(max(map(len, images)) / _BANDS_IN_A_FULL_TILE)), 1)
    cores = tiling.fine_tiles(pair.frame, pair.fine.chunks[1:], shrink)
    windows = [
        [core.padded(comparison.window // 2).within(0, axis[-1].stop) for core in axis]
        for axis in cores
    ]
    rows, columns = (
        [core.moved(-span.start) for core, span in zip(*axis, strict=True)]
        for axis in zip(cores, windows, strict=True)
    )
    return map_tiles(
        "score",
        partial(_score, comparison),
        *(Patches.of(image).regroup(*windows, rims=True) for image in images),
        chunks=sizes(*cores),
        dtype=np.float32,
        places=(rows, columns),
    )


def _score(
    comparison: Comparison, first: np.ndarray, second: np.ndarray, rows: Span, columns: Span
) -> np.ndarray:
    return comparison(first, second)[rows.slice, columns.slice].copy()
