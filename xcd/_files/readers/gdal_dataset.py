"""Open a file with GDAL, safely from any number of threads."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from types import SimpleNamespace
from typing import IO, Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioDeprecationWarning
from rasterio.io import FilePath

from xcd._files.readers.location import Location

_FILTERS = threading.Lock()  # Warning filters are shared among threads.


@contextmanager
def opened(location: Location, is_placed: bool) -> Iterator[Any]:
    """A dataset of the caller's own, so reads share no lock and leave GDAL's cache empty."""
    with location.reading(), ExitStack() as stack:
        stack.enter_context(rasterio.Env())
        path = location.path if location.is_local else stack.enter_context(_virtual_path(location))
        with nullcontext() if is_placed else without_warnings():
            dataset = stack.enter_context(rasterio.open(path))
        yield dataset


@contextmanager
def without_warnings() -> Iterator[None]:
    """rasterio warns of a file with no georeferencing, which is an ordinary input here."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.simplefilter("ignore", RasterioDeprecationWarning)
        yield


@contextmanager
def _virtual_path(location: Location) -> Iterator[str]:
    """A path by which GDAL reads through fsspec.

    `FilePath` is deprecated in favour of `opener=`, which crashes when threads use it at once.
    """
    with location.open() as file, rasterio.Env(GDAL_NUM_THREADS="1"):
        errors: list[Exception] = []
        # For each handle that GDAL wants, rasterio calls `.fs.open(.path, .mode)` on this.
        fs = SimpleNamespace(open=lambda *_: _Cursor(file, errors))
        template = SimpleNamespace(fs=fs, path="", mode="rb", read=file.read)
        with without_warnings():
            virtual = FilePath(template, filename=location.filename)
        try:
            with virtual:
                yield virtual.name
        finally:
            if errors:
                raise errors[0]


@dataclass(eq=False)
class _Cursor:
    """A position in a shared file. It keeps the errors of its reads, which GDAL would lose."""

    file: IO[bytes]
    errors: list[Exception]
    position: int = 0

    def read(self, count: int = -1) -> bytes:
        try:
            self.file.seek(self.position)
            content = self.file.read(count)
        except Exception as error:
            self.errors.append(error)
            return b""
        self.position += len(content)
        return content

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.file.seek(self.position)
        self.position = self.file.seek(offset, whence)
        return self.position

    def tell(self) -> int:
        return self.position

    def close(self) -> None:
        """The file is closed by whoever opened it."""
