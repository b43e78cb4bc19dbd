"""What a map needs of each tile, and what every scorer is given to fit on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcd._engine import doubts
from xcd._engine.calibration import along_axes
from xcd._engine.registration import register
from xcd._engine.sample import Blurred, Sample
from xcd._errors import InputError
from xcd._grid.frame import Frame
from xcd._kernels.banded import mix_bands
from xcd._kernels.moments import Moments
from xcd._kernels.no_change import NoChange
from xcd._kernels.spectra import principal_directions
from xcd._sensors.model import Layout, SensorModel

# How many cells from a plain change the blur still raises the score.
_SKIRT = 2


class View(NamedTuple):
    """One window of the pair, each image already reduced to the little that is needed of it."""

    frame: Frame
    sums: np.ndarray  # the fine image on the coarse grid, as `Blur.sums` leaves it
    coarse: np.ndarray  # the coarse image times the recipe's projection
    fine: np.ndarray  # the fine image through the recipe's `keep`; empty for a coarse result


@dataclass(frozen=True)
class Recipe:
    """How to compute a result from a View, on the whole of the View's fine or coarse grid."""

    compute: Callable[[View], np.ndarray]
    projection: np.ndarray | None  # None keeps every coarse band
    cell_halo: int
    keep: Callable[[np.ndarray], np.ndarray] | None = None  # None for a result on the coarse grid
    pixel_halo: int = 0


class Scene:
    """A sample seen through a sensor model. Its arrays leave out the sample's empty bands."""

    def __init__(self, sample: Sample, layout: Layout, model: SensorModel) -> None:
        rows, columns = sample.fine_bands, sample.coarse_bands
        self.sample, self.psf = sample, model._psf
        self.shift = along_axes(model.shift, layout)
        self.blurred = Blurred(sample, self.psf, self.shift)
        response = model.response[np.ix_(rows, columns)]
        if not response.any():
            raise InputError("the model's response weighs only empty bands; calibrate on this pair")
        # A band that is empty here, but was not where the model was fitted, hands on its weight.
        left, whole = np.abs(response).sum(axis=1), np.abs(model.response[rows]).sum(axis=1)
        scale = np.divide(whole, left, out=np.zeros_like(left), where=left > 0)
        self.response = (model.gain[rows] * scale)[:, None] * response
        self.offset = model.offset[rows]
        self.fine_noise, self.coarse_noise = model.hr_noise[rows], model.lr_noise[columns]
        self.basis = principal_directions(sample.coarse_moments, model.subspace)

    @cached_property
    def no_change(self) -> NoChange:
        return self.blurred.no_change(self.response)

    def reviewed(self, model: SensorModel) -> SensorModel:
        """A model that may come from another pair, with this pair's agreement and warnings."""
        agreement = register(self.sample, self.basis, self.psf, self.shift).agreement
        used = self.no_change.weights > 0
        predicted = mix_bands(self.response, self.sample.coarse)[:, used] + self.offset[:, None]
        both = np.concatenate([self.blurred.fine[:, used], predicted])
        found = doubts.of_ground(agreement, int(used.sum()))
        found += doubts.of_radiometry(Moments.of(both, self.no_change.weights[used]))
        warnings = tuple(dict.fromkeys(model.warnings + found))
        return replace(model, agreement=agreement, warnings=warnings)

    def quiet(self, margin: int = 0) -> np.ndarray:
        """The cells whose scores stand for no change, for a score that sees `margin` cells."""
        return self.no_change.quiet(_SKIRT + margin, self.blurred.interior)

    def views(self, recipe: Recipe) -> Iterator[View]:
        coarse = self.sample.coarse
        if recipe.projection is not None:
            coarse = mix_bands(recipe.projection, coarse)
        for index, frame in enumerate(self.blurred.frames):
            fine = recipe.keep(self.sample.fine[index]) if recipe.keep else np.empty(0)
            yield View(frame, self.blurred.sums[:, index], coarse[:, index], fine)


def all_bands(fine: np.ndarray) -> np.ndarray:
    return fine
