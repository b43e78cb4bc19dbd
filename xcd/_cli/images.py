"""`open_image`'s keywords as options, once for each image: --hr-bands, --lr-nodata and so on."""

from typing import TYPE_CHECKING, Any

import click

import xcd
from xcd._cli.options import Decorator, given, together

if TYPE_CHECKING:
    import xarray as xr

# Each keyword's type, metavar and help.
_KEYWORDS = {
    "variable": (str, "NAME", "The variable to read, where {} holds several."),
    "bands": (str, "LIST", "The bands of {} to use, such as B2,B3,B4 or 1-93."),
    "resolution": (float, "SIZE", "Use the band files of {} that have this pixel size."),
    "nodata": (float, "VALUE", "The value that marks nodata in {}; nan if none does."),
    "mask": (str, "FILE", "A mask of the pixels of {} to leave out, such as clouds."),
    "wavelengths": (str, "LIST|FILE", "The centres of the bands of {}, such as 490,560,665."),
    "band_axis": (int, "N", "The axis of bands, where {} is a bare array."),
}
_MAY_BE_FILES = ("mask", "wavelengths", "model", "response")


def reading_options(*images: str) -> Decorator:
    """The options that say how to read each of the named images."""
    return together(
        *(
            click.option(
                f"--{image}-{keyword.replace('_', '-')}",
                type=kind,
                metavar=metavar,
                help=help.format(image.upper()),
            )
            for image in images
            for keyword, (kind, metavar, help) in _KEYWORDS.items()
        )
    )


def open_all(
    paths: dict[str, str], keywords: dict[str, Any], storage_options: dict[str, Any] | None
) -> list["xr.DataArray"]:
    """Open each named image with its own options, which are taken out of `keywords`."""
    opened = []
    for image, path in paths.items():
        own = {keyword: keywords.pop(f"{image}_{keyword}") for keyword in _KEYWORDS}
        opened.append(xcd.open_image(path, **given(own), storage_options=storage_options))
    return opened


def side_files(keywords: dict[str, Any]) -> list[str]:
    """The options' values that may name further inputs."""
    return [value for name, value in given(keywords).items() if name.endswith(_MAY_BE_FILES)]
