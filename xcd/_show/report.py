"""A result as one page to send on."""

import os
from collections.abc import Mapping
from typing import Any

from xcd._files.change_map import ResultLike, open_map
from xcd._files.output_file import drafting, output_path
from xcd._sensors.model import SensorModel
from xcd._show.inputs import find_inputs
from xcd._show.page import render


def report(
    result: ResultLike,
    path: str | os.PathLike[str],
    *,
    hr: Any = None,
    lr: Any = None,
    map: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained HTML page that shows a result.

    It has both images, the score, the changes and their area, close-ups and spectra of the largest
    regions, the calibration, the warnings and the parameters.

    Parameters
    ----------
    result : DataTree, Dataset or path
        What `detect` or `compare` returned, or the path or URL of its store.
    path : path
        A local ``.html`` file.
    hr, lr : path or image, optional
        The fine and the coarse image, or the first and second of `compare`. By default they are
        opened again from where the result says they were. If one is gone, the page says so and
        shows the rest.
    map, overwrite
        As for `export`.
    storage_options : dict, optional
        Passed to fsspec for the store and the images, where they are URLs.
    """
    file = output_path(path, overwrite, suffixes=(".html", ".htm"))
    found = open_map(result, map, storage_options)
    model = SensorModel.from_json(found.attrs["model"]) if "model" in found.attrs else None
    inputs = find_inputs(found, model, (hr, lr), storage_options)
    with drafting(file) as draft:
        page = render(found.computed(draft.parent), inputs, model)
        # A file's name need not be valid Unicode.
        draft.write_text(page, encoding="utf-8", errors="replace")
