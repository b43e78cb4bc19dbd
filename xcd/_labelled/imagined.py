"""The two sensors of a simulation, checked from the cube's metadata before any pixel is read."""

from dataclasses import dataclass
from math import ceil, floor
from typing import Any

import numpy as np
import xarray as xr

from xcd._errors import InputError
from xcd._grid.frame import Axis, Frame
from xcd._images.image import bands_of
from xcd._kernels.blur import Psf
from xcd._labelled.arguments import psf_from
from xcd._sensors.bands import Bands
from xcd._sensors.response import imagined_sensor


@dataclass(frozen=True, eq=False)
class Sensors:
    bands: Bands  # the cube's
    response: Any  # as the user gave it
    grids: Frame
    psf: float | np.ndarray
    blur: Psf
    noise_share: float  # of each band's mean square

    def fine_sensor(self, usable: np.ndarray) -> tuple[np.ndarray, Bands]:
        """The response on the cube's usable bands, and the fine image's bands."""
        matrix, fine = imagined_sensor(self.response, self.bands)
        if fine.wavelength is not None and not usable.all():
            matrix, fine = imagined_sensor(self.response, self.bands.take(usable))
        else:
            matrix = matrix[:, usable]
        if not matrix.any(axis=1).all():
            raise InputError(
                f"fine band {matrix.any(axis=1).argmin() + 1} has no weight on the cube's bands; "
                "pass a response that the cube covers, such as 'pan' or a list of a sensor's bands"
            )
        return matrix, fine


def plan_sensors(cube: xr.DataArray, response: Any, ratio: Any, psf: Any, snr: Any) -> Sensors:
    blur = psf_from(psf)
    given = np.array(psf, dtype=float) if np.ndim(psf) else float(psf)
    grids = _grids(cube.shape[1:], ratio)
    sensors = Sensors(bands_of(cube), response, grids, given, blur, _noise_share(snr))
    sensors.fine_sensor(np.ones(len(cube), bool))
    return sensors


def _grids(shape: tuple[int, ...], ratio: Any) -> Frame:
    """As many whole cells as fit from the first corner, and the pixels that lie in them."""
    steps = np.ravel(ratio)
    if steps.dtype.kind not in "iuf" or len(steps) not in (1, 2) or not (steps >= 1).all():
        raise InputError(f"ratio={ratio!r} is not a coarse pixel's size; pass 1 or more, or (y, x)")
    axes = []
    for pixels, step in zip(shape, np.resize(steps, 2).tolist(), strict=True):
        cells = floor(pixels / step + 1e-9)
        if cells < 2:
            raise InputError(
                f"ratio={ratio!r} leaves under two coarse pixels across the cube's "
                f"{shape[0]} x {shape[1]}; pass a ratio of {min(shape) / 2:g} or less"
            )
        axes.append(Axis.of(ceil(cells * step - 0.501), cells, (step - 1) / 2, step))
    return Frame(*axes)


def _noise_share(snr: Any) -> float:
    if snr is None:
        return 0.0
    if not isinstance(snr, int | float | np.number) or not snr >= -100:
        raise InputError(f"snr={snr!r} is not a level in dB; pass one such as 30, or None")
    return 10 ** (-float(snr) / 10)
