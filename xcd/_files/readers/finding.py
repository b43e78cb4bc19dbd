"""From what the user typed to the files that it means."""

import os
import re
from collections.abc import Mapping
from glob import escape, has_magic
from typing import Any

from xcd._errors import InputError
from xcd._files.readers.band_files import rasters_among, recognise
from xcd._files.readers.location import Location
from xcd._labelled.axes import listed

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
        nested = any(
            name.rstrip("/").endswith(("GRANULE", "IMG_DATA", "R10m"))
            for name in fs.ls(path, detail=False)
        )
        paths = fs.find(path, maxdepth=_SAFE_DEPTH if nested else 1)
    elif not is_web and has_magic(path):
        paths = fs.glob(path)
    else:
        raise location.missing()
    if len(paths) == 1 and not _PRODUCT_METADATA.fullmatch(paths[0].rpartition("/")[2]):
        return _expand(location.at(paths[0]))
    if not paths and has_magic(path):
        raise InputError(f"{location.name} matches no file; check the pattern")
    files = rasters_among([location.at(path) for path in paths], location.name)
    if not files:
        raise InputError(f"{location.name} holds no image files; check the path, or name one file")
    if len(files) > 1 and not has_magic(path) and not recognise(files[0]).label:
        raise InputError(
            f"{location.name} holds {listed([file.filename for file in files], 4)}, which are not "
            "named as bands; name one file, or stack several with a list or a pattern such as *.tif"
        )
    return files
