"""Moving values between the coarse and the fine grid."""

import numpy as np

from xcd._kernels.banded import Banded, Taps


def linear(positions: np.ndarray, cells: int) -> Banded:
    """Linear interpolation at `positions`, in cells. The edge cells repeat outwards."""
    index, distance = _neighbours(positions, 1)
    return Banded(Taps(index.clip(0, cells - 1), 1 - distance), cells)


def cubic(positions: np.ndarray, cells: int) -> Banded:
    """Keys' cubic convolution at `positions`, in cells. The edge cells repeat outwards."""
    index, d = _neighbours(positions, 2)
    weight = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    return Banded(Taps(index.clip(0, cells - 1), weight), cells)


def _neighbours(positions: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.floor(positions).astype(int)[:, None] + np.arange(1 - reach, 1 + reach)
    return index, np.abs(index - positions[:, None])


def cell_maximum(score: np.ndarray, owners: list[np.ndarray], cells: tuple[int, int]) -> np.ndarray:
    """The highest score in each cell, given for each axis the cell of every pixel, ascending."""
    for axis, (owner, count) in enumerate(zip(owners, cells, strict=True)):
        edges = np.searchsorted(owner, np.arange(count + 1))
        first, last = edges[:-1].clip(max=len(owner) - 1), (edges[1:] - 1).clip(min=0)
        highest = score.take(first, axis)
        for step in range(1, np.diff(edges).max()):
            np.fmax(highest, score.take(np.minimum(first + step, last), axis), out=highest)
        np.moveaxis(highest, axis, 0)[np.diff(edges) == 0] = np.nan
        score = highest
    return score
