"""Plan a store from a result's metadata: its small files, and the arrays written tile by tile."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from xcd._errors import InputError
from xcd._files.store import FINGERPRINT, FORMAT, MASK, MASK_NODATA, STATUS
from xcd._version import RESULT_FORMAT, __version__

Result = xr.DataTree | xr.Dataset | xr.DataArray

# Larger Dask blocks are stored in pieces, so that a reader can fetch a small window cheaply.
LARGEST_CHUNK_BYTES = 32 * 2**20
IN_MEMORY_TILE = 1024

# On float32 scores this is both smaller and four times as quick as Zarr's default, Zstandard.
BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5}


@dataclass(frozen=True)
class StoredArray:
    """A lazy array whose every block is a whole number of stored chunks."""

    path: str
    data: da.Array
    chunk_shape: tuple[int, ...]
    fill_value: Any


@dataclass(frozen=True)
class Layout:
    """All that will be in a store. `files` are its metadata and coordinates, by key."""

    files: dict[str, bytes]
    arrays: list[StoredArray]

    def fingerprint(self) -> str:
        """Equal for equal results: a Dask name stands for all that its array is computed from."""
        digest = hashlib.sha256()
        for key in sorted(self.files):
            digest.update(key.encode() + self.files[key])
        for array in self.arrays:
            digest.update(f"{array.path} {array.data.name}".encode())
        return digest.hexdigest()


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """A result's datasets by their path in the store, parents first. The root's path is ""."""
    if isinstance(result, xr.DataArray):
        # xarray names an unnamed array after the Dask array inside it.
        is_named = result.name not in (None, result.chunks and result.data.name)
        return {"": result.to_dataset(name=result.name if is_named else "image")}
    if isinstance(result, xr.Dataset):
        return {"": result}
    if isinstance(result, xr.DataTree):
        return {
            "" if node is result else path: node.to_dataset(inherit=node is result)
            for path, node in result.subtree_with_keys
        }
    raise InputError(
        f"result is a {type(result).__name__}; save takes an xarray DataTree, Dataset or DataArray"
    )


def plan_layout(groups: dict[str, xr.Dataset]) -> Layout:
    """Let xarray write all but the pixels, in memory. Nothing large is computed."""
    buffers: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(buffers)
    arrays = []
    with warnings.catch_warnings():
        # Consolidated metadata and text labels, which xarray relies on, are extensions of Zarr 3.
        warnings.filterwarnings("ignore", "(?s).*(Zarr format 3|Zarr V3) specification")
        for path, dataset in groups.items():
            hollow, tiled = _hollow_out(dataset, path)
            arrays += tiled
            if not path:
                kept = {k: v for k, v in hollow.attrs.items() if k not in (STATUS, FINGERPRINT)}
                hollow.attrs = {"xcd_version": __version__} | kept | {FORMAT: RESULT_FORMAT}
            try:
                hollow.to_zarr(
                    store, group=path, mode="a", compute=False, consolidated=False, zarr_format=3
                )
            except TypeError as error:
                raise InputError(f"result cannot be stored as Zarr: {error}") from error
        zarr.consolidate_metadata(store)
    return Layout({key: buffer.to_bytes() for key, buffer in buffers.items()}, arrays)


def _hollow_out(dataset: xr.Dataset, group: str) -> tuple[xr.Dataset, list[StoredArray]]:
    """The dataset with placeholders for its pixels, and the arrays that they stand for."""
    variables, arrays = {}, []
    for name, original in dataset.variables.items():
        variable = _without_encoding(name, original)
        if "GeoTransform" in variable.attrs and _is_stale(variable.attrs["GeoTransform"], dataset):
            del variable.attrs["GeoTransform"]
        is_large = variable.ndim > 1 or (variable.chunks and name in dataset.data_vars)
        if is_large and variable.size and variable.dtype.kind in "fiub":
            array, variable = _split(f"{group}/{name}".lstrip("/"), variable)
            arrays.append(array)
        variables[name] = variable if variable.encoding else variable.compute()
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, dict(dataset.attrs)), arrays


def _without_encoding(name: object, original: xr.Variable) -> xr.Variable:
    """An input's chunks, codecs and packing must not reach the output; its CRS must."""
    variable = original.to_base_variable().drop_encoding()
    variable.attrs = dict(original.attrs)
    if "grid_mapping" in original.encoding:
        variable.attrs["grid_mapping"] = original.encoding["grid_mapping"]
    if name == MASK and variable.dtype.kind == "f" and original.encoding.get("dtype") == "uint8":
        # xarray decodes a stored mask to floats with NaN.
        variable = variable.fillna(MASK_NODATA).astype("uint8")
    if name == MASK and variable.dtype == "uint8":
        variable.attrs["_FillValue"] = MASK_NODATA
    return variable


def _is_stale(transform: str, dataset: xr.Dataset) -> bool:
    """Whether GDAL's six numbers disagree with the coordinates, as they do after a slice."""
    x0, dx, _, y0, _, dy = map(float, transform.split())
    for name, origin, step in (("x", x0, dx), ("y", y0, dy)):
        if name in dataset.indexes:
            centres = origin + step * (np.arange(dataset.sizes[name]) + 0.5)
            if not np.allclose(dataset[name], centres, rtol=0, atol=1e-3 * abs(step)):
                return True
    return False


def _split(path: str, variable: xr.Variable) -> tuple[StoredArray, xr.Variable]:
    """A variable's pixels, and a placeholder that says how they are stored."""
    if variable.chunks is None:
        variable = variable.chunk(dict.fromkeys(variable.dims[-2:], IN_MEMORY_TILE))
    data = variable.data.astype(variable.dtype.newbyteorder("<"))
    data = data.rechunk(data.chunksize)
    attrs = dict(variable.attrs)
    encoding = {"_FillValue": attrs.pop("_FillValue")} if "_FillValue" in attrs else {}
    kind = data.dtype.kind
    nodata = np.iinfo(data.dtype).max if kind in "iu" else {"f": np.nan, "b": False}[kind]
    array = StoredArray(path, data, _chunk_shape(data), encoding.get("_FillValue", nodata))
    encoding |= {
        "chunks": array.chunk_shape,
        "fill_value": array.fill_value,
        "compressors": [BloscCodec(**BLOSC, shuffle="shuffle")],
    }
    placeholder = da.empty(data.shape, dtype=data.dtype, chunks=-1)
    return array, xr.Variable(variable.dims, placeholder, attrs, encoding)


def _chunk_shape(data: da.Array) -> tuple[int, ...]:
    """The block's shape, its longest sides cut into equal parts until it is small enough."""
    shape = [int(size) for size in data.chunksize]
    while math.prod(shape) * data.dtype.itemsize > LARGEST_CHUNK_BYTES:
        cuts = [
            (size, -parts, axis)
            for axis, size in enumerate(shape)
            for parts in (2, 3, 5, 7)
            if size > 1 and (size % parts == 0 or data.numblocks[axis] == 1)
        ]
        if not cuts:
            break
        size, fewest_parts, axis = max(cuts)
        shape[axis] = math.ceil(size / -fewest_parts)
    return tuple(shape)
