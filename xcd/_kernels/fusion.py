"""The exact minimiser of the fusion objective, with a Gaussian prior. See docs/method.md.

    Û = Ū + K (Yh − G Ū) + Q z Rᵀ,        zi = ri (ai I + RᵀR)⁻¹

Only z needs a spatial solve, and it lives on the coarse grid.
"""

from dataclasses import dataclass

import numpy as np

from xcd._kernels.banded import mix_bands
from xcd._kernels.blur import Blur

PRIOR_WEIGHT = 1e-4
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class BandAlgebra:
    """The small matrices of the solution. They belong to the scene, not to a tile."""

    basis: np.ndarray  # E
    fine_basis: np.ndarray  # G = L E
    gain: np.ndarray  # K = C1⁻¹ Gᵀ Λh⁻¹
    unexplained: np.ndarray  # I − G K
    modes: np.ndarray  # Q
    damping: np.ndarray  # a
    to_modes: np.ndarray  # Qᵀ Eᵀ Λl⁻¹

    @classmethod
    def of(
        cls,
        basis: np.ndarray,
        response: np.ndarray,
        fine_noise: np.ndarray,
        coarse_noise: np.ndarray,
        prior_covariance: np.ndarray,
    ) -> "BandAlgebra":
        fine_basis, spread = response @ basis, prior_covariance / PRIOR_WEIGHT
        # K and I − G K in their Woodbury forms, which stay accurate however weak the prior is.
        innovation = np.linalg.inv(fine_basis @ spread @ fine_basis.T + np.diag(fine_noise))
        c0 = (basis.T / coarse_noise) @ basis
        c1 = (fine_basis.T / fine_noise) @ fine_basis + np.linalg.inv(spread)
        whiten = np.linalg.inv(np.linalg.cholesky(c0))
        damping, rotation = np.linalg.eigh(whiten @ c1 @ whiten.T)
        modes = whiten.T @ rotation
        return cls(
            basis=basis,
            fine_basis=fine_basis,
            gain=spread @ fine_basis.T @ innovation,
            unexplained=fine_noise[:, None] * innovation,
            modes=modes,
            damping=damping.clip(min=1e-14),
            to_modes=modes.T @ (basis.T / coarse_noise),
        )

    def coarse_residual(
        self, prior: np.ndarray, fine: np.ndarray, coarse_modes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U1 R and r, from Ū R, Yh R and Qᵀ Eᵀ Λl⁻¹ Yl."""
        first_guess = prior + mix_bands(self.gain, fine - mix_bands(self.fine_basis, prior))
        return first_guess, coarse_modes - mix_bands(self.to_modes @ self.basis, first_guess)


class Gram:
    """RᵀR on a window's coarse grid, with R renormalised by each cell's `coverage`."""

    def __init__(self, blur: Blur, coverage: np.ndarray) -> None:
        self._coverage = coverage
        dense = [[matrix.dense() for matrix in term] for term in blur.terms]
        self._terms = [
            (term.y.along_x(y), term.x.along_x(x)) for term in blur.terms for y, x in dense
        ]
        self._eigen = []
        for matrix, product in zip(dense[0], self._terms[0], strict=True):
            total = matrix.sum(axis=1)
            total[np.abs(total) < 1e-3 * np.abs(total).max()] = np.inf
            self._eigen.append(np.linalg.eigh(product / np.outer(total, total)))

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        cells = cells / self._coverage
        return sum(y @ cells @ x.T for y, x in self._terms) / self._coverage

    def _approximate_solve(self, residual: np.ndarray, damping: np.ndarray) -> np.ndarray:
        (y_values, y), (x_values, x) = self._eigen
        spectrum = np.outer(y_values, x_values).clip(min=0) + damping
        return y @ ((y.T @ residual @ x) / spectrum) @ x.T

    def solve(self, residual: np.ndarray, damping: np.ndarray, tolerance: float) -> np.ndarray:
        """z from r, by conjugate gradients. A NaN in r marks a cell with no observation.

        The preconditioner is exact for a separable blur and no missing cell: one step then ends it.
        """
        observed = np.isfinite(residual).all(axis=0)
        left, damping = np.where(observed, residual, 0.0), damping[:, None, None]
        goal = tolerance**2 * _dot(left, left)
        z, direction, previous = np.zeros_like(left), np.zeros_like(left), np.ones_like(goal)
        for _ in range(_MOST_ITERATIONS):
            if (_dot(left, left) <= goal).all():
                break
            guess = self._approximate_solve(left, damping) * observed
            progress = _dot(left, guess)
            direction = guess + _quotient(progress, previous) * direction
            image = (self(direction) + damping * direction) * observed
            step = _quotient(progress, _dot(direction, image))
            z += step * direction
            left -= step * image
            previous = progress
        return z


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("kyx,kyx->k", a, b)[:, None, None]


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)


def solver_reach(rows: np.ndarray, tolerance: float) -> int:
    """How many cells away the solve still feels more than `tolerance`, given one axis of R."""
    gram = rows @ rows.T
    middle = len(gram) // 2
    inverse = np.abs(np.linalg.inv(gram + 1e-9 * gram.max() * np.eye(len(gram))))
    # With a non-integer ratio the rows differ, so look at several.
    row, column = np.nonzero(inverse[middle - 4 : middle + 4] > tolerance * inverse[middle].max())
    return int(np.abs(column - (row + middle - 4)).max())
