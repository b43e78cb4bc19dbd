"""The spectral response: each fine band as a weighted sum of the coarse bands."""

from typing import Any

import numpy as np

from xcd._errors import InputError
from xcd._sensors.bands import Bands
from xcd._sensors.catalogue import KNOWN_SENSORS, find_sensor, sensor_curves
from xcd._sensors.curves import Curve, weights_on, widths


def response_from_wavelengths(fine: Bands, coarse: Bands) -> np.ndarray | None:
    """The response (fine x coarse) that the bands' centres and widths imply, None without them.

    Rows sum to one. A fine band that the coarse bands miss has a row of zeros.

    >>> coarse = Bands(3, np.array([500, 600, 700]), np.array([100, 100, 100]))
    >>> fine = Bands(3, np.array([600, 650, 1600]), np.array([100, 40, 90]))
    >>> response_from_wavelengths(fine, coarse).round(2).tolist()
    [[0.0, 1.0, 0.0], [0.0, 0.5, 0.5], [0.0, 0.0, 0.0]]
    """
    if fine.wavelength is None or coarse.wavelength is None:
        return None
    response = np.zeros((fine.count, coarse.count))
    for row, centre, fwhm, guessed in zip(response, fine.wavelength, *widths(fine), strict=True):
        if np.isfinite(centre):
            row[:] = weights_on(Curve.nominal(centre, fwhm, guessed), coarse)
    return response


def resolve_response(response: Any, fine: Bands, coarse: Bands) -> np.ndarray:
    """The response (fine x coarse) from an array, kept as it is, a sensor's name or a table."""
    if isinstance(response, str):
        if sensor := find_sensor(response):
            return _from_curves(sensor_curves(sensor, response, fine), coarse, repr(response))
        raise InputError(f"response={response!r} is not one of {KNOWN_SENSORS}")
    return _checked(response, fine, coarse, "response")


def _from_curves(curves: list[Curve], coarse: Bands, source: str) -> np.ndarray:
    if coarse.wavelength is None:
        raise InputError(
            f"response {source} needs the coarse image's wavelengths, and it has none; give it a "
            f"`wavelength` coordinate, or pass a {len(curves)} x {coarse.count} array as response"
        )
    response = np.array([weights_on(curve, coarse) for curve in curves])
    if not response.any():
        raise InputError(
            f"no band of response {source} lies within the coarse image's "
            f"{np.nanmin(coarse.wavelength):g} to {np.nanmax(coarse.wavelength):g} nm; "
            "check both, or leave response out to have it estimated"
        )
    return response


def _checked(values: Any, fine: Bands, coarse: Bands, source: str) -> np.ndarray:
    expected = f"{fine.count} x {coarse.count} (fine bands x coarse bands)"
    try:
        matrix = np.array(values, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(
            f"{source} is not an array of numbers; pass one of {expected}, "
            "a sensor's name or the path of a table"
        ) from None
    if matrix.shape != (fine.count, coarse.count):
        transposed = matrix.shape == (coarse.count, fine.count)
        fix = "transpose it" if transposed else "pass that shape, or leave response out"
        found = " x ".join(map(str, matrix.shape))
        raise InputError(f"{source} is {found} but the images need {expected}; {fix}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{source} holds NaN or infinity; write 0 where a band has no weight")
    if not matrix.any():
        raise InputError(f"{source} is all zeros; leave response out to have it estimated")
    return matrix
