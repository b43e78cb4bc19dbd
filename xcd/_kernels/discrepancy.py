"""From the whitened discrepancy between the images, a value per cell, to a score per fine pixel."""

import numpy as np

from xcd._kernels.filters import box, gaussian, guided, local_mean, mean_over, smooth

_DRIFT_SIGMA = 5
_DRIFT_REACH = 10
CELL_REACH = _DRIFT_REACH + 2
P = dict(c=2.0, eps=0.05, leak=1.5, gf=1.4, k=0.5, fl=0.03, soft=0.05)


def magnitude(residual: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", residual, residual) / len(residual))


def without_drift(residual: np.ndarray) -> np.ndarray:
    """Take away what haze and season add to a neighbourhood.

    Only cells in surroundings that look unchanged have a say, so a flood is not taken for drift.
    """
    valid = np.isfinite(residual[0])
    pooled = local_mean(magnitude(residual) ** 2, 3)
    weights = np.where(valid, 1 / (1 + (pooled / P["c"]).clip(max=1e6) ** 2), 0)
    profile = gaussian(_DRIFT_SIGMA, _DRIFT_REACH)
    drift = smooth(np.where(valid, residual, 0) * weights, profile)
    return residual - drift / (smooth(weights, profile) + P["eps"])


def unblur(residual: np.ndarray, leak: tuple[float, float]) -> np.ndarray:
    """Take back from each cell what the blur let in from its neighbours, to first order."""
    for axis, share in zip((-2, -1), leak, strict=True):
        along = np.moveaxis(residual, axis, -1)
        step = np.nan_to_num(np.diff(along), copy=False) * (P["leak"] * share / (1 - 2 * share))
        along = along.copy(order="K")
        along[..., :-1] -= step
        along[..., 1:] += step
        residual = np.moveaxis(along, -1, axis)
    return residual


def _windows(ratio: float) -> tuple[int, int, int, int]:
    """Odd sizes in pixels: of a detail, of its pooling, of its surroundings, of the edge filter."""
    a, b, c, d = (max(2 * int(cells * ratio / 2) + 1, 3) for cells in (1, 0.6, 1.8, P["gf"]))
    return a, b, c, d


def pixel_reach(ratio: float) -> int:
    *contrast, edges = (size // 2 for size in _windows(ratio))
    return sum(contrast) + 2 * edges


def follow_edges(score: np.ndarray, guide: np.ndarray, ratio: float) -> np.ndarray:
    """Share out a smooth score by the fine image. Where `guide` is NaN, so is the result.

    What changed in a cell is likelier what stands out in it, and ends where that thing ends.
    """
    valid = np.isfinite(guide)
    *sizes, edges = _windows(ratio)
    level, pool, surroundings = (mean_over(valid, box(size)) for size in sizes)
    contrast = pool(np.abs(guide - level(guide))) + P["fl"]
    score = score * (contrast / surroundings(contrast)) ** P["k"]
    return guided(score, guide, edges, P["soft"]).clip(min=0)
