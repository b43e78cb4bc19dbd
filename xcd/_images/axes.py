"""Which dimension of an array is which, and which variables of a dataset are the image."""

import re
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xcd._errors import InputError, warn

_Y = {"y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "height", "ydim"}
_X = {"x", "lon", "long", "longitude", "easting", "col", "cols", "column", "columns", "sample"}
_X |= {"samples", "width", "xdim"}
_TIME = {"time", "t", "date", "datetime"}
_BAND = re.compile(r"band|wave|^wv?l$|channel|spectr|lambda|^variable$")
_NOT_IMAGERY = re.compile(
    r"(^|[^a-z])(gt|truth|labels?|f?masks?|b?qa\d*|quality|flags?|scl|clouds?|aot|wvp|tci|"
    r"uncertainty|elev(ation)?|lat(itude)?|lon(gitude)?|[xy]c|bounds|bnds|lwir\d*|st)([^a-z]|$)"
)
_FEW_BANDS = 16

Dims = tuple[Hashable | None, Hashable, Hashable]


def image_dims(
    array: xr.DataArray, name: str, band_axis: int | None, usual_axis: int | None
) -> Dims:
    """The band, y and x dimensions. Any other has length one.

    `usual_axis` is where this kind of input keeps its bands when nothing names them, if anywhere.
    """
    y, x = (_named(array, names, axis) for names, axis in ((_Y, "Y"), (_X, "X")))
    if {"downtrack", "crosstrack"} <= set(array.dims):
        raise sensor_geometry(name)
    rest = [dim for dim in array.dims if dim not in (y, x)]
    for dim in rest:
        if array.sizes[dim] > 1 and (str(dim).lower() in _TIME or array[dim].dtype.kind == "M"):
            raise InputError(
                f"{name} holds {array.sizes[dim]} dates along {dim!r}; choose one, "
                f"as in .isel({dim}=0)"
            )
    band = next((dim for dim in rest if _BAND.search(str(dim).lower())), None)
    if band is None and band_axis is not None and array.ndim > 2:
        if not -array.ndim <= band_axis < array.ndim or array.dims[band_axis] not in rest:
            raise InputError(f"{name} of shape {array.shape} has no band_axis={band_axis}")
        band = array.dims[band_axis]
    rest = [dim for dim in rest if dim != band]
    unnamed = (y is None) + (x is None)
    for dim in [dim for dim in rest if array.sizes[dim] == 1]:
        if len(rest) > unnamed:
            rest.remove(dim)
    if band is None and len(rest) == unnamed + 1:
        shape = [array.sizes[dim] for dim in rest]
        band = rest.pop(_guess_band_axis(shape, name, usual_axis) if unnamed == 2 else 0)
    if len(rest) != unnamed or 0 in array.shape:
        raise InputError(
            f"{name} has dimensions {dict(array.sizes)}; an image has y, x and at most one more, "
            "for its bands, none of them empty"
        )
    y = rest.pop(0) if y is None else y
    return band, y, rest.pop(0) if x is None else x


def _named(array: xr.DataArray, names: set[str], axis: str) -> Hashable | None:
    for dim in array.dims:
        if str(dim).lower() in names or (
            dim in array.coords and array[dim].attrs.get("axis") == axis
        ):
            return dim
    return None


def _guess_band_axis(shape: Sequence[int], name: str, usual: int | None) -> int:
    first, middle, last = shape
    if first == middle != last or last <= min(_FEW_BANDS, first / 4, middle / 4):
        evident = -1
    elif middle == last != first or first <= min(_FEW_BANDS, middle / 4, last / 4):
        evident = 0
    elif usual is None:
        raise InputError(
            f"{name} has shape {tuple(shape)} and does not say which axis holds the bands; "
            "pass band_axis=0 if the first does, or band_axis=2 if the last"
        )
    else:
        return usual
    if usual not in (None, evident):
        warn(
            f"{name} has shape {tuple(shape)}, and is taken to have {shape[evident]} bands; "
            "open_image's band_axis= says otherwise"
        )
    return evident


def sensor_geometry(name: str) -> InputError:
    return InputError(
        f"{name} is in sensor geometry, not on a map grid; orthorectify it first (gdalwarp with "
        "-geoloc or -rpc; for EMIT, emit_tools with ortho=True), or order the map-projected product"
    )


def image_variables(
    shapes: Mapping[str, tuple[int, ...]], name: str, variable: str | Sequence[str] | None
) -> list[str]:
    """The one variable that is a cube, or the several that are a band each."""
    sizes = {key: [n for n in shape if n > 1] for key, shape in shapes.items()}
    arrays = [key for key in shapes if len(sizes[key]) > 1]
    arrays = arrays or [key for key in shapes if len(shapes[key]) > 2]
    if variable is not None:
        chosen = list(variable) if not isinstance(variable, str) else [variable]
        if isinstance(variable, str) and variable not in shapes:
            chosen = variable.split(",")
        if not chosen or any(key not in shapes for key in chosen):
            raise InputError(
                f"{name} has no variable {variable!r}; variable= can be {listed(arrays)}"
            )
        return chosen
    if not arrays:
        raise InputError(f"{name} holds no image, only {listed(list(shapes))}")
    arrays = [key for key in arrays if not _NOT_IMAGERY.search(key.lower())] or arrays
    cubes = [key for key in arrays if len(sizes[key]) > 2]
    if len(cubes) == 1 and all(set(sizes[key]) <= set(sizes[cubes[0]]) for key in arrays):
        return cubes
    if len(arrays) == 1 or (not cubes and len({shapes[key] for key in arrays}) == 1):
        return arrays
    raise which_variable(name, arrays)


def which_variable(name: str, variables: Sequence[str]) -> InputError:
    return InputError(f"{name} holds several images, {listed(variables)}; choose with variable=")


def listed(items: Sequence[object], most: int = 14) -> str:
    """Items for a one-line message."""
    shown = ", ".join(" ".join(str(item).split()) for item in items[:most]) or "nothing"
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
