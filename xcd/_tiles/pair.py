"""Two lazy images on their common ground: their sample, and any recipe run over their tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph

from xcd._engine.sample import Sample, Window, too_little_data
from xcd._engine.scorer import Recipe, Scene, View, all_bands
from xcd._grid import tiling
from xcd._grid.frame import Axis, Frame, Span
from xcd._tiles.patches import Patches, map_tiles, sizes
from xcd._tiles.reduce import blur_sums, project, take_bands

# A sample is large enough once this share of its first windows' area has data in both images.
_ENOUGH = 0.6


class _Stretch(NamedTuple):
    """A tile along one axis: the window that is computed, and the part of it that is kept."""

    window: Axis
    core: Span


@dataclass(frozen=True)
class TiledPair:
    fine: da.Array
    coarse: da.Array
    frame: Frame

    def sample(self, seed: int = 0, keep_constant: bool = False) -> Sample:
        """Read the windows on which everything is fitted. This is the only eager step."""
        values = len(self.coarse) + len(self.fine) * np.prod(self.frame.ratio)
        batches = tiling.batches(tiling.sample_windows(self.frame, values, seed))
        wanted = _ENOUGH * sum(rows.size * columns.size for rows, columns in batches[0])
        found: list[tuple[int, Window]] = []
        for batch in batches:
            found += [(window.useful_cells(), window) for window in self._read(batch)]
            found = sorted(found, key=lambda entry: -entry[0])[: len(batches[0])]
            if sum(cells for cells, _ in found) >= wanted:
                break
        if not found[0][0]:
            raise too_little_data()
        return Sample.of([window for cells, window in found if cells], keep_constant)

    def _read(self, windows: list[tuple[Span, Span]]) -> list[Window]:
        frames, pieces = [], []
        for cells in windows:
            pixels = [axis.pixels_under(span) for axis, span in zip(self.frame, cells, strict=True)]
            frames.append(Frame(*map(Axis.crop, self.frame, pixels, cells)))
            pieces += [
                Patches.of(image).regroup([rows], [columns])
                for image, (rows, columns) in ((self.fine, pixels), (self.coarse, cells))
            ]
        # Culled here, since Dask would first order the graph of the whole scene.
        keys = [(piece.name, band, 0, 0) for piece in pieces for band in range(piece.numblocks[0])]
        graph = HighLevelGraph.merge(*(piece.dask for piece in pieces)).cull(set(keys))
        blocks = iter(get_scheduler(collections=pieces)(graph, keys))
        read = [np.concatenate(list(islice(blocks, piece.numblocks[0]))) for piece in pieces]
        return list(map(Window, frames, read[::2], read[1::2]))

    def run(
        self, label: str, recipe: Recipe, scene: Scene, depth: int | None = None, shrink: int = 1
    ) -> da.Array:
        """The recipe's result: a float32 map, or `depth` bands in the fine image's precision."""
        frame, dtype = self.frame.shifted(*scene.shift), self.fine.dtype
        fine, bands = take_bands(self.fine, scene.sample.fine_bands), scene.sample.coarse_bands
        if recipe.projection is None:
            coarse = take_bands(self.coarse, bands)
        else:
            coarse = project(self.coarse, recipe.projection, bands)

        cut = tiling.fine_tiles if recipe.keep else tiling.coarse_tiles
        cores = cut(frame, fine.chunks[1:], shrink)
        pixels, cells, places = zip(*map(partial(_lay_out, recipe), frame, cores), strict=True)
        inputs = [
            blur_sums(fine, frame, scene.psf).regroup(*cells),
            Patches.of(coarse).regroup(*cells),
        ]
        if recipe.keep:
            if recipe.keep is not all_bands:
                chunks = ((1,), *fine.chunks[1:])
                fine = map_tiles("guide", recipe.keep, fine, chunks=chunks, dtype=np.int16)
            inputs.append(Patches.of(fine).regroup(*pixels, rims=True))
        dtype = dtype if depth else np.dtype(np.float32)
        chunks = ((depth,), *sizes(*cores)) if depth else sizes(*cores)
        task = partial(_compute_tile, recipe.compute, dtype)
        return map_tiles(label, task, *inputs, chunks=chunks, dtype=dtype, places=places)

    def cell_maximum(self, score: da.Array) -> da.Array:
        """The highest fine score in each cell."""
        cells, windows = [], []
        for axis, chunks in zip(self.frame, score.chunks, strict=True):
            tiles = tiling.spans(chunks)
            cells.append([axis.cells_over(pixels) for pixels in tiles])
            windows.append(list(map(axis.window, tiles, cells[-1])))
        parts = map_tiles(
            "cell-maximum",
            _cell_maximum,
            score,
            chunks=sizes(*cells),
            dtype=score.dtype,
            places=(windows[0], windows[1]),
        )
        rows, columns = tiling.coarse_tiles(self.frame, score.chunks)
        return Patches(parts, *cells).regroup(rows, columns, combine=np.fmax, empty=np.nan)


def _lay_out(
    recipe: Recipe, axis: Axis, cores: list[Span]
) -> tuple[list[Span], list[Span], list[_Stretch]]:
    """Along one axis, the pixels and cells that each tile must see, and its place in them."""
    if recipe.keep:
        pixels = [core.padded(recipe.pixel_halo).within(0, axis.pixels) for core in cores]
        cells = [axis.cells_over(span, recipe.cell_halo * axis.ratio) for span in pixels]
    else:
        cells = [core.padded(recipe.cell_halo).within(0, axis.cells) for core in cores]
        pixels = [axis.pixels_under(span) for span in cells]
    stretches = [
        _Stretch(axis.window(p, c), core.moved(-(p if recipe.keep else c).start))
        for core, p, c in zip(cores, pixels, cells, strict=True)
    ]
    return pixels, cells, stretches


def _compute_tile(
    compute: Callable[[View], np.ndarray],
    dtype: np.dtype,
    sums: np.ndarray,
    coarse: np.ndarray,
    *rest: Any,
) -> np.ndarray:
    *fine, y, x = rest
    view = View(Frame(y.window, x.window), sums, coarse, fine[0] if fine else np.empty(0))
    return compute(view)[..., y.core.slice, x.core.slice].astype(dtype)


def _cell_maximum(score: np.ndarray, y: Axis, x: Axis) -> np.ndarray:
    return Frame(y, x).cell_maximum(score)
