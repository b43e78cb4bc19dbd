"""Compute a store's missing tiles, each written by the task's own worker."""

import itertools
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dask import threaded
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numcodecs import Blosc

from xcd._errors import InputError
from xcd._files.store import MASK, MASK_NODATA, ROOT_METADATA
from xcd._files.store_folder import Folder
from xcd._files.store_layout import BLOSC, StoredArray
from xcd._tiles.inlining import inlined
from xcd._tiles.spill import SpillingCache

Index = tuple[int, ...]


@dataclass(frozen=True)
class Written:
    """What a run did. `masks` counts "pixels", "changed" and "nodata" by each mask's path."""

    tiles: int
    resumed: int
    masks: dict[str, Counter[str]]


class _ChunkFiles:
    """The chunk files of one array.

    They are encoded here because assigning to a `zarr.Array` costs four times as much, and is
    not atomic on every file system.
    """

    def __init__(self, array: StoredArray, folder: Folder) -> None:
        # Not the array itself: this object travels in every task, and the graph must not.
        self.folder, self.path, self.fill_value = folder, array.path, array.fill_value
        self.shape, self.dtype = array.data.shape, array.data.dtype
        self.block_shape = tuple(int(size) for size in array.data.chunksize)
        self.chunk_shape = array.chunk_shape
        self.is_mask = array.path.split("/")[-1] == MASK and self.dtype == "uint8"

    def pieces(self, block: Index) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """The key of each chunk in a block, and the part of the block that it holds."""
        axes = [
            [
                (str((i * span + start) // size), slice(start, min(start + size, total - i * span)))
                for start in range(0, min(span, total - i * span), size)
            ]
            for i, span, size, total in zip(
                block, self.block_shape, self.chunk_shape, self.shape, strict=True
            )
        ]
        for piece in itertools.product(*axes):
            numbers, window = zip(*piece, strict=True)
            yield "/".join((self.path, "c", *numbers)), window


def write_tiles(arrays: list[StoredArray], folder: Folder, present: Collection[str]) -> Written:
    """Write every tile that has a chunk not among the keys `present`, in one pass."""
    layers: dict[str, Any] = {}
    dependencies: dict[str, Any] = {}
    paths: dict[Any, str] = {}
    expected, resumed = set(), 0
    for array in arrays:
        data, files = array.data, _ChunkFiles(array, folder)
        # Never the same name twice: a scheduler that still held the old tasks would skip these.
        name = f"save-{array.path.replace('/', '-')}-{uuid.uuid4().hex}"
        tasks = {}
        for block in np.ndindex(data.numblocks):
            key, chunk_keys = (name, *block), [key for key, _ in files.pieces(block)]
            expected.update(chunk_keys)
            if not all(chunk_key in present for chunk_key in chunk_keys):
                tile = TaskRef((data.name, *block))
                tasks[key] = Task(key, _write_tile, tile, files, block)
                continue
            resumed += 1
            if files.is_mask:
                tasks[key] = Task(key, _count_stored_tile, files, block)
        layers |= {**data.dask.layers, name: tasks}
        dependencies |= {**data.dask.dependencies, name: {data.name}}
        paths |= dict.fromkeys(tasks, array.path)

    masks: dict[str, Counter[str]] = {}
    if paths:
        # Culled but not optimised: fusion would copy a task that tiles share into each of them.
        graph = HighLevelGraph(layers, dependencies).cull(set(paths))
        compute = get_scheduler(collections=[array.data for array in arrays])
        if compute is threaded.get:
            with closing(SpillingCache()) as cache:
                results = threaded.get(graph, list(paths), cache=cache)
        else:
            results = compute(inlined(graph, paths.keys()), list(paths))
        for path, counts in zip(paths.values(), results, strict=True):
            if counts:
                masks.setdefault(path, Counter()).update(counts)
    if not expected <= folder.sizes().keys():
        raise _not_shared(folder)
    return Written(sum(array.data.npartitions for array in arrays), resumed, masks)


def _write_tile(tile: np.ndarray, files: _ChunkFiles, block: Index) -> dict[str, int] | None:
    if files.folder.is_local and not Path(files.folder.root, ROOT_METADATA).exists():
        raise _not_shared(files.folder)
    tile = np.asarray(np.ma.filled(tile, files.fill_value), files.dtype)
    codec = Blosc(**BLOSC, shuffle=Blosc.SHUFFLE)
    # A chunk of nothing but nodata is written too: that its file exists is what marks it done.
    for key, window in files.pieces(block):
        chunk = tile[window]
        if chunk.shape != files.chunk_shape:
            chunk = np.full(files.chunk_shape, files.fill_value, files.dtype)
            chunk[_at_origin(window)] = tile[window]
        files.folder.write(key, codec.encode(np.ascontiguousarray(chunk)))
    return _count(tile) if files.is_mask else None


def _count_stored_tile(files: _ChunkFiles, block: Index) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for key, window in files.pieces(block):
        content = files.folder.read(key)
        if content is None:
            raise _not_shared(files.folder)
        try:
            chunk = np.frombuffer(Blosc().decode(content), "uint8").reshape(files.chunk_shape)
        except (RuntimeError, ValueError):
            raise InputError(
                f"{files.folder.shown}/{key} is damaged; delete it and run the same again"
            ) from None
        counts.update(_count(chunk[_at_origin(window)]))
    return counts


def _at_origin(window: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(part.stop - part.start) for part in window)


def _count(mask: np.ndarray) -> dict[str, int]:
    return {
        "pixels": mask.size,
        "changed": int(np.count_nonzero(mask == 1)),
        "nodata": int(np.count_nonzero(mask == MASK_NODATA)),
    }


def _not_shared(folder: Folder) -> InputError:
    return InputError(
        f"{folder.shown} was removed during the run, or the workers do not share it; "
        "write to a shared file system or to object storage"
    )
