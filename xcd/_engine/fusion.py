"""The fusion of one window, and its disagreement with each image, without forming the cube."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from xcd._engine.scorer import Recipe, Scene, View, all_bands
from xcd._grid.frame import Axis, Frame, Span
from xcd._kernels.banded import Banded, Separable, mix_bands, per_band
from xcd._kernels.blur import Blur, Psf, cell_means
from xcd._kernels.filters import fill_edges
from xcd._kernels.fusion import BandAlgebra, Gram, solver_reach
from xcd._kernels.moments import finite_samples
from xcd._kernels.no_change import trust

_LONGEST_REACH = 64
_CUBIC_REACH = 2


@dataclass(frozen=True)
class _Operators:
    """R over everything that a window's cells see, whichever pixels the window itself holds."""

    blur: Blur
    coverage: np.ndarray
    cubic: Separable

    @classmethod
    def of(cls, frame: Frame, psf: Psf) -> "_Operators":
        axes = []
        for index, axis in enumerate(frame):
            cells = Span(0, axis.cells)
            axes.append(axis.window(axis.pixels_under(cells, axis.sight(psf, index)), cells))
        seen = Frame(*axes)
        coverage = seen.coverage(psf, Span(0, seen.y.pixels), Span(0, seen.x.pixels))
        return cls(seen.blur(psf), np.where(coverage > 1e-3, coverage, 1), seen.cubic())

    def blur_of_interpolation(self, cells: np.ndarray) -> np.ndarray:
        """Ū R from the coarse values of Ū, with no visit to the fine grid."""
        interpolations = [matrix.dense() for matrix in self.cubic]
        terms = [
            Separable(
                *(
                    Banded.from_dense(r.along_y(i))
                    for r, i in zip(term, interpolations, strict=True)
                )
            )
            for term in self.blur.terms
        ]
        return Blur(terms)(cells) / self.coverage


@dataclass(frozen=True)
class _Solution:
    """The coarse-grid part of the fusion, from which the rest follows pixel by pixel."""

    prior: np.ndarray  # the values that Ū interpolates
    z: np.ndarray  # divided by the coverage, ready for `Blur.spread`
    blurred: np.ndarray  # Û R


