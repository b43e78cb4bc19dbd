"""`xcd export`."""

from typing import Any

import click

import xcd
from xcd._cli import options
from xcd._cli.running import running

which_map = click.option("--map", metavar="NAME", help="hr (the default), alr, lr or wc.")


@click.command("export")
@click.argument("store")
@options.output("A .tif, .gpkg or .geojson file.")
@which_map
@options.storage
def command(store: str, output: str, **keywords: Any) -> None:
    """Write a result as a GeoTIFF, or its changes as polygons.

    STORE is a folder or URL that xcd detect or xcd compare wrote. A .tif is cloud-optimised and
    holds the score and the change. A .gpkg or .geojson holds a polygon for each connected change,
    with its area and its mean and peak score.
    """
    with running() as step:
        step("Exporting")
        xcd.export(store, output, **keywords)
    click.echo(f"Wrote {output}.")
