"""From the whitened discrepancy between the images, a value per cell, to a score per fine pixel."""

import numpy as np

from xcd._kernels.filters import extreme, gaussian_mean, guided, local_mean, mean_over

# In cells.
_DRIFT_SIGMA, _DRIFT_REACH = 5, 10
_BREADTH_REACH = 6
_PEAK_REACH, _PLATEAU_REACH = 2, 4
CELL_REACH = 1 + _DRIFT_REACH + _BREADTH_REACH
SKIRT_REACH = _PLATEAU_REACH + 1
# Windows on the fine grid: so many cells, but at least so many pixels.
_DETAIL, _POOL, _SURROUNDINGS, _EDGE_FILTER = (1.0, 3), (0.6, 3), (1.8, 5), (1.4, 5)

_SUSPECT = 4.0  # the pooled squared discrepancy at which a cell's say in the drift is halved
_UNBLUR = 1.5  # more than the first-order 1, since the interpolation that follows blurs again
_BREADTH_GAIN = 3
_FLAT = 0.05  # in the guide's units, whose variance is 1
_OUTLINE = 0.3  # of the peak


def magnitude(residual: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", residual, residual) / len(residual))


def without_drift(residual: np.ndarray) -> np.ndarray:
    """Take away what haze and season add to a neighbourhood.

    Only cells in surroundings that look unchanged have a say, so a flood is not taken for drift.
    """
    valid = np.isfinite(residual[0])
    pooled = local_mean(magnitude(residual) ** 2, 3)
    weights = np.where(valid, 1 / (1 + (pooled / _SUSPECT).clip(max=1e6) ** 2), 0)
    drift, say = (
        gaussian_mean(image, _DRIFT_SIGMA, _DRIFT_REACH)
        for image in (np.where(valid, residual * weights, 0), weights)
    )
    return residual - drift / (say + 0.05)


def unblur(residual: np.ndarray, leak: tuple[float, float]) -> np.ndarray:
    """Take back from each cell the share that the blur let in from its neighbours in y and x."""
    for axis, share in zip((-2, -1), leak, strict=True):
        along = np.moveaxis(residual, axis, -1)
        step = np.diff(along) * (_UNBLUR * share / (1 - 2 * share))
        step[np.isnan(step)] = 0
        along = along.copy(order="K")
        along[..., :-1] -= step
        along[..., 1:] += step
        residual = np.moveaxis(along, -1, axis)
    return residual


def favour_breadth(score: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Raise the score where a whole area leans the same way, as under a flood or a burn."""
    direction = residual / np.sqrt(1 + magnitude(residual) ** 2)
    accord = magnitude(mean_over(np.isfinite(score), 2 * _BREADTH_REACH + 1)(direction))
    return score * (1 + _BREADTH_GAIN * accord**4)


def _windows(ratio: float) -> list[int]:
    """Odd sizes, in pixels."""
    sizes = _DETAIL, _POOL, _SURROUNDINGS, _EDGE_FILTER
    return [max(2 * int(cells * ratio / 2) + 1, least) for cells, least in sizes]


def pixel_reach(ratio: float) -> int:
    *contrast, edges = (size // 2 for size in _windows(ratio))
    return sum(contrast) + 2 * edges


def favour_contrast(score: np.ndarray, guide: np.ndarray, ratio: float) -> np.ndarray:
    """What changed in a cell is likelier what stands out in it. NaN where `guide` is."""
    valid = np.isfinite(guide)
    level, pool, surroundings = (mean_over(valid, size) for size in _windows(ratio)[:3])
    contrast = pool(np.abs(guide - level(guide))) + _FLAT
    return score * np.sqrt(contrast / surroundings(contrast))


def follow_edges(score: np.ndarray, guide: np.ndarray, ratio: float) -> np.ndarray:
    return guided(score, guide, _windows(ratio)[3], _FLAT).clip(min=0)


def peak_and_plateau(score: np.ndarray) -> np.ndarray:
    """For each cell, the height of the strongest change nearby, and what holds all round it."""
    peak = extreme(np.fmax, 0.2 * score + 0.8 * local_mean(score, 3), _PEAK_REACH)
    return np.stack([peak, extreme(np.fmin, extreme(np.fmax, score, 1), _PLATEAU_REACH)])


def trim_skirts(
    score: np.ndarray, peak: np.ndarray, plateau: np.ndarray, calm: float
) -> np.ndarray:
    """End a strong change part-way down its flank, not where its blur sinks into the noise.

    Scores further down are pressed, in order, under the `calm` level. A weak part inside a change
    is held up by the plateau round it.
    """
    kept = score / (_OUTLINE * peak + 1e-6)
    np.minimum(kept, 1, out=kept)
    for _ in range(3):
        kept *= kept
    pressed = 1 + (score / calm) ** 2
    np.maximum(kept, np.reciprocal(np.sqrt(pressed, out=pressed), out=pressed), out=kept)
    kept *= score
    return np.minimum(np.maximum(kept, plateau, out=kept), score, out=kept)
