"""Score a change map against the truth."""

from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from xcd._errors import InputError, warn
from xcd._kernels import roc
from xcd._labelled.truth import NODATA, Values, as_labels, as_plane, labels_on
from xcd._tiles.scoring import Counts, count

# Where the ROC is reported: finely near zero, which is where thresholds are set.
PFA = np.r_[0, np.geomspace(1e-6, 1e-2, 200, endpoint=False), np.arange(10, 1001) / 1000]


def evaluate(
    result: Any,
    truth: Any,
    *,
    map: str = "hr",
    changed: Values = None,
    unchanged: Values = None,
) -> xr.Dataset:
    """Measure how well a result finds the true changes, tile by tile.

    Only pixels that have both a score and a label count.

    Parameters
    ----------
    result : xarray.DataTree, Dataset, DataArray or array, or a list of them
        What `detect` or `compare` returned, one of its maps, or any 2-D score. Several runs
        have their ROC curves averaged and their binary maps' counts added up.
    truth : xarray.DataArray or array, or a list with one for each run
        A mask coded 0/1 (255 for unlabelled), 0/255 or as `changed` says. NaN is unlabelled.
        It is brought to the map's grid, where a cell is changed if any of its pixels is.
    map : str
        The map to take from a DataTree.
    changed, unchanged : number or list of numbers, optional
        The truth's values for each class. Other values are unlabelled.

    Returns
    -------
    xarray.Dataset
        ``auc``; ``distance``, the paper's normalised distance; the ROC, ``pd`` along ``pfa``;
        ``changed_pixels`` and ``unchanged_pixels``. Given a binary map, also ``precision``,
        ``recall``, ``f1``, ``iou``, ``kappa`` and ``false_alarm_rate``. NaN where undefined.

    Examples
    --------
    >>> import numpy as np, xcd
    >>> score = np.array([[0.1, 0.4], [0.35, 0.8]])
    >>> float(xcd.evaluate(score, np.array([[0, 0], [1, 1]])).auc)
    0.75
    """
    if isinstance(result, str | PathLike):
        raise InputError("result is a path; open the store first, with xarray.open_datatree")
    results = list(result) if _is_several(result) else [result]
    truths = list(truth) if _is_several(truth) else [truth] * len(results)
    if len(results) != len(truths) or not results:
        raise InputError(
            f"there are {len(results)} results and {len(truths)} truths; pass one truth for each"
        )
    curves, pixels, confusion = [], np.zeros(2, np.int64), np.zeros((2, 2), np.int64)
    for run, mask in zip(results, truths, strict=True):
        tally, counts = _count(run, mask, map, changed, unchanged)
        classes = tally.counts.sum(axis=1)
        if classes.all():
            curves.append(tally.curve())
        elif classes.any():
            absent = "changed" if classes[0] else "unchanged"
            warn(f"the truth has no {absent} pixel on the map, so this run has no ROC or AUC")
        else:
            raise InputError(
                "no pixel has both a score and a label; check the truth's place, its nodata value, "
                "and changed= and unchanged="
            )
        pixels += classes
        confusion += counts
    return _report(curves, pixels, confusion)


def _is_several(obj: Any) -> bool:
    """A list of runs, as against one array written as a list of rows."""
    return isinstance(obj, list | tuple) and all(
        isinstance(item, xr.DataTree | xr.Dataset) or np.ndim(item) >= 2 for item in obj
    )


def _count(result: Any, truth: Any, name: str, changed: Values, unchanged: Values) -> Counts:
    score, change = _layers(result, name)
    labels = as_labels(as_plane(truth, "the truth"), changed, unchanged)
    if isinstance(result, xr.DataTree) and "y" not in labels.coords and "hr" in result.children:
        fine = result["hr"]
        if labels.shape == fine["score"].shape and "y" in fine.coords:
            labels = labels.assign_coords(y=fine["y"].values, x=fine["x"].values)
    on_map, window = labels_on(labels, score)
    return count(score.data[window], None if change is None else change.data[window], on_map)


def _layers(result: Any, name: str) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The score and, if there is one, the binary map."""
    if isinstance(result, xr.DataTree):
        if result.children and name not in result.children:
            maps = ", ".join(result.children)
            raise InputError(f"the result has no map {name!r}; pass map= one of {maps}")
        result = (result.children[name] if result.children else result).to_dataset()
    if isinstance(result, xr.Dataset):
        if "score" in result:
            change = as_plane(result["change"], "the map") if "change" in result else None
            return as_plane(result["score"], "the score"), change
        if "change" not in result:
            raise InputError("the result has no `score` or `change`; pass the variable to judge")
        result = result["change"]
    score = as_plane(result, "the score")
    if getattr(result, "name", None) == "change" or getattr(result, "dtype", None) == np.dtype(
        bool
    ):
        score = score.where(score != NODATA)
        return score, score
    return score, None


def _report(curves: list[np.ndarray], pixels: np.ndarray, confusion: np.ndarray) -> xr.Dataset:
    curves = curves or [np.array([[0, 1], [np.nan, np.nan]])]
    auc = np.mean([roc.area(curve) for curve in curves])
    measures = {
        "auc": auc,
        "distance": np.nan if np.isnan(auc) else roc.distance(curves),
        **(roc.agreement(confusion) if confusion.any() else {}),
        "changed_pixels": pixels[1],
        "unchanged_pixels": pixels[0],
        "pd": ("pfa", roc.mean_detection(curves, PFA)),
    }
    return xr.Dataset(measures, coords={"pfa": PFA})
