"""Two labelled images, cut to their common ground."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcd._engine.sample import Sample
from xcd._errors import InputError, noting
from xcd._grid.frame import Axis, Frame
from xcd._images.align import align
from xcd._sensors.model import Layout, Ruler
from xcd._tiles.pair import TiledPair

LARGEST_RATIO = 256


@dataclass(frozen=True)
class Pair:
    fine: xr.DataArray
    coarse: xr.DataArray
    frame: Frame
    rulers: tuple[tuple[Ruler, ...], tuple[Ruler, ...]]
    warnings: tuple[str, ...]  # from aligning them

    @classmethod
    def of(cls, first: Any, second: Any, aligner: Callable[[Any, Any], Any] = align) -> "Pair":
        with noting() as notes:
            fine, coarse = aligner(first, second)
        whole = rulers(fine), rulers(coarse)
        axes = frame_between(*whole)
        if max(axes.ratio) > LARGEST_RATIO:
            raise InputError(
                f"a coarse pixel spans {max(axes.ratio):.0f} fine ones, and the limit is "
                f"{LARGEST_RATIO}; check both images' coordinates, or coarsen the fine one"
            )
        pixels, cells = zip(*(axis.common_ground() for axis in axes), strict=True)
        fine_rulers, coarse_rulers = (
            tuple(
                Ruler(axis.first + span.start * axis.step, axis.step, span.size)
                for axis, span in zip(grid, spans, strict=True)
            )
            for grid, spans in zip(whole, (pixels, cells), strict=True)
        )
        return cls(
            fine.isel(y=pixels[0].slice, x=pixels[1].slice),
            coarse.isel(y=cells[0].slice, x=cells[1].slice),
            Frame(*map(Axis.crop, axes, pixels, cells)),
            (fine_rulers, coarse_rulers),
            tuple(notes),
        )

    def tiled(self, dtype: Any = np.float32) -> TiledPair:
        return TiledPair(self.fine.data.astype(dtype), self.coarse.data.astype(dtype), self.frame)

    def layout(self, sample: Sample) -> Layout:
        return Layout(*self.rulers, tuple(sample.coarse_bands.tolist()))

    def sources(self, names: tuple[str, str] = ("hr", "lr")) -> dict[str, Any]:
        """How each image was opened, or None if it did not come from `open_image`."""
        return dict(zip(names, map(_source, (self.fine, self.coarse)), strict=True))


def _source(image: xr.DataArray) -> Any:
    try:
        return json.loads(image.attrs["source"])
    except (KeyError, TypeError, ValueError):  # Other programs use this attribute too.
        return None


def rulers(image: xr.DataArray) -> tuple[Ruler, ...]:
    centres = (image[dim].values.astype(float) for dim in ("y", "x"))
    return tuple(
        Ruler(float(c[0]), float(c[-1] - c[0]) / max(len(c) - 1, 1), len(c)) for c in centres
    )


def frame_between(fine: tuple[Ruler, ...], coarse: tuple[Ruler, ...]) -> Frame:
    axes = [
        Axis.of(
            f.size, c.size, _tidy((c.first - f.first) / f.step, 1e-5), _tidy(c.step / f.step, 1e-8)
        )
        for f, c in zip(fine, coarse, strict=True)
    ]
    return Frame(*axes)


def _tidy(value: float, noise: float) -> float:
    """A whole or half number, if that is what the coordinates' rounding noise is hiding."""
    nearest = round(2 * value) / 2
    return nearest if abs(value - nearest) < noise else value


def on_grid_of(image: xr.DataArray | xr.Dataset, values: da.Array, **attrs: Any) -> xr.DataArray:
    """A map or cube with the image's place on the ground, and nothing else of it."""
    coords = {
        name: xr.Variable(
            image[name].dims, image[name].values, _without_transform(image[name].attrs)
        )
        for name in ("y", "x", "spatial_ref")
        if name in image.coords
    }
    if "spatial_ref" in coords:
        attrs["grid_mapping"] = "spatial_ref"
    return xr.DataArray(values, coords, ("band", "y", "x")[-values.ndim :], attrs=attrs)


def _without_transform(attrs: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key != "GeoTransform"}
