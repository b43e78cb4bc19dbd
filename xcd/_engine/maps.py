"""Fit a detector and a threshold for each map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from xcd._engine.auto import Auto
from xcd._engine.fusion import Fusion
from xcd._engine.scorer import Recipe, Scene, View
from xcd._kernels.detectors import FITS, Quadratic
from xcd._kernels.filters import local_mean
from xcd._kernels.moments import finite_samples
from xcd._kernels.threshold import calibrated_threshold, chi2_threshold

MAPS = ("hr", "lr", "alr", "wc")
DETECTORS = ("auto", *FITS)
# Below these, scores in standard deviations or their squares are rounding, not noise.
_LEAST_THRESHOLD = {"auto": 0.1, "mad": 0.01, "irmad": 0.01}


@dataclass(frozen=True)
class Rule:
    """How to score and decide. `window` is 1 unless the detector is `scva`."""

    detector: str
    window: int
    pfa: float
    threshold: float | str | None

    @property
    def subtracts(self) -> bool:
        """Whether the detector takes band from band, and so needs the same bands and units."""
        return self.detector in ("cva", "scva")

    def limit(
        self, unchanged: Callable[[], np.ndarray], cells: int, form: Quadratic | None
    ) -> float:
        if self.threshold is None:
            least = _LEAST_THRESHOLD.get(self.detector, 0.0)
            scores = unchanged()
            return max(calibrated_threshold(scores[np.isfinite(scores)], cells, self.pfa), least)
        if form and self.threshold == "chi2":
            return chi2_threshold(self.pfa, form.degrees_of_freedom)
        return float(self.threshold)


@dataclass(frozen=True)
class FittedMaps:
    recipes: dict[str, Recipe]  # `alr` has none: it comes from `hr`
    thresholds: dict[str, float]


def fit_maps(scene: Scene, rule: Rule, names: Sequence[str]) -> FittedMaps:
    method = Auto.fit(scene) if rule.detector == "auto" else Fusion.fit(scene)
    fitted, frames = FittedMaps({}, {}), scene.blurred.frames
    for source in dict.fromkeys("hr" if name == "alr" else name for name in names):
        if isinstance(method, Auto):
            recipe, form = method.recipe(source, scene.shift), None
            scores = [recipe.compute(view) for view in scene.views(recipe)]
        else:
            recipe, form, scores = _fit_form(scene, method.contrast_recipe(source, scene), rule)
        fitted.recipes[source] = recipe
        window_cells = rule.window // 2 / (min(frames[0].ratio) if source == "hr" else 1)
        quiet = scene.quiet(ceil(window_cells))
        for name in {source, "alr" if source == "hr" else source}.intersection(names):
            unchanged = partial(_unchanged_scores, name, scene, scores, quiet)
            fitted.thresholds[name] = rule.limit(unchanged, int(quiet.sum()), form)
    return fitted


def _unchanged_scores(
    name: str, scene: Scene, scores: list[np.ndarray], quiet: np.ndarray
) -> np.ndarray:
    found = []
    for frame, score, cells in zip(scene.blurred.frames, scores, quiet, strict=True):
        score = frame.cell_maximum(score) if name == "alr" else score
        found.append(score[frame.under(cells) if name == "hr" else cells])
    return np.concatenate(found)


def _fit_form(
    scene: Scene, contrast: Recipe, rule: Rule
) -> tuple[Recipe, Quadratic, list[np.ndarray]]:
    contrasts = [contrast.compute(view) for view in scene.views(contrast)]
    form = FITS[rule.detector]([finite_samples(window) for window in contrasts])
    reach, on_fine_grid = rule.window // 2, contrast.keep is not None
    recipe = replace(
        contrast,
        compute=partial(_score_view, contrast.compute, form, rule.window),
        cell_halo=contrast.cell_halo + (0 if on_fine_grid else reach),
        pixel_halo=reach if on_fine_grid else 0,
    )
    return recipe, form, [score(form, rule.window, window) for window in contrasts]


def _score_view(
    contrast: Callable[[View], np.ndarray], form: Quadratic, window: int, view: View
) -> np.ndarray:
    return score(form, window, contrast(view))


def score(form: Quadratic, window: int, contrast: np.ndarray) -> np.ndarray:
    values = form(contrast).astype(np.float32)
    return np.where(np.isnan(values), np.nan, local_mean(values, window)) if window > 1 else values
