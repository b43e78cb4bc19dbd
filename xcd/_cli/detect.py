"""`xcd detect`."""

from typing import Any

import click

from xcd._cli import options
from xcd._cli.job import job_options, run_job


@click.command("detect")
@click.argument("hr")
@click.argument("lr")
@options.output("A .zarr store (folder or URL), or a .tif, .gpkg or .geojson file.")
@click.option(
    "--maps",
    metavar="NAMES",
    callback=options.parsed(options.names, "names separated by commas"),
    help="Any of hr, alr, lr and wc, separated by commas.  [default: hr,alr]",
)
@options.decision
@options.model
@options.sensors
@job_options("hr", "lr")
def command(hr: str, lr: str, **keywords: Any) -> None:
    """Map what changed between a fine image and a coarse one.

    HR and LR are files, URLs, folders or quoted globs of band files, in either order. If the
    command is interrupted, run it again: it resumes.
    """
    run_job("detect", "Detecting changes", {"hr": hr, "lr": lr}, keywords)
