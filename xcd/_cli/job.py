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

EXPORTS = (".tif", ".tiff", ".gpkg", ".geojson")


def job_options(*names: str) -> options.Decorator:
    """The options that say where a job runs and how its named images are read."""
    return options.together(options.cluster, options.storage, images.reading_options(*names))


def is_export(output: str) -> bool:
    return Path(output).suffix.lower() in EXPORTS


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
    exporting = is_export(output) and function != "fuse"
    if exporting:
        check_output_file(output, overwrite, sources)
        # Going through a store computes the scene once, and lets an export resume too.
        store = target.beside(".unfinished.zarr")
    else:
        _check_suffix(target, () if function == "fuse" else EXPORTS)
        store = target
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


def check_output_file(output: str, overwrite: bool, sources: list[str]) -> None:
    """Refuse, before the long work, a file that could not be written after it."""
    from xcd._files.store_target import OVERWRITE, check_writable

    path = Path(output)
    if "://" in output:
        raise InputError(f"{output} is a URL, where only a .zarr store can go; give a local path")
    if path.is_dir():
        raise InputError(f"{output} is a folder; give the name of a file")
    if path.exists() and any(images.reads(source, path) for source in sources):
        raise InputError(f"the output {output} is among the inputs; choose another")
    if path.exists() and not overwrite:
        raise InputError(f"{output} already exists; {OVERWRITE}")
    check_writable(path, output)


def _check_suffix(target: "Folder", others: tuple[str, ...]) -> None:
    """A folder called map.png would be a surprise. One called run_0.5 is not."""
    suffix = Path(target.shown).suffix.lower()
    if suffix[1:].isalpha() and suffix != ".zarr":
        choices = ", ".join((".zarr", *others))
        raise InputError(f"cannot write {target.shown} as {suffix}; end --output with {choices}")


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
