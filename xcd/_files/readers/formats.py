"""Tell a file's format from its content, and hand it to its reader.

Readers are imported when they are needed, as each brings its own library.
"""

from xcd._errors import InputError
from xcd._files.readers import envi
from xcd._files.readers.location import Location
from xcd._files.readers.request import Request
from xcd._labelled.raw import Raw

_GDAL_SIGNATURES = (
    b"II*\0",
    b"MM\0*",
    b"II+\0",
    b"MM\0+",
    b"\0\0\0\x0cjP  ",
    b"\x89PNG",
    b"\xff\xd8\xff\xe0",
)


def read_file(location: Location, request: Request) -> Raw:
    with location.reading():
        if location.filename.lower().endswith(".hdr"):
            header, location = location, envi.data_of(location)
        else:
            header = None
        start = location.head(128)
        if not start:
            raise InputError(f"{location.name} is empty; copy or download it again")
        if not start.startswith(_GDAL_SIGNATURES) and (
            header := header or envi.header_of(location)
        ):
            return envi.read_envi(location, header)
        from xcd._files.readers.gdal import read_gdal

        return read_gdal(location, request)
