"""Give a score and its decision their labels."""

import json
from dataclasses import asdict
from math import ceil
from typing import Any

import dask.array as da
import xarray as xr

from xcd._engine.maps import Rule
from xcd._errors import InputError
from xcd._images.grid import grid_of
from xcd._kernels.threshold import NODATA
from xcd._labelled.pair import Pair, on_grid_of
from xcd._tiles.decide import change_mask
from xcd._version import RESULT_FORMAT, __version__


def change_map(
    name: str, image: xr.DataArray, score: da.Array, threshold: float, min_pixels: float
) -> xr.Dataset:
    change = change_mask(name, score, threshold, ceil(min_pixels - 1e-6))
    flags = {"flag_values": [0, 1], "flag_meanings": "unchanged changed", "_FillValue": NODATA}
    return xr.Dataset(
        {
            "score": on_grid_of(image, score, long_name="change score", threshold=threshold),
            "change": on_grid_of(image, change, long_name="change", **flags),
        }
    )


def provenance(rule: Rule, sources: dict[str, Any], **parameters: Any) -> dict[str, Any]:
    return {
        "xcd_format": RESULT_FORMAT,
        "xcd_version": __version__,
        "parameters": json.dumps(asdict(rule) | parameters, default=float),
        "inputs": json.dumps(sources),
    }


def least_pixels(pair: Pair, min_area: float | None, min_pixels: int | None) -> float:
    """The smallest change to keep, in fine pixels."""
    if not min_area:
        return min_pixels or 1
    from xcd._images.ground import Ground

    grid = grid_of(pair.fine, "the fine image")
    if not (grid and (sides := Ground(grid).pixel_sides)):
        raise InputError(
            "min_area is in square metres, but the images have no CRS; pass min_pixels"
        )
    return min_area / (sides[0] * sides[1])
