"""Tell the ground that has plainly changed from the rest, on which everything else is fitted.

Images here are stacks of sample windows on one grid: (band, window, y, x).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xcd._kernels.banded import mix_bands
from xcd._kernels.filters import detail, dilate, local_mean
from xcd._kernels.moments import some_of, weighted_quantile, whitener
from xcd._kernels.regression import (
    Regression,
    best_of_starts,
    inlier_weights,
    typical_scale,
)

_CELLS_FOR_THE_SEARCH = 2500
_POOL = 3
_SIGMAS = 3


@dataclass(frozen=True)
class NoChange:
    valid: np.ndarray
    changed: np.ndarray
    weights: np.ndarray  # for fits under no change
    texture: float  # the variance between neighbouring cells, in units of the residual's

    def quiet(self, margin: int, among: np.ndarray) -> np.ndarray:
        """The cells at least `margin` from any plain change, or nearer if that leaves too few."""
        among = among & self.valid if (among & self.valid).any() else self.valid
        for reach in range(margin, -1, -1):
            quiet = among & ~dilate(self.changed, reach)
            if quiet.sum() > among.sum() / 4:
                return quiet
        return among


def trust(missing: np.ndarray, texture: float) -> np.ndarray:
    """The factor that keeps a residual at its usual size when a share of the cell is `missing`.

    The coarse sensor saw that part and the fine one did not, which alone makes them disagree.
    """
    return 1 / np.sqrt(1 + 2 * texture * np.square(missing))


def find_no_change(first: np.ndarray, second: np.ndarray, missing: np.ndarray) -> NoChange:
    """Fit one image on the other's matching bands, and mark where the fit fails over an area."""
    valid = np.isfinite(first).all(axis=0) & np.isfinite(second).all(axis=0)
    first, second = (np.where(valid, image, np.nan) for image in (first, second))
    target, source, bands = (
        first[:, valid].astype(float),
        second[:, valid].astype(float),
        len(first),
    )
    details = detail(first), detail(second)
    whole = missing[valid] <= np.median(missing[valid]) + 0.005
    prior = np.minimum(*(_informative(image, valid) for image in details)) * whole

    few = some_of(whole, _CELLS_FOR_THE_SEARCH)
    fit = best_of_starts(target[:, few], source[:, few], prior[few], _parts(valid)[few])
    for _ in range(3):
        distance = fit.distance(target, source)
        scale = typical_scale(distance, prior, bands)
        white = mix_bands(whitener(fit.covariance), details[0][:, valid].astype(float))
        texture = float(np.square(white).sum(axis=0).mean() / scale)
        pooled = np.full(valid.shape, np.nan)
        pooled[valid] = distance / scale * trust(missing[valid], texture) ** 2
        pooled = local_mean(pooled, _POOL)
        changed = valid & (pooled > _plainly_changed(pooled[valid], prior, bands))
        weights = inlier_weights(distance, prior * ~changed[valid], bands)
        fit = Regression.fit(target, source, weights)
    on_grid = np.zeros(valid.shape)
    on_grid[valid] = weights
    return NoChange(valid, changed, on_grid, texture)


def _informative(details: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Low on featureless ground: open water would else pass for the norm, and land for change."""
    energy = np.square(details, dtype=float)
    energy /= np.nanmean(energy, axis=(1, 2, 3), keepdims=True) + 1e-300
    energy = local_mean(energy.mean(axis=0), 5)[valid]
    return (energy / (energy + 0.04 * np.quantile(energy, 0.8) + 1e-300)).clip(min=0.05)


def _parts(valid: np.ndarray) -> np.ndarray:
    """A label for each valid cell that cuts the sample into separate pieces of ground."""
    window, row, column = np.nonzero(valid)
    windows, height, width = valid.shape
    return window if windows > 1 else 4 * row // height * 4 + 4 * column // width


def _plainly_changed(pooled: np.ndarray, prior: np.ndarray, bands: int) -> float:
    """The pooled distance that unchanged ground does not reach.

    On real ground it is about log-normal. Its spread is read off the lower half, which changes
    leave alone, and never taken as narrower than Gaussian noise would make it.
    """
    few = some_of(prior > 0, 4 * _CELLS_FOR_THE_SEARCH)
    pooled, prior = pooled[few].clip(min=1e-2), prior[few]
    freedom = _POOL**2 * bands
    gaussian = special.chdtri(freedom, 1e-6) / special.chdtri(freedom, 0.5)
    limit = weighted_quantile(pooled, prior, 0.6)
    for _ in range(6):
        kept = prior * (pooled <= limit)
        low, middle = (weighted_quantile(pooled, kept, share) for share in (0.16, 0.5))
        limit = middle * max((middle / low) ** _SIGMAS, gaussian)
    return max(limit, bands)
