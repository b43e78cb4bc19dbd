"""Means and covariances that merge across pieces of a scene, and safe ways to invert them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

# Directions with less of the variance than this are rounding noise of float32 bands.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, weights: np.ndarray | None = None) -> "Moments":
        """Summarise finite (band, sample) values."""
        weights = np.ones(samples.shape[1]) if weights is None else weights.astype(float)
        total = float(weights.sum())
        if not total:
            return cls(0.0, np.zeros(len(samples)), np.zeros((len(samples),) * 2))
        # Measured from one sample, a constant band has a variance of exactly zero.
        origin = samples[:, weights.argmax()].astype(float)
        centred = samples - origin[:, None]
        mean = centred @ weights / total
        centred -= mean[:, None]
        centred *= np.sqrt(weights)
        return cls(total, origin + mean, centred @ centred.T)

    def __add__(self, other: "Moments") -> "Moments":
        if not self.weight:
            return other
        total, step = self.weight + other.weight, other.mean - self.mean
        between = np.outer(step, step) * self.weight * other.weight / total
        mean = self.mean + step * other.weight / total
        return Moments(total, mean, self.scatter + other.scatter + between)

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / self.weight

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def merge(parts: Iterable[Moments]) -> Moments:
    return reduce(Moments.__add__, parts)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W, with a row for each direction that varies, such that W C Wᵀ = I."""
    deviation = np.sqrt(np.diag(covariance).clip(min=0))
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > _RANK_TOLERANCE * max(values[-1], 1)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def finite_samples(image: np.ndarray) -> np.ndarray:
    """The pixels of a (band, ...) array that have every band, as (band, sample)."""
    samples = image.reshape(len(image), image[0].size)
    valid = np.isfinite(samples).all(axis=0)
    return samples if valid.all() else samples[:, valid]


def thin_out(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread over `range(count)` with no period to match an image's."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    if weights.min() == weights.max():
        return float(np.quantile(values, share))
    order = values.argsort()
    below = weights[order].cumsum()
    return float(values[order[below.searchsorted(share * below[-1])]])


def some_of(mask: np.ndarray, most: int) -> np.ndarray:
    """The flat indices of at most `most` of a mask's true entries."""
    index = np.flatnonzero(mask)
    return index[thin_out(len(index), most)]
