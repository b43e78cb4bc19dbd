"""What the caller of `open_image` said that a reader needs to know."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Request:
    variable: str | Sequence[str] | None = None
    bands: Any = None
    band_axis: int | None = None
    # For masks and labels, whose zeros and unwritten chunks are values like any other.
    literal: bool = False
