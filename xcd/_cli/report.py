"""`xcd report`."""

from typing import Any

import click

import xcd
from xcd._cli import options
from xcd._cli.export import which_map
from xcd._cli.running import running


@click.command("report")
@click.argument("store")
@options.output("An .html file.")
@click.option("--hr", metavar="PATH", help="The fine image (compare's first), if it has moved.")
@click.option("--lr", metavar="PATH", help="The coarse image (compare's second), if it has moved.")
@which_map
@options.storage
def command(store: str, output: str, **keywords: Any) -> None:
    """Show a result as one self-contained HTML page.

    STORE is a folder or URL that xcd detect or xcd compare wrote. The two images are opened again
    from where it says they were. If they are gone, the page says so and shows the rest.
    """
    with running() as step:
        step("Drawing the report")
        xcd.report(store, output, **keywords)
    click.echo(f"Wrote {output}.")
