"""Windows of a Zarr array, in which a chunk that was never written is nodata."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numcodecs
import numpy as np

from xcd._files.readers.location import Location

_PLAIN_COMPRESSORS = ("zstd", "blosc", "gzip")


class _Piece(NamedTuple):
    """Where a chunk and a window meet: the chunk's number, and the index into each."""

    chunk: Any
    in_chunk: Any
    in_window: Any


@dataclass(frozen=True)
class ZarrPixels:
    location: Location
    array: Any
    token: str
    blank_missing: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        axes = zip(self.shape, self.chunks, index, strict=True)
        by_axis = [list(_along_axis(np.arange(length)[part], unit)) for length, unit, part in axes]
        pieces = [_Piece(*zip(*parts, strict=True)) for parts in product(*by_axis)]
        with self.location.reading():
            if self.location.is_local and (layout := _plain_layout(self.array)):
                block, missing = self._read_files(pieces, *layout)
            else:
                block, missing = self._read_through_zarr(pieces, index)
        if missing and self.blank_missing:
            block = block.astype(np.result_type(block.dtype, "float32"))
            for piece in missing:
                block[piece.in_window] = np.nan
        return block

    def _read_files(
        self, pieces: list[_Piece], dtype: np.dtype, compressor: Any
    ) -> tuple[np.ndarray, list[_Piece]]:
        """Zarr's own path costs a copy of every chunk, and more than a small one's decoding."""
        block = np.empty([part.stop for part in pieces[-1].in_window], dtype)
        missing = []
        for piece in pieces:
            try:
                content = Path(self._path(piece)).read_bytes()
            except FileNotFoundError:
                block[piece.in_window] = self.array.fill_value or 0
                missing.append(piece)
                continue
            values = np.frombuffer(compressor.decode(content) if compressor else content, dtype)
            values = values.reshape(self.chunks)[piece.in_chunk]
            if len(pieces) == 1:
                return values, []
            block[piece.in_window] = values
        return block, missing

    def _read_through_zarr(
        self, pieces: list[_Piece], index: tuple[Any, ...]
    ) -> tuple[np.ndarray, list[_Piece]]:
        block = self.array.oindex[index] if list in map(type, index) else self.array[index]
        fill = self.array.fill_value or 0

        def is_missing(piece: _Piece) -> bool:
            values = block[piece.in_window]
            if values.flat[0] != fill or (values != fill).any():
                return False
            # Within a shard, a chunk of fill values is as good as missing.
            return bool(self.array.shards) or not self.location.fs.isfile(self._path(piece))

        return block, list(filter(is_missing, pieces)) if self.blank_missing else []

    def _path(self, piece: _Piece) -> str:
        key = self.array.metadata.encode_chunk_key(piece.chunk)
        return "/".join(filter(None, (self.location.path.rstrip("/"), self.array.path, key)))


def _along_axis(positions: np.ndarray, unit: int) -> Iterator[_Piece]:
    chunks, places = np.divmod(positions, unit)
    starts = np.flatnonzero(np.diff(chunks, prepend=-1)).tolist()
    for start, stop in pairwise([*starts, len(positions)]):
        run = places[start:stop]
        in_chunk = slice(run[0], run[-1] + 1) if (np.diff(run) == 1).all() else run
        yield _Piece(int(chunks[start]), in_chunk, slice(start, stop))


def _plain_layout(array: Any) -> tuple[np.dtype, Any] | None:
    """The stored type and the compressor, if a chunk is just a file of values in C order."""
    metadata = array.metadata
    if metadata.zarr_format == 2:
        is_plain = metadata.order == "C" and not metadata.filters
        return (array.dtype, metadata.compressor) if is_plain else None
    serializer, *compressors = (codec.to_dict() for codec in metadata.codecs)
    names = [codec["name"] for codec in compressors]
    if serializer["name"] != "bytes" or len(names) > 1 or set(names) - set(_PLAIN_COMPRESSORS):
        return None
    is_big = serializer.get("configuration", {}).get("endian") == "big"
    compressor = numcodecs.get_codec({"id": names[0]}) if names else None
    return array.dtype.newbyteorder(">" if is_big else "<"), compressor
