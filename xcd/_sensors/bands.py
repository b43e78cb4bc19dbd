"""What is known of an image's bands, without its pixels."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Bands:
    """`wavelength` (the centres) and `fwhm` are in nm and in the image's order, NaN if unknown."""

    count: int
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "wavelength", _lengths(self.wavelength))
        object.__setattr__(self, "fwhm", _lengths(self.fwhm))
        if self.names is not None:
            object.__setattr__(self, "names", tuple(map(str, self.names)))

    def take(self, index: np.ndarray) -> "Bands":
        """The bands that an array of positions or a boolean mask selects."""
        kept = np.arange(self.count)[index]
        return Bands(
            len(kept),
            None if self.wavelength is None else self.wavelength[kept],
            None if self.fwhm is None else self.fwhm[kept],
            None if self.names is None else tuple(self.names[band] for band in kept),
        )


def _lengths(values: np.ndarray | None) -> np.ndarray | None:
    """Headers write an unknown length as zero or a negative fill value."""
    if values is None:
        return None
    lengths = np.array(values, dtype=float, ndmin=1)
    known = np.isfinite(lengths) & (lengths > 0)
    return np.where(known, lengths, np.nan) if known.any() else None
