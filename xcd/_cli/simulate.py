"""`xcd simulate`."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

import xcd
from xcd._cli import images, options
from xcd._cli.running import running
from xcd._errors import InputError


@click.command("simulate")
@click.argument("cube", required=False)
@options.output("The folder for hr.tif, lr.tif, truth.tif, lr_truth.tif and response.csv.")
@click.option(
    "--regions",
    metavar="N|FILE",
    help="How many rectangles change, or a mask that is non-zero where it does.  [default: 3]",
)
@options.numbers_option("--size", "The rectangles' sides in fine pixels.", "N|LEAST,MOST")
@click.option(
    "--rule",
    metavar="LIST",
    callback=options.parsed(options.names, "names"),
    help="zero, same or block, used in turn.  [default: all three]",
)
@click.option("--later", metavar="hr|lr", help="The image taken after the change.  [default: lr]")
@click.option(
    "--response",
    metavar="ms|pan|SENSOR|FILE",
    help="The fine sensor's bands.  [default: ms]",
)
@options.numbers_option("--ratio", "A coarse pixel's size in fine pixels.  [default: 5]", "N|Y,X")
@click.option(
    "--psf",
    metavar="WIDTH|FILE",
    callback=options.parsed(options.width_or_kernel, "a width, or a .npy file of numbers"),
    help="The blur's width at half height in coarse pixels, or a .npy kernel.  [default: 1]",
)
@click.option(
    "--snr", type=float, metavar="DB", help="Signal to noise; inf for none.  [default: 40]"
)
@click.option("--endmembers", type=int, metavar="N", help="[default: found from the cube]")
@click.option("--seed", type=int, help="[default: 0]")
@options.cluster
@options.storage
@images.reading_options("cube")
def command(
    cube: str | None,
    output: str,
    overwrite: bool,
    scheduler: str | None,
    workers: int | None,
    storage_options: dict[str, Any] | None,
    **keywords: Any,
) -> None:
    """Make a fine and a coarse image of CUBE, with known changes between them.

    CUBE is any image with many bands; by default, the sample that ships with xcd.
    """
    from xcd._files.open import open_labels
    from xcd._files.pair import FILES, write_pair

    regions = keywords["regions"]
    sources = [path for path in (cube, regions, *images.side_files(keywords)) if path]
    check_output_folder(output, FILES, overwrite, sources)
    with running(scheduler, workers) as step:
        step("Unmixing")
        image = None
        if cube is not None:
            (image,) = images.open_all({"cube": cube}, keywords, storage_options)
        elif any(name.startswith("cube_") for name in options.given(keywords)):
            raise InputError("the --cube options say how to read CUBE; give its path too")
        if regions is not None:
            is_count = regions.removeprefix("-").isdecimal()
            keywords["regions"] = (
                int(regions) if is_count else open_labels(regions, storage_options)
            )
        pair = xcd.simulate(image, **options.given(keywords))
        step("Writing")
        write_pair(pair, Path(output))

    for name, made in (("hr", pair.hr), ("lr", pair.lr)):
        bands, height, width = made.shape
        click.echo(f"{name}.tif: {bands} band{'s' * (bands > 1)} of {height:,} x {width:,} pixels.")
    hr, lr, truth, store = (
        shlex.quote(str(Path(output, file)))
        for file in ("hr.tif", "lr.tif", "truth.tif", "changes.zarr")
    )
    click.echo(f"truth.tif: {int((pair.truth == 1).sum()):,} changed pixels. Next:")
    click.echo(f"  xcd detect {hr} {lr} -o {store}\n  xcd evaluate {store} {truth}")


def check_output_folder(
    folder: str, files: Iterable[str], overwrite: bool, sources: list[str]
) -> None:
    """Refuse, before the work, a folder where some of the files could not be written."""
    from xcd._files.output_file import output_path

    if "://" in folder:
        raise InputError(f"{folder} is a URL; give a local folder")
    for file in files:
        output_path(str(Path(folder, file)), overwrite, sources)
