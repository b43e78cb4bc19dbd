"""From what the user typed to the files that it means."""

import os
import re
from collections.abc import Mapping
from glob import escape, has_magic
from typing import Any

from xcd._errors import InputError
from xcd._files.readers.band_files import rasters_among, recognise
from xcd._files.readers.location import Location
from xcd._images.axes import listed

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_PRODUCT_METADATA = re.compile(r"(L.*_(?=MTL)|ENMAP.*-|)(MTL\.txt|METADATA\.XML|MTD_MSIL...?\.xml)")
_SAFE_DEPTH = 5  # GRANULE/<tile>/IMG_DATA/R10m/<band>


def find(
    source: Any, storage_options: Mapping[str, Any] | None
) -> tuple[str, Location | list[Location]]:
    """A name for the source, and either its Zarr store or its files."""
    if isinstance(source, str | os.PathLike):
        location = Location.of(source, storage_options)
        with location.reading():
            return location.name, _expand(location)
    files = [Location.of(item, storage_options) for item in source]
    if len(files) == 1:
        return find(source[0], storage_options)
    if not files:
        raise InputError("the list of band files is empty; name at least one")
    for file in files:
        with file.reading():
            if not file.is_file():
                raise file.missing()
    name = f"{files[0].name} and {len(files) - 1} more"
    # A list from glob() or a shell is in no useful order, and holds a product's other files too.
    is_product = any(recognise(file, [other.filename for other in files]).band for file in files)
    return name, rasters_among(files, name) if is_product else files


def is_zarr(location: Location) -> bool:
    folder = location.path.rstrip("/")
    return any(location.at(f"{folder}/{marker}").is_file() for marker in _ZARR_MARKERS)


def _expand(location: Location) -> Location | list[Location]:
    fs, path = location.fs, location.path
    is_web = path.startswith(("http://", "https://"))  # A web server calls every page a file.
    if location.is_file() and not (is_web and location.filename.endswith(".zarr")):
        if product := _PRODUCT_METADATA.fullmatch(location.filename):
            folder, _, _ = path.rpartition("/")
            return _expand(location.at(f"{escape(folder)}/{product[1]}*" if product[1] else folder))
        return [location]
    if is_zarr(location):
        return location
    if not is_web and fs.isdir(path):
        return _in_folder(location)
    if is_web or not has_magic(path):
        raise location.missing()
    matches = [location.at(match) for match in fs.glob(path)]
    if len(matches) == 1 and not _PRODUCT_METADATA.fullmatch(matches[0].filename):
        return _expand(matches[0])
    if not (files := rasters_among(matches, location.name)):
        raise InputError(f"{location.name} matches no file that is an image; check the pattern")
    return files


def _in_folder(folder: Location) -> list[Location]:
    entries = folder.fs.ls(folder.path, detail=True)
    inner = [entry["name"].rstrip("/") for entry in entries if entry["type"] == "directory"]
    is_safe = any(name.endswith(("GRANULE", "IMG_DATA", "R10m")) for name in inner)
    paths = folder.fs.find(folder.path, maxdepth=_SAFE_DEPTH if is_safe else 1)
    files = rasters_among([folder.at(path) for path in paths], folder.name)
    if not files:
        raise InputError(f"{folder.name} holds no image files; check the path, or name one file")
    if not recognise(files[0]).label and (len(files) > 1 or inner):
        names = [file.filename for file in files] + [name.rpartition("/")[2] for name in inner]
        raise InputError(
            f"{folder.name} holds {listed(names, 4)}, which are not named as bands; name one "
            "file, or stack several with a list or a pattern such as *.tif"
        )
    return files
