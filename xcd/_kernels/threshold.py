"""From a score to a decision."""

import numpy as np
from scipy import special

NODATA = 255


def chi2_threshold(pfa: float, degrees_of_freedom: int) -> float:
    return float(special.chdtri(degrees_of_freedom, pfa))


def calibrated_threshold(unchanged: np.ndarray, cells: int, pfa: float) -> float:
    """The score that a share `pfa` of the `unchanged` scores exceed.

    They come from `cells` coarse pixels, which bounds how rare an event they can show. Past that
    the tail is continued as an exponential, which is how a χ² law ends.
    """
    rarest = min(max(20 / cells, 1e-3), 0.01)
    if pfa >= rarest:
        return float(np.quantile(unchanged, 1 - pfa))
    near, far = np.quantile(unchanged, [1 - 10 * rarest, 1 - rarest])
    return float(far + (far - near) * np.log10(rarest / pfa))


def decide(score: np.ndarray, threshold: float) -> np.ndarray:
    change = (score > threshold).view(np.uint8)
    change[np.isnan(score)] = NODATA
    return change
