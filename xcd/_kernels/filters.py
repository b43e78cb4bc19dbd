"""Filters that leave nodata out. All act on the last two axes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from xcd._kernels.banded import Banded, Separable, Taps

Profile = tuple[float, ...]


def box(size: int) -> Profile:
    return (1.0,) * size


def gaussian(sigma: float, reach: int) -> Profile:
    return tuple(np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))


@lru_cache(maxsize=128)
def _moving_mean(profile: Profile, length: int) -> Banded:
    index = np.arange(length)[:, None] + np.arange(len(profile)) - len(profile) // 2
    weight = Taps(index, np.array(profile)).within(0, length)
    return Banded(Taps(index, weight / weight.sum(axis=1, keepdims=True)), length)


def smooth(image: np.ndarray, profile: Profile) -> np.ndarray:
    """The weighted local mean of an image with no NaN, renormalised at its edges."""
    return Separable(*(_moving_mean(profile, length) for length in image.shape[-2:]))(image)


def mean_over(valid: np.ndarray, profile: Profile) -> Callable[[np.ndarray], np.ndarray]:
    """A local mean that counts the `valid` pixels only; NaN where there is none in reach."""
    if valid.all():
        return lambda image: smooth(image, profile)
    share = smooth(valid.astype(np.float32), profile)
    share[share == 0] = np.nan
    return lambda image: smooth(np.where(valid, image, 0), profile) / share


def local_mean(image: np.ndarray, size: int) -> np.ndarray:
    """The mean over a square window, which also reaches into the edges of NaN areas."""
    return mean_over(np.isfinite(image), box(size))(image)


def fill_edges(image: np.ndarray, reach: int) -> np.ndarray:
    """Replace each NaN within `reach` of valid pixels with their mean."""
    valid = np.isfinite(image)
    return image if valid.all() else np.where(valid, image, local_mean(image, 2 * reach + 1))


def detail(image: np.ndarray) -> np.ndarray:
    """What is left once the local mean is taken away."""
    return image - local_mean(image, 5)


def dilate(mask: np.ndarray, reach: int) -> np.ndarray:
    return extreme(np.fmax, mask, reach)


def extreme(pick: np.ufunc, image: np.ndarray, reach: int) -> np.ndarray:
    """The local maximum (`np.fmax`) or minimum (`np.fmin`) over a square."""
    for _ in range(2):
        source, image = image, image.copy(order="K")
        for step in range(1, reach + 1):
            pick(image[..., step:], source[..., :-step], out=image[..., step:])
            pick(image[..., :-step], source[..., step:], out=image[..., :-step])
        image = image.swapaxes(-1, -2)
    return image


def guided(image: np.ndarray, guide: np.ndarray, size: int, softness: float) -> np.ndarray:
    """He, Sun and Tang's guided filter: smooth `image`, but not across the guide's edges.

    In each window the image is fitted as a line in the guide. `softness` is the variance of the
    guide below which a window counts as flat. Both inputs are NaN at the same pixels.
    """
    mean = mean_over(np.isfinite(guide), box(size))
    guide_mean, image_mean = mean(guide), mean(image)
    slope = mean(guide * image) - guide_mean * image_mean
    slope /= mean(guide * guide) - guide_mean * guide_mean + softness
    return mean(slope) * guide + mean(image_mean - slope * guide_mean)
