"""Write a single file so that it is seen whole or not at all."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from xcd._errors import InputError
from xcd._files.credentials import without_credentials
from xcd._files.store_target import OVERWRITE, check_writable

# Where GDAL keeps statistics, overviews and a CRS that the file's own format cannot hold. Left
# from an earlier file, they would be taken for the new one's.
_SIDECARS = (".aux.xml", ".ovr")


def output_path(
    path: str | os.PathLike[str],
    overwrite: bool,
    inputs: Iterable[str] = (),
    suffixes: Collection[str] = (),
) -> Path:
    """The path, once it is known that a file may be written there."""
    shown = without_credentials(os.fspath(path))
    if "://" in shown:
        raise InputError(f"{shown} is a URL, where only a .zarr store can go; give a local path")
    file = Path(path).expanduser().absolute()
    if suffixes and file.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {shown}: end its name with {' or '.join(suffixes)}")
    if file.is_dir():
        raise InputError(f"{shown} is a folder; give the name of a file")
    if file.exists() and any(_reads(source, file) for source in inputs):
        raise InputError(f"the output {shown} is among the inputs; choose another")
    if file.exists() and not overwrite:
        raise InputError(f"{shown} already exists; {OVERWRITE}")
    if Path(f"{file}-wal").exists():  # SQLite would replay this log into the new file.
        raise InputError(f"{shown} is open in another program; close it, or choose another output")
    check_writable(file, shown)
    return file


def _reads(source: str, file: Path) -> bool:
    """Whether an existing file is the source, lies in its folder or matches its glob."""
    path, file = Path(source).expanduser().resolve(), file.resolve()
    return file.is_relative_to(path) or file.match(str(path))


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a file's place in a scratch folder, and move the file to `path` if all goes well."""
    target = path.resolve()  # A link is written through.
    target.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".xcd-", dir=target.parent) as scratch:
        draft = Path(scratch, f"draft{path.suffix.lower()}")
        try:
            yield draft
            draft.replace(target)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        for suffix in _SIDECARS:
            new, old = Path(f"{draft}{suffix}"), Path(f"{path}{suffix}")
            old.unlink(missing_ok=True)
            if new.exists():
                new.replace(old)
