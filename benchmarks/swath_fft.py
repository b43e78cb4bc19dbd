"""The peer without tiles: the whole scene fused in memory, by FFT, with periodic edges.

It minimises the same objective as xcd, in closed form, and is told the true sensors.
"""

import numpy as np
from scipy import fft, linalg, ndimage

COMPONENTS, PRIOR_WEIGHT = 10, 1e-4


def fuse(hr: np.ndarray, lr: np.ndarray, response: np.ndarray, noise: float) -> np.ndarray:
    """The cube (band, y, x), for a box blur one cell wide and one noise level in all bands."""
    shape, ratio = hr.shape[1:], hr.shape[1] // lr.shape[1]
    box = np.zeros(shape, "float32")
    box[:ratio, :ratio] = ratio**-2
    transfer = fft.rfft2(box)

    def filtered(image: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(image, workers=-1) * spectrum, image.shape[1:], workers=-1)

    def degrade(fine: np.ndarray) -> np.ndarray:
        return filtered(fine, transfer.conj())[:, ::ratio, ::ratio]

    def spread(coarse: np.ndarray) -> np.ndarray:
        fine = np.zeros((len(coarse), *shape), "float32")
        fine[:, ::ratio, ::ratio] = coarse
        return filtered(fine, transfer)

    def mix(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
        return np.tensordot(matrix.astype("float32"), image, 1)

    pixels = lr.reshape(len(lr), -1).astype("float64")
    basis = linalg.eigh(pixels @ pixels.T)[1][:, -COMPONENTS:]
    coarse = mix(basis.T, lr)
    prior = np.stack([ndimage.zoom(u, ratio, mode="grid-wrap", grid_mode=True) for u in coarse])
    covariance = np.cov((coarse - degrade(prior)).reshape(COMPONENTS, -1))

    seen = response @ basis
    precision = seen.T @ seen + PRIOR_WEIGHT * noise**2 * linalg.inv(covariance)
    weights, rotation = linalg.eigh(precision)
    sharpened = prior + mix(linalg.solve(precision, seen.T), hr - mix(seen, prior))

    impulse = np.zeros((1, *lr.shape[1:]), "float32")
    impulse[0, 0, 0] = 1
    gram = fft.rfft2(degrade(spread(impulse))).real
    residual = mix(rotation.T, coarse - degrade(sharpened))
    correction = filtered(residual, 1 / (weights[:, None, None] + gram))
    return mix(basis, sharpened + mix(rotation, spread(correction)))


def change_score(hr: np.ndarray, cube: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Change vector analysis of the fine image against its prediction."""
    observed = hr.reshape(len(hr), -1)
    predicted = response.astype("float32") @ cube.reshape(len(cube), -1)
    difference = observed - predicted
    weighted = linalg.inv(np.cov(observed) + np.cov(predicted)) @ difference
    return (difference * weighted).sum(axis=0).astype("float32").reshape(hr.shape[1:])
