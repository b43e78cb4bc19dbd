"""The default detector. docs/method.md explains each step and what it is worth."""

from dataclasses import dataclass, replace
from itertools import islice
from math import ceil, inf, sqrt

import numpy as np

from xcd._engine.scorer import Recipe, Scene, View
from xcd._grid.frame import Frame
from xcd._kernels import discrepancy
from xcd._kernels.banded import mix_bands, per_band
from xcd._kernels.blur import Psf, cell_means
from xcd._kernels.filters import fill_edges, in_strips
from xcd._kernels.moments import finite_samples
from xcd._kernels.no_change import trust
from xcd._kernels.regression import Misfit

_FILL_REACH = 2
_CALM_SHARE, _WINDOWS_FOR_CALM = 0.98, 6
_GUIDE_STEPS, _NO_GUIDE = 512, -(2**15)  # steps in a standard deviation; nodata


@dataclass(frozen=True)
class Auto:
    """The discrepancy is `of_fine @ Yh R + of_coarse @ Yl + intercept`, in standard deviations."""

    of_fine: np.ndarray
    of_coarse: np.ndarray
    intercept: np.ndarray
    texture: float
    leak: tuple[float, float]
    guide_weights: np.ndarray
    guide_offset: float
    ratio: float
    calm: float = inf  # a score that unchanged pixels seldom pass

    @classmethod
    def fit(cls, scene: Scene) -> "Auto":
        used = scene.no_change.weights > 0
        weights, fine = scene.no_change.weights[used], scene.blurred.fine[:, used]
        components = mix_bands(scene.basis.T, scene.sample.coarse)[:, used]
        matching = mix_bands(scene.response, scene.sample.coarse)[:, used]
        forward = Misfit.fit(fine, components, weights)
        backward = Misfit.fit(matching, fine, weights)
        moments, frame = scene.sample.fine_moments, scene.blurred.frames[0]
        guide = _leading_component(moments.covariance)
        auto = cls(
            of_fine=np.vstack([forward.of_target, backward.of_source]),
            of_coarse=np.vstack(
                [forward.of_source @ scene.basis.T, backward.of_target @ scene.response]
            ),
            intercept=np.hstack([forward.intercept, backward.intercept]),
            texture=scene.no_change.texture,
            leak=(_leak(scene.psf, frame, 0), _leak(scene.psf, frame, 1)),
            guide_weights=guide,
            guide_offset=float(guide @ moments.mean),
            ratio=sqrt(frame.y.ratio * frame.x.ratio),
        )
        views = islice(scene.views(auto.recipe("hr", scene.shift)), _WINDOWS_FOR_CALM)
        scores = [
            auto.fine_score(view)[view.frame.under(cells)]
            for view, cells in zip(views, scene.quiet(), strict=False)
        ]
        found = finite_samples(np.concatenate(scores)[None])
        calm = float(np.quantile(found, _CALM_SHARE)) if found.size else 1.0
        return replace(auto, calm=max(calm, 0.01))

    def recipe(self, name: str, shift: tuple[float, float]) -> Recipe:
        halo = discrepancy.CELL_REACH + _FILL_REACH
        if name != "hr":
            return Recipe(self.coarse_score, self.of_coarse, halo)
        halo += discrepancy.SKIRT_REACH + 1 + ceil(max(map(abs, shift)))
        reach = discrepancy.pixel_reach(self.ratio)
        return Recipe(self.fine_score, self.of_coarse, halo, self.guide, reach)

    def guide(self, fine: np.ndarray) -> np.ndarray:
        """The fine image in one band of two bytes: it has to wait for the tile's neighbours."""
        steps = mix_bands(self.guide_weights[None] * _GUIDE_STEPS, fine)
        steps -= self.guide_offset * _GUIDE_STEPS
        steps.clip(_NO_GUIDE + 1, -1 - _NO_GUIDE, out=steps)
        return np.fmax(np.rint(steps, out=steps), _NO_GUIDE, out=steps).astype(np.int16)

    def coarse_score(self, view: View) -> np.ndarray:
        residual = mix_bands(self.of_fine, cell_means(view.sums)) + view.coarse
        residual += per_band(self.intercept, residual)
        residual *= trust(1 - view.sums[-1], self.texture)
        residual = discrepancy.without_drift(residual)
        score = discrepancy.magnitude(discrepancy.unblur(residual, self.leak))
        return discrepancy.favour_breadth(score, residual)

    def fine_score(self, view: View) -> np.ndarray:
        coarse = fill_edges(self.coarse_score(view), _FILL_REACH)
        seen = view.frame.under(np.isfinite(view.coarse[0] + coarse))
        cells = np.concatenate([coarse[None], discrepancy.peak_and_plateau(coarse)])
        planes = view.frame.linear()(np.nan_to_num(cells))
        return in_strips(
            self._outline, discrepancy.pixel_reach(self.ratio), *planes, view.fine[0], seen
        )

    def _outline(
        self,
        score: np.ndarray,
        peak: np.ndarray,
        plateau: np.ndarray,
        steps: np.ndarray,
        seen: np.ndarray,
    ) -> np.ndarray:
        guide = steps * np.float32(1 / _GUIDE_STEPS)
        guide[~seen | (steps == _NO_GUIDE)] = np.nan
        score = discrepancy.favour_contrast(score, guide, self.ratio)
        score = discrepancy.follow_edges(score, guide, self.ratio)
        return discrepancy.trim_skirts(score, peak, plateau, self.calm)


def _leading_component(covariance: np.ndarray) -> np.ndarray:
    """The weights of the first principal component of the standardised bands, at unit variance."""
    deviation = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    return vectors[:, -1] / deviation / np.sqrt(values[-1])


def _leak(psf: Psf, frame: Frame, index: int) -> float:
    """The share of a cell's weight that falls on its neighbour along one axis."""
    ratio = frame[index].ratio
    centre = (round(ratio) - 1) / 2
    inside = 0.0
    for taps, across in zip(
        *(psf.taps(i, np.array([centre]), ratio) for i in (index, 1 - index)), strict=True
    ):
        overlap = np.clip(ratio / 2 + 0.5 - np.abs(taps.source - centre), 0, 1)
        inside += (taps.weight * overlap).sum() * across.weight.sum()
    return float(np.clip((1 - inside) / 2, 0, 0.2))
