"""What `detect`, `compare` and `fuse` share: refuse early, compute, write, sum up."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import xcd
from xcd._cli import images, options
from xcd._cli.running import running
from xcd._errors import InputError

if TYPE_CHECKING:
    from xcd._files.store_folder import Folder
    from xcd._files.store_tiles import Written


def job_options(*names: str) -> options.Decorator:
    """The options that say where a job runs and how its named images are read."""
    return options.together(options.cluster, options.storage, images.reading_options(*names))


def run_job(function: str, step_name: str, paths: dict[str, str], keywords: dict[str, Any]) -> None:
    """Open two images, pass them to the public `function` and write what it returns.

    `keywords` holds all of a command's options; those not used here go to the function.
    """
    started = time.perf_counter()
    from xcd._files.save import write_store
    from xcd._files.store_folder import Folder
    from xcd._files.store_target import check_target

    output, overwrite = keywords.pop("output"), keywords.pop("overwrite")
    storage_options = keywords.pop("storage_options")
    sources = [*paths.values(), *images.side_files(keywords)]
    target = Folder(output, storage_options)
    # A folder called map.png would be a surprise. One called run_0.5 is not.
    suffix = Path(target.shown).suffix.lower()
    exporting = suffix[1:2].isalpha() and suffix != ".zarr"
    if exporting and function == "fuse":
        raise InputError(f"cannot write {target.shown}: end its name with .zarr")
    if exporting:
        _prepare_export(output, overwrite, sources, keywords)
    # An export goes through a store, so that it resumes too.
    store = target.beside(".unfinished.zarr") if exporting else target
    check_target(store, overwrite or exporting, sources)

    with running(keywords.pop("scheduler"), keywords.pop("workers")) as step:
        step("Opening the images")
        pair = images.open_all(paths, keywords, storage_options)
        step("Fitting")
        result = getattr(xcd, function)(*pair, **options.given(keywords))
        step(step_name)
        written = write_store(result, store, overwrite or exporting)
        if exporting:
            step("Exporting")
            _export(store, output, overwrite)
    for line in _summary(result, written):
        click.echo(line)
    click.echo(f"Wrote {target.shown} in {time.perf_counter() - started:.1f} s.")


def _prepare_export(
    output: str, overwrite: bool, sources: list[str], keywords: dict[str, Any]
) -> None:
    """Refuse a file that could not be written after the long work, and ask for one map only."""
    from xcd._files.export import SUFFIXES
    from xcd._files.output_file import output_path

    output_path(output, overwrite, sources, (".zarr", *SUFFIXES))
    if "maps" in keywords:
        keywords["maps"] = keywords["maps"] or ("hr",)
        if len(keywords["maps"]) > 1:
            raise InputError("a GIS file holds one map; give --maps one name, or write a .zarr")


def _export(store: "Folder", output: str, overwrite: bool) -> None:
    from xcd._files.store import open_result

    try:
        xcd.export(open_result(store.url), output, overwrite=overwrite)
    except (InputError, OSError) as error:
        raise InputError(f"{error} (the maps are kept in {store.shown})") from None
    store.remove()


def _summary(result: Any, written: "Written") -> Iterator[str]:
    if "calibration" in result.attrs:
        yield result.attrs["calibration"]
    for path, counts in written.masks.items():
        name, _, _ = path.rpartition("/")
        valid = counts["pixels"] - counts["nodata"]
        yield (
            f"{f'Map {name}' if name else 'Map'}: {counts['changed']:,} of {valid:,} valid pixels "
            f"changed ({counts['changed'] / max(valid, 1):.2%}); "
            f"{counts['nodata'] / counts['pixels']:.2%} of the map is nodata."
        )
    if not written.masks:
        yield "Cube: {} bands of {:,} x {:,} pixels.".format(*result.shape)
    if written.resumed:
        yield f"Resumed: {written.resumed:,} of {written.tiles:,} tiles were already written."
