"""Blocks that lie anywhere on a grid, overlapping or not, and their regrouping into windows.

This is xcd's halo exchange. Unlike `map_overlap` it costs one task a tile, and the windows of two
different grids stay paired because both are stated outright.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xcd._grid.frame import Span
from xcd._grid.tiling import spans
from xcd._kernels.blas import single_threaded

Spans = Sequence[Span]


class Patches(NamedTuple):
    """Block (..., i, j) of `array` covers `rows[i]` by `columns[j]`."""

    array: da.Array
    rows: Spans
    columns: Spans

    @classmethod
    def of(cls, array: da.Array) -> "Patches":
        return cls(array, spans(array.chunks[-2]), spans(array.chunks[-1]))

    def regroup(
        self, rows: Spans, columns: Spans, *, combine: np.ufunc = np.add, empty: float = 0
    ) -> da.Array:
        """An array with one block for each window. Where patches overlap, they `combine`."""
        array = self.array
        name = f"gather-{tokenize(array, rows, columns, combine.__name__)}"
        down, across = _overlaps(self.rows, rows), _overlaps(self.columns, columns)
        tasks = {}
        for outer in np.ndindex(array.numblocks[:-2]):
            depth = tuple(sizes[i] for sizes, i in zip(array.chunks, outer, strict=False))
            for (i, ys), (j, xs) in product(enumerate(down), enumerate(across)):
                key, shape = (name, *outer, i, j), (*depth, rows[i].size, columns[j].size)
                blocks = [TaskRef((array.name, *outer, y[0], x[0])) for y, x in product(ys, xs)]
                plan = _Plan(shape, array.dtype, ys, xs, combine, empty)
                tasks[key] = Task(key, plan, *blocks)
        return derived(array, name, tasks, (*array.chunks[:-2], *sizes(rows, columns)))


def derived(source: Any, name: str, tasks: Any, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """The array, of the source's type, whose blocks are the `tasks` called `name`."""
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[source])
    return da.Array(graph, name, chunks, meta=source._meta)


def sizes(*axes: Spans) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(span.size for span in axis) for axis in axes)


_Overlap = tuple[int, slice, slice]  # a patch, the part taken from it, its place in the window


def _overlaps(patches: Spans, windows: Spans) -> list[list[_Overlap]]:
    starts, stops = np.array(patches).T
    found = []
    for window in windows:
        touching = np.flatnonzero((starts < window.stop) & (stops > window.start)).tolist()
        shared = [(index, patches[index].within(*window)) for index in touching]
        found.append(
            [
                (index, span.moved(-patches[index].start).slice, span.moved(-window.start).slice)
                for index, span in shared
            ]
        )
    return found


class _Plan:
    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        rows: list[_Overlap],
        columns: list[_Overlap],
        combine: np.ufunc,
        empty: float,
    ) -> None:
        self._blank = shape, empty, dtype
        self._rows, self._columns, self._combine = rows, columns, combine

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        window = np.full(*self._blank)
        places = product(self._rows, self._columns)
        for block, ((_, y, rows), (_, x, columns)) in zip(blocks, places, strict=True):
            target = window[..., rows, columns]
            self._combine(target, block[..., y, x], out=target)
        return window


def map_tiles(
    label: str,
    function: Callable[..., np.ndarray],
    *arrays: da.Array,
    chunks: tuple[tuple[int, ...], ...],
    dtype: Any,
    places: tuple[Sequence[Any], Sequence[Any]] | None = None,
) -> da.Array:
    """`map_blocks` over arrays whose blocks pair up by place, though their sizes differ.

    `function` gets the blocks, then the entries of `places` for the tile's row and column.
    """
    name = f"{label}-{tokenize(function, arrays, chunks, places, ensure_deterministic=True)}"
    return da.map_blocks(
        partial(_run, function, places),
        *arrays,
        name=name,
        chunks=chunks,
        drop_axis=[0] if len(chunks) < max(array.ndim for array in arrays) else [],
        meta=np.empty((0,) * len(chunks), dtype),
    )


def _run(
    function: Callable[..., np.ndarray],
    places: tuple[Sequence[Any], Sequence[Any]] | None,
    *blocks: np.ndarray,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    place = (places[0][block_id[-2]], places[1][block_id[-1]]) if places else ()
    with single_threaded():
        return function(*blocks, *place)