@dataclass(frozen=True)
class Fusion:
    algebra: BandAlgebra
    response: np.ndarray
    offset: np.ndarray
    mean: np.ndarray  # of the components
    psf: Psf
    tolerance: float
    halo: int
    texture: float = 0.0  # see `trust`; zero leaves partly seen cells as they are

    @classmethod
    def fit(cls, scene: Scene, tolerance: float = 1e-6) -> "Fusion":
        """The scene-wide statistics. Tiles then agree with the whole to about `tolerance`."""
        frames, psf = scene.blurred.frames, scene.psf
        components = mix_bands(scene.basis.T, scene.sample.coarse).astype(float)
        mean = scene.basis.T @ scene.sample.coarse_moments.mean
        lost = []
        for frame, window in zip(frames, components.swapaxes(0, 1), strict=True):
            missed = window - _Operators.of(frame, psf).blur_of_interpolation(_filled(window, mean))
            lost.append(missed[:, frame.coverage(psf, frame.y.in_use, frame.x.in_use) > 0.2])
        missed = finite_samples(np.hstack(lost))
        covariance = missed @ missed.T / missed.shape[1]
        # The ridge keeps Σ invertible, also at ratio 1, where interpolation loses nothing.
        spread = scene.basis.T @ scene.sample.coarse_moments.covariance @ scene.basis
        ridge = (1e-6 * np.trace(covariance) + 1e-10 * np.trace(spread)) / len(mean)
        covariance += ridge * np.eye(len(mean))
        noises = scene.fine_noise, scene.coarse_noise
        algebra = BandAlgebra.of(scene.basis, scene.response, *noises, covariance)
        halo = _halo(frames[0], psf, tolerance)
        return cls(algebra, scene.response, scene.offset, mean, psf, tolerance, halo)

    @property
    def projection(self) -> np.ndarray:
        """All that the solver needs of the coarse bands: L Yl, Eᵀ Yl and Qᵀ Eᵀ Λl⁻¹ Yl."""
        return np.vstack([self.response, self.algebra.basis.T, self.algebra.to_modes])

    def components_recipe(self) -> Recipe:
        return Recipe(self.components, self.projection, self.halo, all_bands)

    def contrast_recipe(self, name: str, scene: Scene) -> Recipe:
        """The observation of map `name` stacked on its difference from the prediction."""
        wary = replace(self, texture=scene.no_change.texture)
        if name == "hr":
            return Recipe(wary.fine_contrast, self.projection, self.halo, all_bands)
        if name == "lr":
            return Recipe(wary.coarse_contrast, None, self.halo)
        return Recipe(wary.degraded_contrast, self.response, 0)

    def components(self, view: View) -> np.ndarray:
        """Û; the cube is E Û."""
        algebra, solution = self.algebra, self._solve(view)
        keeps_prior = np.eye(len(self.mean)) - algebra.gain @ algebra.fine_basis
        return self._on_fine_grid(view, solution, algebra.gain, keeps_prior, algebra.modes)

    def fine_contrast(self, view: View) -> np.ndarray:
        """Yh, and Yh − Ŷh."""
        left, g, solution = self.algebra.unexplained, self.algebra.fine_basis, self._solve(view)
        residual = self._on_fine_grid(view, solution, left, -left @ g, -g @ self.algebra.modes)
        return np.concatenate([view.fine, residual])

    def coarse_contrast(self, view: View) -> np.ndarray:
        """Yl, and Yl − Ŷl."""
        observed = view.coarse
        solution = self._solve(view._replace(coarse=mix_bands(self.projection, observed)))
        residual = observed - mix_bands(self.algebra.basis, solution.blurred)
        return np.concatenate([observed, residual], dtype=observed.dtype)

    def degraded_contrast(self, view: View) -> np.ndarray:
        """Yh R, and Yh R − L Yl: the comparison that needs no fusion."""
        fine = self._blurred_fine(view, view.coarse)
        return np.concatenate([fine, fine - view.coarse], dtype=view.coarse.dtype)

    def _blurred_fine(self, view: View, expected: np.ndarray) -> np.ndarray:
        fine = cell_means(view.sums) - per_band(self.offset, view.sums)
        y, x = view.frame
        imaged = view.frame.coverage(self.psf, y.imaged, x.imaged).clip(min=1e-3)
        return expected + (fine - expected) * trust(1 - view.sums[-1] / imaged, self.texture)

    def _solve(self, view: View) -> _Solution:
        edges = np.cumsum([len(self.offset), len(self.mean)])
        expected, components, modes = np.split(view.coarse.astype(float), edges)
        operators, prior = _Operators.of(view.frame, self.psf), _filled(components, self.mean)
        first_guess, residual = self.algebra.coarse_residual(
            operators.blur_of_interpolation(prior), self._blurred_fine(view, expected), modes
        )
        gram = Gram(operators.blur, operators.coverage)
        z = gram.solve(residual, self.algebra.damping, self.tolerance / 10)
        blurred = first_guess + mix_bands(self.algebra.modes, gram(z))
        return _Solution(prior, z / operators.coverage, blurred)

    def _on_fine_grid(
        self,
        view: View,
        solution: _Solution,
        of_fine: np.ndarray,
        of_prior: np.ndarray,
        of_z: np.ndarray,
    ) -> np.ndarray:
        """A mix of Yh, Ū and z Rᵀ, with the bands mixed while the arrays are still coarse."""
        frame, dtype = view.frame, view.fine.dtype
        result = mix_bands(of_fine, view.fine - per_band(self.offset, view.fine))
        result += frame.cubic()(mix_bands(of_prior, solution.prior).astype(dtype))
        result += frame.blur(self.psf).spread(mix_bands(of_z, solution.z).astype(dtype))
        seen = frame.under(np.isfinite(view.coarse).all(axis=0))
        np.copyto(result, np.nan, where=~seen)
        return result


def _filled(components: np.ndarray, mean: np.ndarray) -> np.ndarray:
    filled = fill_edges(components, _CUBIC_REACH)
    return np.where(np.isnan(filled), per_band(mean, filled), filled)


def _halo(frame: Frame, psf: Psf, tolerance: float) -> int:
    """The cells a tile must see beyond its own: the solver's reach, the blur's and the prior's."""
    reaches = []
    for index, axis in enumerate(frame):
        sight, cells = axis.sight(psf, index), 2 * _LONGEST_REACH + 1
        endless = Axis.of(
            ceil(cells * axis.ratio + 2 * sight), cells, sight + axis.first % 1, axis.ratio
        )
        rows = [
            Banded(taps, endless.pixels) for taps in psf.taps(index, endless.centres(), axis.ratio)
        ]
        solver = solver_reach(rows[0].dense(), tolerance)
        # Terms beyond the first make a kernel sharper or wider in ways that one axis cannot show.
        solver = min(solver * min(len(rows), 2), _LONGEST_REACH)
        reaches.append(solver + 2 * ceil(sight / axis.ratio))
    return max(reaches) + 2 * _CUBIC_REACH
