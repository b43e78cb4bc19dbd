"""Change between two images of one resolution."""

import json
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcd._engine import same_grid
from xcd._engine.maps import Rule, fit_maps
from xcd._errors import InputError
from xcd._images.align import on_one_grid
from xcd._kernels.blas import single_threaded
from xcd._labelled.arguments import check_least_size, rule_from
from xcd._labelled.calibrate import scene_of
from xcd._labelled.pair import Pair
from xcd._labelled.result import change_map, least_pixels, provenance
from xcd._tiles.same_grid import score_tiles


def compare(
    a: Any,
    b: Any,
    *,
    detector: str = "auto",
    window: int = 7,
    pfa: float = 0.003,
    threshold: float | str | None = None,
    min_area: float | None = None,
    min_pixels: int | None = None,
) -> xr.Dataset:
    """Map what changed between two images on one grid.

    Parameters
    ----------
    a, b : DataArray, Dataset or array
        If their grids differ, `b` is resampled onto `a`'s. `cva` and `scva` need the same bands
        in the same units.
    detector, window, pfa, threshold, min_area, min_pixels
        As for `detect`.

    Returns
    -------
    Dataset
        Lazy `score` and `change`. With `mad` and `irmad`, the attribute `correlations` lists the
        canonical correlations, lowest first.
    """
    rule = rule_from(detector, window, pfa, threshold)
    check_least_size(min_area, min_pixels)
    pair = Pair.of(a, b, on_one_grid)
    least = least_pixels(pair, min_area, min_pixels)
    score, limit, found = (_auto if detector == "auto" else _classic)(pair, rule)
    attrs = provenance(rule, pair.sources(("a", "b")), min_area=min_area, min_pixels=min_pixels)
    return change_map("compare", pair.fine, score, limit, least).assign_attrs(attrs | found)


def _auto(pair: Pair, rule: Rule) -> tuple[da.Array, float, dict[str, Any]]:
    """The default detector of `detect`, with nothing to blur."""
    tiled, bands = pair.tiled(), len(pair.fine)
    response = np.eye(bands) if bands == len(pair.coarse) else None
    scene, model = scene_of(pair, tiled, None, response=response, psf=[[1]], shift=(0, 0))
    with single_threaded():
        fitted = fit_maps(scene, rule, ["hr"])
    shrink = max(round(np.sqrt(bands / 4)), 1)
    score = tiled.run("score", fitted.recipes["hr"], scene, shrink=shrink)
    return score, fitted.thresholds["hr"], {"warnings": json.dumps(pair.warnings + model.warnings)}


def _classic(pair: Pair, rule: Rule) -> tuple[da.Array, float, dict[str, Any]]:
    tiled = pair.tiled()
    if rule.subtracts and len(pair.fine) != len(pair.coarse):
        raise InputError(
            f"{rule.detector} subtracts band from band, but the images have {len(pair.fine)} and "
            f"{len(pair.coarse)}; select the same bands, or choose detector auto, mad or irmad"
        )
    sample = tiled.sample(keep_constant=True)
    if rule.subtracts:
        sample = sample.with_shared_bands()
    with single_threaded():
        comparison, limit = same_grid.fit(sample, rule)
    found: dict[str, Any] = {"warnings": json.dumps(pair.warnings)}
    if comparison.form.correlations is not None:
        found["correlations"] = comparison.form.correlations.tolist()
    return score_tiles(tiled, sample, comparison), limit, found
