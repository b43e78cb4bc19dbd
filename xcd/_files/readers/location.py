"""A file or folder, on disk or on object storage, and how to speak of it without its secrets."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import fsspec
from dask.base import tokenize
from fsspec.implementations.local import LocalFileSystem

from xcd._errors import InputError
from xcd._files.credentials import scrub, without_credentials
from xcd._sensors.spreadsheet import decode

_VERSION_KEYS = (
    "size",
    "mtime",
    "LastModified",
    "ETag",
    "etag",
    "updated",
    "last_modified",
    "created",
)
_REMOTE_BLOCK = 2**20


def address(source: Any) -> str:
    """What finds a path or URL again from any working directory, without its secrets."""
    text = os.fsdecode(source)
    return (
        without_credentials(text)
        if "://" in text
        else Path(text).expanduser().absolute().as_posix()
    )


@dataclass(frozen=True)
class Location:
    """`path` is the file system's own spelling, and `name` the one fit for messages."""

    fs: Any = field(repr=False)
    path: str = field(repr=False)
    name: str

    @classmethod
    def of(cls, source: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        text = os.fsdecode(source)
        if not text:
            raise InputError("the path of an input is empty; name a file")
        name = " ".join(without_credentials(text).splitlines())
        if "://" not in text:
            return cls(LocalFileSystem(), address(text), name)
        try:
            fs, path = fsspec.core.url_to_fs(text, **(storage_options or {}))
        except (ImportError, ValueError, TypeError) as error:
            reason = _reason(error, text, storage_options)
            raise InputError(f"{name} cannot be reached: {reason}") from None
        return cls(fs, path, name)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def filename(self) -> str:
        return (self.path if self.is_local else self.name).rstrip("/").rpartition("/")[2]

    def at(self, path: str) -> "Location":
        """Another path on the same file system."""
        name = path if self.is_local else without_credentials(self.fs.unstrip_protocol(path))
        return replace(self, path=path, name=name)

    def beside(self, filename: str) -> "Location":
        folder, name = self.path.rpartition("/")[0], self.name.removesuffix(self.filename)
        return replace(self, path=f"{folder}/{filename}", name=name + filename)

    def is_file(self) -> bool:
        return self.fs.isfile(self.path)

    def size(self) -> int:
        return self.fs.size(self.path)

    def open(self) -> IO[bytes]:
        # s3fs would otherwise fetch 50 MB for the first byte of a header.
        options = {} if self.is_local else {"block_size": _REMOTE_BLOCK}
        return self.fs.open(self.path, "rb", **options)

    def head(self, count: int) -> bytes:
        with self.open() as file:
            return file.read(count)

    def text(self, limit: int) -> str:
        """A small text file, in any of the encodings that editors write."""
        content = self.head(limit + 1)
        if len(content) > limit:
            raise InputError(
                f"{self.name} is larger than the {limit // 2**20} MB limit for such a file"
            )
        return decode(content, self.name)

    def missing(self) -> InputError:
        if self.is_local:
            return InputError(f"{self.name} does not exist; check the path")
        return InputError(
            f"{self.name} does not exist or is out of reach; check the URL and storage_options="
        )

    def check_length(self, expected: int) -> None:
        if self.size() < expected:
            raise InputError(
                f"{self.name} is truncated: it has {self.size()} bytes and its header "
                f"describes {expected}; copy or download it again"
            )

    def version(self) -> str:
        """A token that changes when the file does, or any file in the folder."""
        if self.is_local:
            return tokenize(self.path, repr(sorted(_local_versions(self.path))))
        info = self.fs.info(self.path)
        files = {"": info} if info["type"] == "file" else self.fs.find(self.path, detail=True)
        versions = [(k, [str(v.get(key)) for key in _VERSION_KEYS]) for k, v in files.items()]
        return tokenize(self.name, repr(sorted(versions)))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever a library raises over a bad file into one line that names it."""
        try:
            yield
        except (InputError, Warning, MemoryError):
            raise
        except FileNotFoundError:
            raise self.missing() from None
        except Exception as error:
            cause = error.__cause__ or error  # rasterio keeps GDAL's reason there.
            reason = _reason(cause, self.path, self.fs.storage_options)
            denied = isinstance(error, PermissionError)
            access = "its permissions" if self.is_local else "storage_options="
            fix = f"check {access}" if denied else "check that it is whole and undamaged"
            raise InputError(f"{self.name} cannot be read ({reason}); {fix}") from None


def _local_versions(path: str) -> Iterator[tuple[str, int, int]]:
    if not Path(path).is_dir():
        status = Path(path).stat()
        yield path, status.st_size, status.st_mtime_ns
        return
    for entry in os.scandir(path):
        if entry.is_dir():
            yield from _local_versions(entry.path)
        elif entry.is_file():
            yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns


def _reason(error: BaseException, url: str, storage_options: Any) -> str:
    """One short line. GDAL quotes a file's name with its signature, and without its scheme."""
    text = str(error) or type(error).__name__
    if "://" in url and (query := url.partition("?")[2]):
        text = text.replace(f"?{query}", "")
    return " ".join(scrub(text, storage_options).split())[:200]
