"""Filters that leave nodata out. All act on the last two axes."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from xcd._kernels.banded import Banded, Separable, Taps
from xcd._kernels.box import box_mean

_STRIP_PIXELS = 250_000


def gaussian_mean(image: np.ndarray, sigma: float, reach: int) -> np.ndarray:
    """The weighted local mean of an image with no NaN, renormalised at its edges."""
    return Separable(*(_gaussian(sigma, reach, length) for length in image.shape[-2:]))(image)


@lru_cache(maxsize=64)
def _gaussian(sigma: float, reach: int, length: int) -> Banded:
    offset = np.arange(-reach, reach + 1)
    index = np.arange(length)[:, None] + offset
    weight = Taps(index, np.exp(-0.5 * (offset / sigma) ** 2)).within(0, length)
    return Banded(Taps(index, weight / weight.sum(axis=1, keepdims=True)), length)


def mean_over(valid: np.ndarray, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """A mean over odd squares that counts the `valid` pixels only; NaN where there is none."""
    if valid.all():
        return partial(box_mean, size=size)
    count = box_mean(valid.astype(np.float32), size)
    count[count == 0] = np.nan
    return lambda image: box_mean(np.where(valid, image, 0), size) / count


def local_mean(image: np.ndarray, size: int) -> np.ndarray:
    """The mean over a square window, which also reaches into the edges of NaN areas."""
    return mean_over(np.isfinite(image), size)(image)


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
    mean = mean_over(np.isfinite(guide), size)
    guide_mean, image_mean = mean(guide), mean(image)
    product = guide * image
    slope = mean(product)
    slope -= np.multiply(guide_mean, image_mean, out=product)
    variance = mean(np.square(guide, out=product))
    variance -= np.square(guide_mean, out=product)
    slope /= np.add(variance, softness, out=variance)
    intercept = np.subtract(image_mean, np.multiply(slope, guide_mean, out=product), out=product)
    return mean(slope) * guide + mean(intercept)


def in_strips(local: Callable[..., np.ndarray], reach: int, *planes: np.ndarray) -> np.ndarray:
    """`local(*planes)`, for a filter that sees `reach` rows, in pieces that stay in the cache."""
    height, width = planes[0].shape
    strips = max(round(height / max(_STRIP_PIXELS / width, 8 * reach)), 1)
    result = np.empty_like(planes[0])
    for top, bottom in pairwise(height * strip // strips for strip in range(strips + 1)):
        above = min(top, reach)
        strip = local(*(plane[top - above : bottom + reach] for plane in planes))
        result[top:bottom] = strip[above : above + bottom - top]
    return result
