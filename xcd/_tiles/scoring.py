"""Count a map's pixels against labels tile by tile, in memory that does not grow with the scene."""

import dask
import dask.array as da
import numpy as np

from xcd._kernels.roc import Tally

# In this order, a cell's label is the maximum of its pixels'.
UNLABELLED, UNCHANGED, CHANGED = 0, 1, 2
MOST_VALUES = 8

Counts = tuple[Tally, np.ndarray]


def distinct_values(truth: da.Array) -> np.ndarray:
    """The values that are not NaN, in rising order, or the first `MOST_VALUES` of them."""
    tiles = map(dask.delayed(_first_values), truth.to_delayed().flat)
    return _first_values(np.concatenate(dask.compute(*tiles)))


def _first_values(tile: np.ndarray) -> np.ndarray:
    return np.unique(tile[~np.isnan(tile)])[:MOST_VALUES].copy()


def gather(labels: da.Array, members: np.ndarray, axis: int) -> da.Array:
    """Along an axis, the label of each cell from a row of `members`, its pixels' indices."""
    index = members.ravel()
    is_run = (np.diff(index) == 1).all()
    taken = labels[(slice(None),) * axis + (slice(index[0], index[-1] + 1) if is_run else index,)]
    size = members.shape[1]
    return taken if size == 1 else da.coarsen(np.max, taken, {axis: size})


def count(score: da.Array, change: da.Array | None, labels: da.Array) -> Counts:
    """The tally of the scores, and the binary map's confusion matrix, indexed [truth, map]."""
    layers = [layer.rechunk(score.chunks) for layer in (score, labels, change) if layer is not None]
    empty = np.empty((0, 0), object)
    # Tiles go through one array, so that what the score and the map share is computed once.
    tiles = da.map_blocks(_count_tile, *layers, chunks=(1, 1), meta=empty)
    total = da.reduction(
        tiles, _keep, _merge, dtype=object, keepdims=True, split_every=4, meta=empty
    )
    return total.compute().item()


def _count_tile(
    score: np.ndarray, labels: np.ndarray, change: np.ndarray | None = None
) -> np.ndarray:
    judged = (labels != UNLABELLED) & ~np.isnan(score)
    changed = labels[judged] == CHANGED
    confusion = np.zeros((2, 2), np.int64)
    if change is not None:
        for flag in (0, 1):
            confusion[:, flag] = np.bincount(changed[change[judged] == flag], minlength=2)
    return _boxed((Tally.of(score[judged], changed), confusion))


def _keep(tile: np.ndarray, axis: object, keepdims: bool) -> np.ndarray:
    return tile


def _merge(tiles: np.ndarray, axis: object, keepdims: bool) -> np.ndarray:
    tallies, confusions = zip(*tiles.flat, strict=True)
    return _boxed((Tally.merge(tallies), np.sum(confusions, axis=0)))


def _boxed(counts: Counts) -> np.ndarray:
    box = np.empty((1, 1), object)
    box[0, 0] = counts
    return box
