"""A file or folder, on disk or on object storage, and how to speak of it without its secrets."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from dask.base import tokenize
from fsspec.implementations.local import LocalFileSystem

from xcd._errors import InputError

_PASSWORD = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*")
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
_SHORTEST_SECRET = 4


def without_secrets(text: str) -> str:
    """Text with the passwords and signatures of its URLs removed.

    >>> without_secrets("https://me:secret@example.org/a.tif?signature=abc")
    'https://example.org/a.tif'
    """
    return _QUERY.sub(r"\1", _PASSWORD.sub("", text))


def address(source: Any) -> str:
    """What finds a path or URL again from any working directory, without its secrets."""
    text = os.fsdecode(source)
    return without_secrets(text) if "://" in text else Path(text).expanduser().absolute().as_posix()


@dataclass(frozen=True)
class Location:
    """`path` is the file system's own spelling, and `name` the one fit for messages."""

    fs: Any = field(repr=False)
    path: str = field(repr=False)
    name: str

    @classmethod
    def of(cls, source: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        text = os.fsdecode(source)
        name = " ".join(without_secrets(text).splitlines())
        if "://" not in text:
            return cls(LocalFileSystem(), address(text), name)
        try:
            fs, path = fsspec.core.url_to_fs(text, **(storage_options or {}))
        except (ImportError, ValueError, TypeError) as error:
            reason = _scrub(str(error), [text, storage_options])
            raise InputError(f"{name} cannot be reached: {reason}") from None
        return cls(fs, path, name)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def filename(self) -> str:
        return without_secrets(self.path).rstrip("/").rpartition("/")[2]

    def at(self, path: str) -> "Location":
        """Another path on the same file system."""
        name = path if self.is_local else without_secrets(self.fs.unstrip_protocol(path))
        return replace(self, path=path, name=name)

    def beside(self, filename: str) -> "Location":
        folder, name = self.path.rpartition("/")[0], self.name.removesuffix(self.filename)
        return replace(self, path=f"{folder}/{filename}", name=name + filename)

    def is_file(self) -> bool:
        return self.fs.isfile(self.path)

    def size(self) -> int:
        return self.fs.size(self.path)

    def open(self, path: str | None = None, mode: str = "rb") -> IO[bytes]:
        # s3fs would otherwise fetch 50 MB for the first byte of a header.
        options = {} if self.is_local else {"block_size": _REMOTE_BLOCK}
        return self.fs.open(path or self.path, mode, **options)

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
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            return content.decode("utf-16", errors="replace")
        if content[1:2] == b"\0" or content[:1] == b"\0":
            return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
        try:
            return content.decode("utf-8-sig")
        except UnicodeDecodeError:
            return content.decode("cp1252", errors="replace")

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
        except Exception as error:
            cause = error.__cause__ or error  # rasterio keeps GDAL's reason there.
            reason = _scrub(
                str(cause) or type(cause).__name__, [self.path, self.fs.storage_options]
            )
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
        else:
            yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns


def _scrub(message: str, given: list[Any]) -> str:
    """One short line, without the URL's secrets or any text from the storage options."""
    url, options = given
    secrets = [*_texts(options), *re.findall(r"[?&][^=&]*=([^&]*)", url), *_PASSWORD.findall(url)]
    message = without_secrets(message)
    for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "***")
    return " ".join(message.split())[:200]


def _texts(options: Any) -> Iterator[str]:
    if isinstance(options, str):
        yield options
    elif isinstance(options, Mapping | list | tuple):
        for value in options.values() if isinstance(options, Mapping) else options:
            yield from _texts(value)
