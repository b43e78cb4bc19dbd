import numpy as np
import planted
import pytest

import xcd


@pytest.fixture(scope="session")
def flood():
    """A pair whose coarse image has two ponds that the fine one lacks."""
    ponds = np.zeros((120, 150), bool)
    ponds[15:45, 95:135] = ponds[80:100, 20:40] = True
    before = planted.ground(ponds.shape)
    pair = planted.pair(before, planted.flooded(before, ponds))
    return planted.in_utm(pair.hr), planted.in_utm(pair.lr)


@pytest.fixture(scope="session")
def store(flood, tmp_path_factory):
    """The flood's result, beside the fine.zarr and coarse.zarr that it was made from."""
    folder = tmp_path_factory.mktemp("flood")
    paths = folder / "fine.zarr", folder / "coarse.zarr"
    for image, path in zip(flood, paths, strict=True):
        xcd.save(image, path)
    xcd.save(xcd.detect(*map(xcd.open_image, paths), min_pixels=200), folder / "changes.zarr")
    return folder / "changes.zarr"
