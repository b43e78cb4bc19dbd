"""Cut rasters to a view of the ground and shrink them to a picture's size, tile by tile."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np

from xcd._files.change_map import ChangeMap
from xcd._files.store import MASK_NODATA
from xcd._grid.tiling import spans
from xcd._images.grid import Grid

_SLACK = 1e-3  # of a pixel


@dataclass(frozen=True)
class Layer:
    """(band, y, x) values that run the same way as the view that they were cut to."""

    values: np.ndarray
    grid: Grid

    def box(self, view: Grid) -> tuple[float, float, float, float]:
        """Its left, top, width and height, in the view's pixels."""
        (top, bottom), (left, right) = view.extent_of(self.grid).tolist()
        return left, top, right - left, bottom - top


def layer(pixels: da.Array, grid: Grid, view: Grid, side: int) -> Any:
    """A delayed Layer of at most `side` pixels a side, each the mean of the valid ones under it."""
    edges = grid.shared_with(view)
    starts = np.minimum(np.floor(edges[:, 0] + _SLACK), np.subtract(grid.shape, 1)).astype(int)
    stops = np.maximum(np.ceil(edges[:, 1] - _SLACK), starts + 1).astype(int)
    signs = np.sign(grid.steps * view.steps).astype(int)
    pixels = pixels[:, starts[0] : stops[0], starts[1] : stops[1]][:, :: signs[0], :: signs[1]]

    step = ceil(max(pixels.shape[1:]) / side)
    shape = [ceil(size / step) for size in pixels.shape[1:]]
    top, left = np.where(signs > 0, starts, stops)
    # Left unoptimised, layers of one lazy result share its tasks.
    blocks = pixels.rechunk({0: -1}).to_delayed(optimize_graph=False)[0]
    rows, columns = map(spans, pixels.chunks[1:])
    parts = [
        dask.delayed(_block_sums)(blocks[i, j], rows[i].start, columns[j].start, step)
        for i, j in np.ndindex(blocks.shape)
    ]
    small = grid.window(top, left, shape, signs * step)
    return dask.delayed(_assemble)(parts, small.transform, small.shape, small.crs)


def map_layer(found: ChangeMap, view: Grid, side: int) -> Any:
    """Two bands: the score, and the share of the pixels that changed."""
    share = da.where(found.change == MASK_NODATA, np.float32("nan"), found.change)
    return layer(da.stack([found.score, share]), found.grid, view, side)


def _block_sums(block: np.ndarray, top: int, left: int, step: int) -> tuple[int, int, np.ndarray]:
    valid = np.isfinite(block)
    sums = [np.where(valid, block, 0), valid]
    for axis, start in ((2, left), (1, top)):
        firsts = np.arange(-(start % step), block.shape[axis], step).clip(0)
        sums = [np.add.reduceat(values, firsts, axis, dtype=np.float32) for values in sums]
    return top // step, left // step, np.stack(sums)


def _assemble(parts: list[tuple[int, int, np.ndarray]], *placement: Any) -> Layer:
    grid = Grid(*placement)
    sums = np.zeros((*parts[0][2].shape[:2], *grid.shape), np.float32)
    for top, left, part in parts:
        sums[..., top : top + part.shape[2], left : left + part.shape[3]] += part
    with np.errstate(invalid="ignore"):
        return Layer(sums[0] / sums[1], grid)
