"""Find what changed on the ground between two optical images from different sensors."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from xcd._errors import InputError, InputWarning
from xcd._version import __version__

if _TYPE_CHECKING:
    from xcd._files.export import export
    from xcd._files.open import open_image
    from xcd._files.save import save
    from xcd._labelled.calibrate import calibrate
    from xcd._labelled.compare import compare
    from xcd._labelled.detect import detect
    from xcd._labelled.evaluate import evaluate
    from xcd._labelled.fuse import fuse, predict
    from xcd._labelled.simulate import simulate
    from xcd._sensors.model import SensorModel
    from xcd._show.plot import plot
    from xcd._show.report import report

__all__ = [
    "InputError",
    "InputWarning",
    "SensorModel",
    "__version__",
    "calibrate",
    "compare",
    "detect",
    "evaluate",
    "export",
    "fuse",
    "open_image",
    "plot",
    "predict",
    "report",
    "save",
    "simulate",
]

# Imported on first use, so that `xcd --help` does not wait for xarray and Dask.
_MODULES = {
    "SensorModel": "_sensors.model",
    "calibrate": "_labelled.calibrate",
    "compare": "_labelled.compare",
    "detect": "_labelled.detect",
    "evaluate": "_labelled.evaluate",
    "export": "_files.export",
    "fuse": "_labelled.fuse",
    "open_image": "_files.open",
    "plot": "_show.plot",
    "predict": "_labelled.fuse",
    "report": "_show.report",
    "save": "_files.save",
    "simulate": "_labelled.simulate",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'xcd' has no attribute {name!r}")
    return getattr(_import_module(f"xcd.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
