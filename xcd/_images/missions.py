"""The reflective bands of Sentinel-2 and Landsat, as ESA and the USGS publish them."""

import re
from typing import NamedTuple

import numpy as np

from xcd._images.spectral import band_key


class MissionBand(NamedTuple):
    wavelength: float
    fwhm: float
    metres: int


def _by_centre(**bands: tuple[float, float, int]) -> dict[str, MissionBand]:
    return {band_key(label): MissionBand(*band) for label, band in bands.items()}


def _by_edges(**bands: tuple[float, float, int]) -> dict[str, MissionBand]:
    return {
        band_key(label): MissionBand((low + high) / 2, high - low, metres)
        for label, (low, high, metres) in bands.items()
    }


# fmt: off
SENTINEL_2A = _by_centre(
    B1=(442.7, 21, 60), B2=(492.4, 66, 10), B3=(559.8, 36, 10), B4=(664.6, 31, 10),
    B5=(704.1, 15, 20), B6=(740.5, 15, 20), B7=(782.8, 20, 20), B8=(832.8, 106, 10),
    B8A=(864.7, 21, 20), B9=(945.1, 20, 60), B10=(1373.5, 31, 60), B11=(1613.7, 91, 20),
    B12=(2202.4, 175, 20),
)
SENTINEL_2B = _by_centre(
    B1=(442.2, 21, 60), B2=(492.1, 66, 10), B3=(559.0, 36, 10), B4=(664.9, 31, 10),
    B5=(703.8, 16, 20), B6=(739.1, 15, 20), B7=(779.7, 20, 20), B8=(832.9, 106, 10),
    B8A=(864.0, 22, 20), B9=(943.2, 21, 60), B10=(1376.9, 30, 60), B11=(1610.4, 94, 20),
    B12=(2185.7, 185, 20),
)
LANDSAT_OLI = _by_edges(
    B1=(435, 451, 30), B2=(452, 512, 30), B3=(533, 590, 30), B4=(636, 673, 30),
    B5=(851, 879, 30), B6=(1566, 1651, 30), B7=(2107, 2294, 30), B8=(503, 676, 15),
    B9=(1363, 1384, 30),
)
LANDSAT_ETM = _by_edges(
    B1=(441, 514, 30), B2=(519, 601, 30), B3=(631, 692, 30), B4=(772, 898, 30),
    B5=(1547, 1749, 30), B7=(2064, 2345, 30), B8=(515, 896, 15),
)
LANDSAT_TM = _by_edges(
    B1=(450, 520, 30), B2=(520, 600, 30), B3=(630, 690, 30), B4=(760, 900, 30),
    B5=(1550, 1750, 30), B7=(2080, 2350, 30),
)
# fmt: on


def wavelengths_from_labels(labels: np.ndarray) -> dict[str, np.ndarray]:
    """Wavelengths for band labels that only Sentinel-2 uses, or nothing."""
    names = [str(label).upper() for label in labels]
    padded = all(re.fullmatch(r"B(0[1-9]|1[0-2]|8A)", name) for name in names)
    if not padded or not {"B08", "B8A"} & set(names):
        return {}
    bands = np.array([SENTINEL_2A[band_key(name)] for name in names])
    return {"wavelength": bands[:, 0], "fwhm": bands[:, 1]}
