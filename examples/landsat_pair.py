"""Changes between one Landsat scene's 15 m panchromatic band and another's 30 m bands.

    python examples/landsat_pair.py "LE07_L1TP_195025_2001*" "LC08_L1TP_195025_2013*" output

Each scene is a folder or a quoted glob of its Level-1 band files, from Landsat 7, 8 or 9.
"""

import argparse
from pathlib import Path

import xcd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("panchromatic_scene")
parser.add_argument("multispectral_scene")
parser.add_argument("folder", type=Path)
arguments = parser.parse_args()

# The files' names give the wavelengths, and the MTL file beside them the scaling to reflectance.
hr = xcd.open_image(arguments.panchromatic_scene, bands="B8")
lr = xcd.open_image(arguments.multispectral_scene, bands="B1,B2,B3,B4,B5,B7")

changes = xcd.detect(hr, lr, min_area=2500)
print(changes.attrs["calibration"])

store = arguments.folder / "changes.zarr"
xcd.save(changes, store)
xcd.export(store, arguments.folder / "changes.gpkg")
xcd.report(store, arguments.folder / "report.html")
