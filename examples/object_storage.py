"""Read a pair from S3, write the result there, and keep only its polygons and a report here.

    pip install ".[s3]"    # in the clone
    python examples/object_storage.py s3://scenes/s2.tif s3://scenes/enmap.zarr \
        s3://results/changes.zarr output

Credentials come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role.
"""

import argparse
from pathlib import Path

import xcd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("hr")
parser.add_argument("lr")
parser.add_argument("store")
parser.add_argument("folder", type=Path)
parser.add_argument("--endpoint", help="the URL of an S3 service other than Amazon's")
arguments = parser.parse_args()
options = {"endpoint_url": arguments.endpoint} if arguments.endpoint else {}

hr = xcd.open_image(arguments.hr, storage_options=options)
lr = xcd.open_image(arguments.lr, storage_options=options)

# If this is interrupted, running it again resumes from the tiles that were written.
xcd.save(xcd.detect(hr, lr), arguments.store, storage_options=options)

xcd.export(arguments.store, arguments.folder / "changes.gpkg", storage_options=options)
xcd.report(arguments.store, arguments.folder / "report.html", storage_options=options)
