"""The paper's detectors for two images on one grid."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xcd._engine.maps import Rule, score
from xcd._engine.sample import Sample
from xcd._kernels.banded import mix_bands
from xcd._kernels.detectors import FITS, Quadratic
from xcd._kernels.moments import finite_samples
from xcd._kernels.no_change import NoChange, find_no_change
from xcd._kernels.regression import Regression
from xcd._kernels.spectra import principal_directions

_BANDS_TO_FIND_CHANGE = 8


@dataclass(frozen=True)
class Comparison:
    form: Quadratic
    balance: np.ndarray
    window: int

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return score(self.form, self.window, _contrast(first, second, self.balance))


def fit(sample: Sample, rule: Rule) -> tuple[Comparison, float]:
    """The detector and its threshold."""
    balance = np.ones(2)
    if not rule.subtracts:  # MAD ignores units, but a difference across them would lose digits.
        balance = 1 / (
            np.array([m.deviation.max() for m in (sample.fine_moments, sample.coarse_moments)])
            + 1e-30
        )
    contrasts = [
        _contrast(first, sample.coarse[:, i], balance) for i, first in enumerate(sample.fine)
    ]
    form = FITS[rule.detector]([finite_samples(window) for window in contrasts])
    scores = np.stack([score(form, rule.window, window) for window in contrasts])
    limit = rule.limit(partial(_unchanged, sample, scores, rule.window), scores.size, form)
    return Comparison(form, balance, rule.window), limit


def _contrast(first: np.ndarray, second: np.ndarray, balance: np.ndarray) -> np.ndarray:
    """The image with fewer bands is made up with bands of zeros."""
    bands = max(len(first), len(second))
    stack = np.zeros((2, bands, *first.shape[1:]))
    stack[:, : len(first)] = first * balance[0]
    stack[1, : len(second)] -= second * balance[1]
    return stack.reshape(2 * bands, *first.shape[1:])


def _unchanged(sample: Sample, scores: np.ndarray, window: int) -> np.ndarray:
    return scores[_no_change(sample).quiet(1 + window // 2, np.isfinite(scores))]


def _no_change(sample: Sample) -> NoChange:
    basis = principal_directions(sample.fine_moments, _BANDS_TO_FIND_CHANGE)
    first = mix_bands(basis.T, np.stack(sample.fine, axis=1))
    if np.array_equal(sample.fine_bands, sample.coarse_bands):
        matching = basis.T
    else:
        target, source = np.split(
            finite_samples(np.concatenate([first, sample.coarse])), [len(first)]
        )
        matching = Regression.fit(target, source, np.ones(target.shape[1])).matrix
    return find_no_change(first, mix_bands(matching, sample.coarse), np.zeros(first.shape[1:]))
