"""The files of one store, on a disk or in object storage, behind one small interface."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec

from xcd._errors import InputError
from xcd._files.credentials import scrub, without_credentials

# Ends the name of a file or folder that is still being written.
PARTIAL = ".partial"


def is_local(path: str) -> bool:
    return "://" not in path or path.startswith("file://")


class Folder:
    """A local folder or a prefix in object storage. Keys are relative, with forward slashes.

    It travels to the workers inside tasks. Neither its repr nor its errors show credentials.
    """

    def __init__(
        self, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        text = os.fspath(path)
        if not text:
            raise InputError("the store's path is empty; give one such as changes.zarr")
        self.shown = without_credentials(text)
        self.options = dict(storage_options or {})
        self.is_local = is_local(text)
        if self.is_local:
            # Absolute, because workers have their own working directories.
            self.url = str(Path(text.removeprefix("file://")).expanduser().resolve())
            self.fs, self.root = fsspec.filesystem("file"), self.url
            return
        self.url = text.rstrip("/")
        try:
            self.fs, self.root = fsspec.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"cannot reach {self.shown}: {self._reason(error)}; check the URL and "
                "storage_options, and that its fsspec package (s3fs for s3://) is installed"
            ) from None

    def __repr__(self) -> str:
        return f"Folder({self.shown!r})"

    def beside(self, suffix: str) -> "Folder":
        """The neighbour whose name is this one's plus `suffix`."""
        name, mark, query = (self.url, "", "") if self.is_local else self.url.partition("?")
        return Folder(name + suffix + mark + query, self.options)

    def read(self, key: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        with self.explaining("read"), suppress(FileNotFoundError, NotADirectoryError):
            return self.fs.cat_file(f"{self.root}/{key}")
        return None

    def write(self, key: str, content: bytes) -> None:
        """Write a file so that it is seen whole or not at all."""
        with self.explaining("write"):
            if not self.is_local:
                self.fs.pipe_file(f"{self.root}/{key}", content)
                return
            path = Path(self.root, key)
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
            try:
                partial.write_bytes(content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def write_all(self, files: Mapping[str, bytes]) -> None:
        self._each(lambda key: self.write(key, files[key]), files)

    def is_vacant(self) -> bool:
        """Whether nothing is here, but perhaps a first file that was cut short."""
        with self.explaining("read"), suppress(FileNotFoundError):
            self.fs.invalidate_cache()
            names = [name.rstrip("/") for name in self.fs.ls(self.root, detail=False)]
            cut_short = re.escape(f"{self.root}/zarr.json.") + r"\w+" + re.escape(PARTIAL)
            return not self.fs.isfile(self.root) and all(
                name == self.root or re.fullmatch(cut_short, name) for name in names
            )
        return True

    def sizes(self) -> dict[str, int]:
        """Every file's size in bytes, by key."""
        with self.explaining("list"):
            self.fs.invalidate_cache()
            found = self.fs.find(self.root, detail=True)
        start = len(self.root) + 1
        # Some tools mark a folder in object storage by an empty object that ends in a slash.
        return {name[start:]: info["size"] for name, info in found.items() if name[-1] != "/"}

    def delete(self, keys: Iterable[str]) -> None:
        with self.explaining("delete from"):
            self._each(lambda key: self.fs.rm_file(f"{self.root}/{key}"), keys)

    def copy_to(self, other: "Folder", keys: Iterable[str]) -> None:
        """Copy files within one object store, without downloading them."""
        with other.explaining("write"):
            self._each(lambda k: self.fs.cp_file(f"{self.root}/{k}", f"{other.root}/{k}"), keys)

    def remove(self) -> None:
        """Delete the folder. Its root metadata go last, so that a remnant is still recognised."""
        keys = set(self.sizes())
        self.delete(keys - {"zarr.json"})
        self.delete(keys & {"zarr.json"})
        if self.is_local and Path(self.root).is_dir():
            with self.explaining("delete"):
                shutil.rmtree(self.root)

    @contextmanager
    def explaining(self, action: str) -> Iterator[None]:
        """Turn whatever a file system raises into an OSError that names this folder."""
        try:
            yield
        except Exception as error:
            code = getattr(error, "errno", None)
            if code in (errno.ENOSPC, errno.EDQUOT):
                reason = "the disk is full; free some space and run the same again to resume"
            elif self.is_local:
                reason = getattr(error, "strerror", None) or str(error)
            else:
                reason = f"{self._reason(error)}; check the URL and storage_options"
            failure = OSError(f"cannot {action} {self.shown}: {reason}")
            failure.errno = code
            # The cause is dropped: a storage client's own error may quote a key.
            raise failure from None

    def _reason(self, error: Exception) -> str:
        return scrub(str(error) or type(error).__name__, self.options)

    def _each(self, act: Callable[[str], object], keys: Iterable[str]) -> None:
        # Requests to object storage mostly wait, so many run at once.
        with ThreadPoolExecutor(1 if self.is_local else 16) as pool:
            list(pool.map(act, keys))
