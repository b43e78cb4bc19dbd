"""The main job."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcd._engine.maps import fit_maps
from xcd._errors import warn
from xcd._kernels.blas import single_threaded
from xcd._labelled.arguments import check_least_size, maps_from, rule_from
from xcd._labelled.calibrate import ModelLike, scene_of
from xcd._labelled.pair import Pair
from xcd._labelled.result import change_map, least_pixels, provenance


def detect(
    hr: Any,
    lr: Any,
    *,
    model: ModelLike | None = None,
    response: Any = None,
    psf: ArrayLike | None = None,
    detector: str = "auto",
    window: int = 7,
    pfa: float = 0.003,
    threshold: float | str | None = None,
    maps: str | Iterable[str] = ("hr", "alr"),
    min_area: float | None = None,
    min_pixels: int | None = None,
) -> xr.DataTree:
    """Map what changed between a fine image and a coarse one.

    A sample of the pair is read and fitted at once; the maps are lazy.

    Parameters
    ----------
    hr, lr : DataArray, Dataset or array
        The fine and the coarse image, in either order.
    model : SensorModel or path, optional
        From `calibrate`. By default the pair calibrates itself.
    response, psf : optional
        As for `calibrate`, when there is no `model`.
    detector : {"auto", "cva", "scva", "mad", "irmad"}
    window : int
        The side of `scva`'s window, in the map's own pixels.
    pfa : float
        The share of unchanged ground, away from any change, that each map may flag.
    threshold : float or "chi2", optional
        A score above which a pixel has changed, or the paper's χ² rule at `pfa`.
    maps : sequence of {"hr", "lr", "alr", "wc"}
        `hr` is on the fine grid, the others on the coarse one.
    min_area, min_pixels : optional
        Drop connected changes smaller than this, in square metres or in fine pixels.

    Returns
    -------
    DataTree
        A group for each map, with `score` (float32, NaN for nodata) and `change` (uint8: 0, 1, and
        255 for nodata). The root's attributes hold the parameters and the model.
    """
    rule, names = rule_from(detector, window, pfa, threshold), maps_from(maps)
    check_least_size(min_area, min_pixels)
    pair = Pair.of(hr, lr)
    if max(pair.frame.ratio) < 1.02 and len(pair.fine) == len(pair.coarse):
        warn("the images have the same resolution and number of bands; compare suits them better")
    least = least_pixels(pair, min_area, min_pixels)

    tiled = pair.tiled()
    scene, model = scene_of(pair, tiled, model, response=response, psf=psf)
    with single_threaded():
        fitted = fit_maps(scene, rule, names)
    scores = {
        name: tiled.run(f"{name}-score", recipe, scene) for name, recipe in fitted.recipes.items()
    }
    if "alr" in names:
        scores["alr"] = tiled.cell_maximum(scores["hr"])

    groups = {}
    for name in names:
        image, size = (pair.fine, 1) if name == "hr" else (pair.coarse, np.prod(pair.frame.ratio))
        groups[name] = change_map(name, image, scores[name], fitted.thresholds[name], least / size)
    attrs = provenance(rule, pair.sources(), maps=names, min_area=min_area, min_pixels=min_pixels)
    attrs |= {
        "model": model.to_json(),
        "calibration": repr(model),
        "warnings": json.dumps(pair.warnings + model.warnings),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
