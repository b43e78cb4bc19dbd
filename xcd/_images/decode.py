"""From stored numbers to measurements: floating point, nodata as NaN, then scaling."""

from dataclasses import dataclass

import numpy as np

from xcd._images import fill


@dataclass(frozen=True)
class Decoding:
    """How to decode some bands of a stored cube. The arrays have a row for each of them."""

    bands: np.ndarray
    nodata: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    dtype: np.dtype
    zero_fill: fill.ZeroFill | None
    notices: fill.Notices
    unsigned: bool

    def masked(self, stored: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """A floating-point copy of the bands at `rows`, with NaN for nodata."""
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.astype(f"u{stored.dtype.itemsize}")
        block = stored.astype(self.dtype, order="C")
        for values in self.nodata[rows].T:
            if not np.isnan(values).all():
                np.copyto(block, np.nan, where=_equal(stored, values))
        if stored.dtype.kind in "if" and stored.size and _holds_extremes(stored):
            self._mask_extremes(block)
        return block

    def _mask_extremes(self, block: np.ndarray) -> None:
        block[np.isinf(block)] = np.nan
        extreme = np.isin(block, fill.CUSTOMARY) | (np.abs(block) > fill.HUGE)
        if extreme.any():
            self.notices.values([block.flat[extreme.argmax()]])
            block[extreme] = np.nan

    def finish(
        self, block: np.ndarray, blank: np.ndarray | None, rows: slice = slice(None)
    ) -> np.ndarray:
        """Blank out zero fill, then scale, in place."""
        if blank is not None and blank.any():
            if not np.isnan(block[:, blank]).all():
                self.notices.zeros()
            np.copyto(block, np.nan, where=blank)
        if (self.scale[rows] != 1).any():
            block *= self.scale[rows, None, None].astype(self.dtype)
        if self.offset[rows].any():
            block += self.offset[rows, None, None].astype(self.dtype)
        return block


def _equal(stored: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Compare each band with its own value, in the precision in which the value was stored."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = values.astype(stored.dtype)
    fits = stored.dtype.kind == "f" or (narrow == values).all()
    return stored == (narrow if fits else values)[:, None, None]


def _holds_extremes(stored: np.ndarray) -> bool:
    if stored.dtype.kind == "i":
        return bool(stored.min() <= max(fill.CUSTOMARY))
    low, high = np.fmin.reduce(stored, axis=None), np.fmax.reduce(stored, axis=None)
    return float(low) <= max(fill.CUSTOMARY) or float(high) > fill.HUGE
