"""`xcd fuse`."""

from typing import Any

import click

from xcd._cli import options
from xcd._cli.job import job_options, run_job


@click.command("fuse")
@click.argument("hr")
@click.argument("lr")
@options.output("A .zarr store (folder or URL).")
@options.model
@options.sensors
@job_options("hr", "lr")
def command(hr: str, lr: str, **keywords: Any) -> None:
    """Write the cube that has HR's pixels and LR's bands.

    It is streamed, so it may be far larger than memory. If the command is interrupted, run it
    again: it resumes.
    """
    run_job("fuse", "Fusing", {"hr": hr, "lr": lr}, keywords)
