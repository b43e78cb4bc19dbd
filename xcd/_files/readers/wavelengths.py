"""Wavelengths that the user gives for a cube that has none."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from xcd._errors import InputError
from xcd._files.readers.location import Location
from xcd._labelled.raw import Raw
from xcd._labelled.spectral import band_positions, numbers, spectrum

_MAX_BYTES = 2**20


def given_wavelengths(
    parts: list[Raw], bands: Any, given: Any, name: str, storage_options: Any
) -> list[Raw]:
    """The parts of an image with these wavelengths: one for each band stored, or each one kept."""
    table = _table(given, storage_options)
    good = np.concatenate([part.bands["good"] for part in parts])
    kept = (
        np.flatnonzero(good)
        if bands is None
        else band_positions(parts[0].bands["band"], bands, name)
    )
    if len(table) not in (len(good), len(kept)):
        raise InputError(
            f"{name} has {len(good)} bands and wavelengths= has {len(table)} values; "
            "give one for each band, or check band_axis="
        )
    found = spectrum(table[:, 0], table[:, 1] if table.shape[1] > 1 else None)
    if not found or np.isnan(found["wavelength"]).any():
        raise InputError(
            f"wavelengths= runs from {table[:, 0].min():g} to {table[:, 0].max():g}; give nm or µm"
        )
    columns = {key: np.full(len(good), np.nan) for key in ("wavelength", "fwhm")}
    for key, values in found.items():
        columns[key][slice(None) if len(table) == len(good) else kept] = values
    edges = np.cumsum([0, *(part.pixels.shape[0] for part in parts)])
    return [
        replace(
            part, bands=part.bands | {key: values[start:stop] for key, values in columns.items()}
        )
        for part, start, stop in zip(parts, edges, edges[1:], strict=False)
    ]


def _table(given: Any, storage_options: Any) -> np.ndarray:
    if isinstance(given, str | os.PathLike) and numbers(given) is None:
        location = Location.of(given, storage_options)
        with location.reading():
            return parse_wavelengths(location.text(_MAX_BYTES), location.name)
    values = numbers(given)
    if values is None or not values.size:
        raise InputError("wavelengths= takes a number for each band, or the path of a file of them")
    has_widths = np.ndim(given) == 2 and np.shape(given)[1] == 2
    return values.reshape(-1, 2 if has_widths else 1)


def parse_wavelengths(text: str, name: str) -> np.ndarray:
    """Rows of (centre) or (centre, width), from a list or table with any title above it.

    >>> parse_wavelengths("band;nm\\n1;490,5\\n2;560", "a.csv").tolist()
    [[490.5], [560.0]]
    """
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    lines = [re.sub(r"[\"']", "", line) for line in lines if re.search(r"\w", line)]
    while lines and numbers(lines[0]) is None:
        lines.pop(0)
    body = "\n".join(lines)
    # A comma is a decimal mark if something else parts the columns, or if some rows have none.
    parted = re.search(r"[;\t]|\d +\d", body) or len({line.count(",") for line in lines}) > 1
    if parted and "." not in body:
        lines = [line.replace(",", ".") for line in lines]
    rows = [numbers(line) for line in lines]
    for line, row in zip(lines, rows, strict=True):
        if row is None or len(row) != np.size(rows[0]):
            raise InputError(
                f"{name} has the row {line[:40]!r}; give each band a centre and, if known, a width"
            )
    if not rows:
        raise InputError(f"{name} holds no numbers; give a wavelength for each band")
    table = np.array(rows, dtype=float)
    if len(table) == 1:
        return table.T
    if table.shape[1] > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1:3]  # The first column numbers the bands.
    if table.shape[1] == 2 and "," in body and not parted and "." not in body:
        raise InputError(
            f"{name} has rows like {lines[0][:40]!r}, which may be one number or two; write it with a decimal point"
        )
    return table[:, :2]
