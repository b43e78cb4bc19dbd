"""The paper's detectors for two images on one grid."""

from functools import partial

import numpy as np

from xcd._engine.maps import Rule, score
from xcd._engine.sample import Sample
from xcd._kernels.banded import mix_bands
from xcd._kernels.detectors import FITS, Quadratic
from xcd._kernels.moments import finite_samples
from xcd._kernels.no_change import NoChange, find_no_change
from xcd._kernels.spectra import principal_directions

_BANDS_TO_FIND_CHANGE = 8


def contrast(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In float64, as the units may differ. The image with fewer bands gets bands of zeros."""
    bands = max(len(first), len(second))
    stack = np.zeros((2, bands, *first.shape[1:]))
    stack[:, : len(first)] = first
    stack[1, : len(second)] -= second
    return stack.reshape(2 * bands, *first.shape[1:])


def fit(sample: Sample, rule: Rule) -> tuple[Quadratic, float]:
    """The detector and its threshold."""
    contrasts = [contrast(first, sample.coarse[:, i]) for i, first in enumerate(sample.fine)]
    form = FITS[rule.detector]([finite_samples(window) for window in contrasts])
    scores = np.stack([score(form, rule.window, window) for window in contrasts])
    return form, rule.limit(partial(_unchanged, sample, scores, rule.window), scores.size, form)


def _unchanged(sample: Sample, scores: np.ndarray, window: int) -> np.ndarray:
    return scores[_no_change(sample).quiet(1 + window // 2, np.isfinite(scores))]


def _no_change(sample: Sample) -> NoChange:
    first = principal_directions(sample.fine_moments, _BANDS_TO_FIND_CHANGE)
    second = first
    if not np.array_equal(sample.fine_bands, sample.coarse_bands):
        second = principal_directions(sample.coarse_moments, _BANDS_TO_FIND_CHANGE)
    return find_no_change(
        mix_bands(first.T, np.stack(sample.fine, axis=1)),
        mix_bands(second.T, sample.coarse),
        missing=np.zeros(sample.coarse.shape[1:]),
    )
