"""`xcd info`."""

from typing import Any

import click

from xcd._cli import images, options


@click.command("info")
@click.argument("hr")
@click.argument("lr", required=False)
@options.storage
@images.reading_options("hr", "lr")
def command(hr: str, lr: str | None, storage_options: Any, **keywords: Any) -> None:
    """Show what is understood of each image, and how they overlap.

    No pixel is read, so it answers at once whatever the images' size.
    """
    from xcd._files.credentials import without_credentials
    from xcd._images.summary import summarise_image, summarise_pair

    paths = {"hr": hr} if lr is None else {"hr": hr, "lr": lr}
    names = [without_credentials(path) for path in paths.values()]
    opened = images.open_all(paths, keywords, storage_options)
    for name, image in zip(names, opened, strict=True):
        _show(name, summarise_image(image, name))
    if lr is not None:
        _show("Together", summarise_pair(opened[0], opened[1], (names[0], names[1])))


def _show(title: str, facts: dict[str, str]) -> None:
    for line in (title, *(f"  {label:<12}{text}" for label, text in facts.items())):
        click.echo("".join(c if c.isprintable() else " " for c in line))
