"""Notice fill values that an image does not declare.

Each rule is a property of the image, never of its chunks, and none reads a pixel before the image
is computed. So the warning comes from the first task that meets the fill.
"""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from xcd._errors import InputWarning, warn

# No optical sensor measures these, whatever its units.
CUSTOMARY = (-9999, -32768)
HUGE = 1e36

_PATCH = 3
_FRAYED_EDGE = 3
PATCH_HALO = _PATCH // 2 + _FRAYED_EDGE
CORNERS = tuple(product((slice(None, _PATCH), slice(None, -_PATCH - 1, -1)), repeat=2))


@dataclass(frozen=True)
class ZeroFill:
    """Pixels that are zero in every band are fill.

    With `only_at_edges`, they must also form patches, and zeros must reach a corner of the image.
    """

    only_at_edges: bool
    ringing: int = 0

    def candidates(self, block: np.ndarray) -> np.ndarray:
        """Where no band holds anything but zero or NaN."""
        blank = ~(np.abs(block[len(block) // 2]) > self.ringing)
        if len(block) > 1 and blank.any():
            blank[blank] = ~(np.abs(block[:, blank]) > self.ringing).any(axis=0)
        return blank

    def zeros(self, block: np.ndarray) -> np.ndarray:
        """The candidates that are not nodata already."""
        blank = self.candidates(block)
        if blank.any():
            blank[blank] = ~np.isnan(block[:, blank]).all(axis=0)
        return blank


def starts_with_zeros(*corners: np.ndarray) -> bool:
    """Whether zeros run along an edge from any corner, each cut out by a slice of `CORNERS`.

    A swath's footprint is convex: if it leaves any of the image empty, it leaves a corner empty.
    """
    return any(corner[0].all() or corner[:, 0].all() for corner in corners)


def patches(zero: np.ndarray) -> np.ndarray:
    """The zeros in or beside a solid patch of zeros, as opposed to lone dark pixels."""
    from scipy import ndimage

    solid = ndimage.minimum_filter(np.pad(zero, 1, constant_values=True), _PATCH, mode="nearest")
    return zero & ndimage.maximum_filter(solid, 2 * _FRAYED_EDGE + 1)[1:-1, 1:-1]


class Notices:
    """Warns once of each kind of fill in an image, from whichever task finds it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._told: dict[str, object] = {}

    def __dask_tokenize__(self) -> str:
        return self._name

    def zeros(self) -> None:
        self._tell(
            f"{self._name} has zero fill that it does not declare, which is taken as nodata; "
            "pass nodata=0 to confirm it, or nodata=nan if the zeros are measurements"
        )

    def values(self, found: Sequence[float]) -> None:
        for value in found:
            self._tell(
                f"{self._name} holds the undeclared fill value {value:g}, which is taken as "
                f"nodata; pass nodata={value:g} to confirm it"
            )

    def _tell(self, message: str) -> None:
        mine = object()
        if self._told.setdefault(message, mine) is not mine:
            return
        if distributed := sys.modules.get("distributed"):
            with suppress(ValueError):  # Raised outside a worker.
                distributed.get_worker()
                with warnings.catch_warnings(action="ignore"):
                    distributed.warn(message, InputWarning)  # Shown by the client.
                return
        warn(message)
