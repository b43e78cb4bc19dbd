"""Compute a lazy result into a Zarr store, resuming an earlier attempt if there is one."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import dask
import dask.threaded
import xarray as xr

from xcd._errors import InputError
from xcd._files.store import FINGERPRINT, FINISHED, ROOT_METADATA, STATUS, UNFINISHED, marked
from xcd._files.store_folder import PARTIAL, Folder
from xcd._files.store_layout import Result, groups_of, plan_layout
from xcd._files.store_target import check_target, replace, working_folder
from xcd._files.store_tiles import Written, write_tiles


def save(
    result: Result,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a result and write it to a Zarr store, tile by tile.

    All maps are computed in one pass, on the active Dask scheduler, and workers write their own
    tiles. If the run is interrupted, the same call resumes it.

    Parameters
    ----------
    result : xarray.DataTree, Dataset or DataArray
        What `detect`, `compare` or `fuse` returned, or any part of it.
    path : str or path-like
        A folder, or a URL such as ``s3://bucket/changes.zarr``. Every worker must reach it.
    overwrite : bool
        Replace an xcd store at `path`, once the new one is complete. Anything else at `path` is
        never replaced, nor is one of the result's inputs.
    storage_options : dict, optional
        Passed to fsspec if `path` is a URL. They are not stored.

    Raises
    ------
    InputError
        If `path` is taken, or holds an unfinished run with other inputs or parameters.
    OSError
        If the store cannot be written. Finished tiles are kept for the next attempt.

    Examples
    --------
    >>> import tempfile, numpy as np, xarray as xr, xcd
    >>> result = xr.Dataset({"change": (("y", "x"), np.uint8([[0, 1, 255]]))})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xcd.save(result, f"{folder}/changes.zarr")
    ...     xr.open_zarr(f"{folder}/changes.zarr")["change"].values.tolist()
    [[0.0, 1.0, nan]]
    """
    target = Folder(path, storage_options)
    if target.shown.lower().endswith((".tif", ".tiff", ".gpkg", ".geojson", ".nc", ".html")):
        raise InputError(
            f"save writes Zarr stores, not {target.shown}; end the name with .zarr, or use export"
        )
    write_store(result, target, overwrite)


def write_store(result: Result, target: Folder, overwrite: bool) -> Written:
    """`save`, which also tells what it wrote."""
    groups = groups_of(result)
    check_target(target, overwrite, _inputs(result, groups))
    # Pixels that are already here are written from here, not shipped to a cluster and back.
    is_lazy = any(dask.is_dask_collection(dataset) for dataset in groups.values())
    with nullcontext() if is_lazy else dask.config.set(scheduler=dask.threaded.get):
        layout = plan_layout(groups)
        fingerprint = layout.fingerprint()
        folder = working_folder(target, fingerprint, overwrite)

        files = dict(layout.files)
        root = marked(files.pop(ROOT_METADATA), **{FINGERPRINT: fingerprint})
        # A power cut can leave a file empty.
        present = {key for key, size in folder.sizes().items() if size}
        folder.write(ROOT_METADATA, marked(root, **{STATUS: UNFINISHED}))
        folder.write_all(files)
        written = write_tiles(layout.arrays, folder, present)

    folder.delete(key for key in folder.sizes() if key.endswith(PARTIAL))
    folder.write(ROOT_METADATA, marked(root, **{STATUS: FINISHED}))
    if folder is not target:
        replace(target, folder)
    return written


def _inputs(result: Result, groups: dict[str, xr.Dataset]) -> Iterator[str]:
    """The paths that a result says it was computed from."""
    variables = [variable for group in groups.values() for variable in group.data_vars.values()]
    for holder in (result, *variables):
        yield from paths_in(holder.encoding.get("source"))
        for name in ("inputs", "source"):
            yield from paths_in(holder.attrs.get(name))


def paths_in(record: object) -> Iterator[str]:
    """The paths in an `inputs` or `source` attribute, whether parsed or still JSON text."""
    if isinstance(record, dict):
        record = [record.get(key) for key in ("hr", "lr", "a", "b", "source", "mask")]
    if isinstance(record, list):
        for item in record:
            yield from paths_in(item)
    elif isinstance(record, str) and record:
        try:
            yield from paths_in(json.loads(record))
        except ValueError:
            yield record
