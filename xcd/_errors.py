"""What xcd raises and warns with."""

import inspect
import warnings
from pathlib import Path


class InputError(ValueError):
    """An input or argument cannot be used. The message is one line: the cause, then the fix."""


class InputWarning(UserWarning):
    """xcd went on, but the user should know what it noticed or assumed about an input."""


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the first caller outside this package."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
