"""Uncompressed pixels at a known place in a file, as ENVI and NumPy keep them."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from xcd._files.readers.location import Location


@dataclass(frozen=True)
class FlatPixels:
    """An array in C order that starts `offset` bytes into a file."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    token: str

    def __post_init__(self) -> None:
        self.location.check_length(self.offset + prod(self.shape) * self.dtype.itemsize)

    @property
    def chunks(self) -> tuple[int, ...]:
        # A request to object storage is only worth making for whole lines.
        whole = () if self.location.is_local else self.shape[2:]
        return (1,) * (len(self.shape) - len(whole)) + whole

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        with self.location.reading():
            if self.location.is_local:
                mapped = np.memmap(self.location.path, self.dtype, "r", self.offset, self.shape)
                return np.asarray(mapped)[index]
            return self._fetch(index)

    def _fetch(self, index: tuple[Any, ...]) -> np.ndarray:
        """One range of bytes for each position along the first axis."""
        outer, inner = (np.arange(n)[i] for n, i in zip(self.shape[:2], index, strict=False))
        line = prod(self.shape[2:]) * self.dtype.itemsize
        starts = self.offset + (outer * self.shape[1] + inner.min()) * line
        stops = starts + (np.ptp(inner) + 1) * line
        paths = [self.location.path] * len(outer)
        pieces = self.location.fs.cat_ranges(
            paths, starts.tolist(), stops.tolist(), on_error="raise"
        )
        block = np.frombuffer(b"".join(pieces), self.dtype).reshape(len(outer), -1, *self.shape[2:])
        return block[:, inner - inner.min()][:, :, *index[2:]]
