"""Linear fits between the two images that changed pixels cannot drag along."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xcd._kernels.banded import mix_bands, per_band
from xcd._kernels.moments import Moments, weighted_quantile, whitener

# No two sensors agree to better than this share of a band's deviation; only a simulation does.
_FINEST_AGREEMENT = 1e-3


@dataclass(frozen=True)
class Regression:
    """target ≈ matrix @ source + intercept, with the residual's covariance."""

    matrix: np.ndarray
    intercept: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fit(cls, target: np.ndarray, source: np.ndarray, weights: np.ndarray) -> "Regression":
        n, moments = len(target), Moments.of(np.concatenate([target, source]), weights)
        joint = moments.covariance
        whiten = whitener(joint[n:, n:])
        explained = joint[:n, n:] @ whiten.T
        matrix = explained @ whiten
        floor = _FINEST_AGREEMENT**2 * np.diag(joint)[:n] + 1e-12 * moments.mean[:n] ** 2 + 1e-60
        covariance = joint[:n, :n] - explained @ explained.T + np.diag(floor)
        return cls(matrix, moments.mean[:n] - matrix @ moments.mean[n:], covariance)

    def residual(self, target: np.ndarray, source: np.ndarray) -> np.ndarray:
        return target - mix_bands(self.matrix, source) - per_band(self.intercept, target)

    def distance(self, target: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis length of each residual."""
        white = mix_bands(whitener(self.covariance), self.residual(target, source))
        return np.einsum("i...,i...->...", white, white)


def typical_scale(distance: np.ndarray, prior: np.ndarray, bands: int) -> float:
    """The factor between `distance` and a χ² variable with the same median."""
    return max(weighted_quantile(distance, prior, 0.5) / special.chdtri(bands, 0.5), 1e-2)


def inlier_weights(
    distance: np.ndarray, prior: np.ndarray, bands: int, leeway: float = 1
) -> np.ndarray:
    """Weights that halve where 5% of Gaussian residuals remain, and then fall to nothing."""
    half = leeway * typical_scale(distance, prior, bands) * special.chdtri(bands, 0.05)
    return prior / (1 + (distance / half).clip(max=1e6) ** 3)


def reweight(
    target: np.ndarray, source: np.ndarray, prior: np.ndarray, weights: np.ndarray, rounds: int
) -> tuple[Regression, np.ndarray]:
    """Fit and drop the outliers in turn, starting from `weights`."""
    for _ in range(rounds):
        fit = Regression.fit(target, source, weights)
        weights = inlier_weights(fit.distance(target, source), prior, len(target))
    return fit, weights


def best_of_starts(
    target: np.ndarray, source: np.ndarray, prior: np.ndarray, parts: np.ndarray
) -> Regression:
    """The tightest fit reached from the whole sample or from one of its `parts` (a label each).

    A large change can capture a fit that starts from everything, but it leaves some part alone.
    """

    def spread(fit: Regression) -> float:
        scale = typical_scale(fit.distance(target, source), prior, len(target))
        return np.linalg.slogdet(fit.covariance * scale)[1]

    labels, sizes = np.unique(parts, return_counts=True)
    starts = [prior, *(prior * (parts == label) for label in labels[sizes > 4 * len(source)])]
    tries = [reweight(target, source, prior, start, rounds=3) for start in starts]
    _, weights = min(tries, key=lambda attempt: spread(attempt[0]))
    return reweight(target, source, prior, weights, rounds=8)[0]
