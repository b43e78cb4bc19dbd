"""Decide whether a store is started, resumed or replaced, without losing anything of the user's."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from xcd._errors import InputError
from xcd._files.credentials import without_credentials
from xcd._files.store import (
    FINGERPRINT,
    ROOT_METADATA,
    STATUS,
    UNFINISHED,
    marked,
    root_attributes,
)
from xcd._files.store_folder import PARTIAL, Folder, is_local

OVERWRITE = "pass overwrite=True (--overwrite) to replace it, or choose another output"
_REPLACED = ".replaced"
_DISPOSABLE = re.compile(
    rf"(.*/)?((zarr\.json|c(/\d+)*)(\.\w+{re.escape(PARTIAL)})?|\.DS_Store|Thumbs\.db)"
)


def check_target(target: Folder, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse an output that no result may be written to. Quick, and changes nothing."""
    for source in inputs:
        if _holds(target, source):
            raise InputError(f"the output {target.shown} is or holds an input; choose another")
    if target.is_local:
        check_writable(Path(target.root), target.shown)
    elif "/" not in target.root.rstrip("/"):
        raise InputError(f"{target.shown} is a whole bucket; add a name such as /changes.zarr")
    attributes = _own_store(target)
    if attributes is not None and not overwrite and attributes.get(STATUS) != UNFINISHED:
        raise InputError(f"{target.shown} already exists; {OVERWRITE}")
    if attributes is not None and overwrite:
        for folder in (target, target.beside(PARTIAL), target.beside(_REPLACED)):
            _check_disposable(folder)


def check_writable(path: Path, shown: str) -> None:
    """Refuse a local output whose folder cannot be made or written to."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if nearest != path and not nearest.is_dir():
        raise InputError(f"cannot write {shown}: {nearest} is not a folder; choose another output")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {shown}: {nearest} is read-only; choose another output")


def working_folder(target: Folder, fingerprint: str, overwrite: bool) -> Folder:
    """Where to write: the target, or a neighbour while the target holds another result.

    Whatever is in the returned folder belongs to the result with this fingerprint.
    """
    attributes = root_attributes(target)
    if attributes is None:
        return target
    if attributes.get(STATUS) == UNFINISHED and attributes.get(FINGERPRINT) == fingerprint:
        return target
    if not overwrite:
        raise InputError(
            f"{target.shown} is unfinished, but from other inputs or parameters, so it cannot be "
            f"resumed; {OVERWRITE}"
        )
    staging = target.beside(PARTIAL)
    if (root_attributes(staging) or {}).get(FINGERPRINT) != fingerprint:
        staging.remove()
    return staging


def replace(target: Folder, staging: Folder) -> None:
    """Put a finished store in the place of an earlier one."""
    _check_disposable(target)  # again: the run may have taken hours
    if target.is_local:
        earlier = target.beside(_REPLACED)
        earlier.remove()
        with target.explaining("replace"):
            Path(target.root).rename(earlier.root)
            try:
                Path(staging.root).rename(target.root)
            except BaseException:
                Path(earlier.root).rename(target.root)
                raise
        earlier.remove()
        return
    # Object storage cannot rename. Until the last copy, the target says that it is unfinished
    # and matches no result, and the staged store stays whole for the next attempt.
    root = target.read(ROOT_METADATA) or b""
    target.write(ROOT_METADATA, marked(root, **{STATUS: UNFINISHED, FINGERPRINT: ""}))
    target.delete(target.sizes().keys() - {ROOT_METADATA})
    staging.copy_to(target, staging.sizes().keys() - {ROOT_METADATA})
    staging.copy_to(target, [ROOT_METADATA])
    staging.remove()


def _own_store(folder: Folder) -> dict | None:
    """An xcd store's attributes, or None where there is nothing. Anything else is refused."""
    attributes = root_attributes(folder)
    if attributes is None and not folder.is_vacant():
        raise InputError(
            f"{folder.shown} exists and is not an xcd store, so it is never replaced; "
            "choose another output"
        )
    return attributes


def _check_disposable(folder: Folder) -> None:
    if _own_store(folder) is None:
        return
    for key in folder.sizes():
        if not _DISPOSABLE.fullmatch(key):
            raise InputError(
                f"{folder.shown} holds {key}, which xcd did not write, so it is not replaced; "
                "move that file or choose another output"
            )


def _holds(target: Folder, source: str) -> bool:
    """Whether replacing the target would delete the source."""
    if not source or is_local(source) != target.is_local:
        return False
    if target.is_local:
        inner, outer = Folder(source).url, target.url
    else:
        inner, outer = without_credentials(source), target.shown.rstrip("/")
    return any(Path(inner).is_relative_to(outer + end) for end in ("", PARTIAL, _REPLACED))
