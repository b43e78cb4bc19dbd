"""`xcd compare`."""

from typing import Any

import click

from xcd._cli import options
from xcd._cli.job import job_options, run_job


@click.command("compare")
@click.argument("a")
@click.argument("b")
@options.output("A .zarr store (folder or URL), or a .tif, .gpkg or .geojson file.")
@options.decision
@job_options("a", "b")
def command(a: str, b: str, **keywords: Any) -> None:
    """Map what changed between two images of one resolution.

    The map lies on A's grid. If the command is interrupted, run it again: it resumes.
    """
    run_job("compare", "Detecting changes", {"a": a, "b": b}, keywords)
