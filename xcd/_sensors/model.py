"""How the two images are related where nothing changed."""

import json
from dataclasses import asdict, dataclass, field
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xcd._errors import InputError
from xcd._kernels.blur import Bell, Kernel, Psf, as_weights

_FORMAT = "xcd sensor model"
_VERSION = 1
_ARRAYS = ("response", "gain", "offset", "hr_noise", "lr_noise")


class Ruler(NamedTuple):
    """Evenly spaced pixel centres."""

    first: float
    step: float
    size: int

    def centres(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.size)


@dataclass(frozen=True)
class Layout:
    """The (y, x) grids of a pair, and which coarse bands hold data."""

    fine: tuple[Ruler, ...]
    coarse: tuple[Ruler, ...]
    coarse_bands: tuple[int, ...]

    @property
    def ratio(self) -> tuple[float, float]:
        y, x = (
            coarse.step / fine.step for fine, coarse in zip(self.fine, self.coarse, strict=True)
        )
        return y, x

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Layout":
        fine, coarse = (tuple(Ruler(*axis) for axis in fields[key]) for key in ("fine", "coarse"))
        return cls(fine, coarse, tuple(fields["coarse_bands"]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensorModel:
    """The relation between a fine and a coarse sensor. Get one from `calibrate` or `load`.

    With X the scene at the fine resolution and in the coarse image's bands and units::

        fine   = gain * (response @ X) + offset + noise
        coarse = X, blurred by psf, shifted and sampled + noise

    Attributes
    ----------
    response : ndarray (fine bands, coarse bands)
    gain, offset : ndarray (fine bands,)
    hr_noise, lr_noise : ndarray
        The noise variance of each fine and each coarse band.
    shift : (float, float)
        What to add to the coarse image's (y, x) coordinates, in coarse pixels, to register it.
    subspace : int
        The number of spectral components that the fusion keeps.
    agreement : float
        The correlation between the two images' details: 1 is perfect, 0 unrelated.
    warnings : tuple of str
    """

    response: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    hr_noise: np.ndarray
    lr_noise: np.ndarray
    shift: tuple[float, float]
    subspace: int
    agreement: float
    warnings: tuple[str, ...] = ()
    _psf: Psf
    _layout: Layout
    _origins: dict[str, str] = field(default_factory=dict)

    @property
    def psf(self) -> np.ndarray:
        """The blur, as a 2-D kernel on the fine grid."""
        return as_weights(self._psf, self._layout.ratio)

    @property
    def blur_width(self) -> float:
        """The blur's full width at half height, in coarse pixels.

        For a kernel, that of the Gaussian with the same spread.
        """
        if isinstance(self._psf, Bell):
            return self._psf.width
        widths = []
        for axis, ratio in enumerate(self._layout.ratio):
            profile = self.psf.sum(axis=1 - axis)
            position = np.arange(len(profile)) / ratio
            variance = profile @ (position - profile @ position) ** 2
            widths.append(np.sqrt(8 * np.log(2) * max(variance, 0)))
        return float(np.mean(widths))

    def to_json(self) -> str:
        """The model as versioned JSON text."""
        psf = self._psf
        fields = {
            "format": _FORMAT,
            "version": _VERSION,
            **{name: getattr(self, name).tolist() for name in _ARRAYS},
            "psf": asdict(psf) if isinstance(psf, Bell) else {"kernel": psf.weights.tolist()},
            "shift": self.shift,
            "subspace": self.subspace,
            "agreement": self.agreement,
            "warnings": self.warnings,
            "origins": self._origins,
            "layout": asdict(self._layout),
        }
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> "SensorModel":
        """The model that `to_json` wrote."""
        return _parse(text, "the text")

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to a JSON file, which must not exist unless `overwrite` is set."""
        path = Path(path)
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another name, or pass overwrite=True")
        draft = path.with_name(f".{path.name}.partial")
        try:
            draft.write_text(self.to_json() + "\n", encoding="utf-8")
            draft.replace(path)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise InputError(
                f"cannot write {path}: {error.strerror}; choose another path"
            ) from None

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "SensorModel":
        """Read a file that `save` or `xcd calibrate` wrote."""
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise InputError(
                f"cannot read the model {path}: {error.strerror}; name a file from `xcd calibrate`"
            ) from None
        return _parse(content, str(path))

    def _findings(self) -> list[tuple[str, str]]:
        def span(values: np.ndarray) -> str:
            return " to ".join(dict.fromkeys(f"{v:.3g}" for v in (values.min(), values.max())))

        fine, coarse = self.response.shape
        used = list(self._layout.coarse_bands)
        left_out = f", {coarse - len(used)} of them empty" if len(used) < coarse else ""
        y, x = self._layout.ratio
        found = {
            "response": f"{fine} fine band{'s' * (fine > 1)} from {coarse} coarse{left_out}",
            "gain": span(self.gain),
            "offset": span(self.offset),
            "blur": f"{self.blur_width:.2f} coarse pixels wide",
            "shift": "{:+.2f} in y and {:+.2f} in x, in coarse pixels".format(*self.shift),
            "fine noise": f"standard deviation {span(np.sqrt(self.hr_noise))}",
            "coarse noise": f"standard deviation {span(np.sqrt(self.lr_noise[used]))}",
            "subspace": f"{self.subspace} spectral components",
        }
        return [
            ("ratio", f"{y:.3g} x {x:.3g} fine pixels to a coarse one"),
            *(
                (key, f"{text} ({self._origins.get(key, 'estimated')})")
                for key, text in found.items()
            ),
            ("agreement", f"the images' details correlate at {self.agreement:.2f}"),
            *(("warning", text) for text in self.warnings),
        ]

    def __repr__(self) -> str:
        return "\n".join(["SensorModel", *(f"  {key:13}{text}" for key, text in self._findings())])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{escape(text)}</td></tr>"
            for key, text in self._findings()
        )
        return f"<table><caption {left}>SensorModel</caption>{rows}</table>"


def _parse(text: str | bytes, name: str) -> SensorModel:
    try:
        fields = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
        if fields["format"] != _FORMAT:
            raise ValueError("it is of another format")
        if int(fields["version"]) <= _VERSION:
            return _from_fields(fields)
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name} is not a sensor model ({cause}); write one with `xcd calibrate`"
        ) from None
    raise InputError(f"{name} is a sensor model of version {fields['version']}; upgrade xcd")


def _from_fields(fields: dict[str, Any]) -> SensorModel:
    arrays = {name: np.array(fields[name], float) for name in _ARRAYS}
    shape, (y, x) = fields["psf"], map(float, fields["shift"])
    psf: Psf = (
        Kernel(np.array(shape["kernel"], float))
        if "kernel" in shape
        else Bell(float(shape["width"]), float(shape["flatness"]))
    )
    model = SensorModel(
        **arrays,
        shift=(y, x),
        subspace=int(fields["subspace"]),
        agreement=float(fields["agreement"]),
        warnings=tuple(map(str, fields["warnings"])),
        _psf=psf,
        _layout=Layout.from_dict(fields["layout"]),
        _origins=dict(fields["origins"]),
    )
    fine, coarse = model.response.shape
    if [arrays[name].shape for name in _ARRAYS[1:]] != [(fine,)] * 3 + [(coarse,)]:
        raise ValueError("its gains, offsets or noises do not match its response")
    if not np.isfinite(np.hstack([y, x, *(values.ravel() for values in arrays.values())])).all():
        raise ValueError("it holds a value that is not a number")
    if (
        min(model.hr_noise.min(), model.lr_noise.min(), model.subspace, model.blur_width + 1e-9)
        <= 0
    ):
        raise ValueError("its noise, subspace and blur must be positive")
    return model
