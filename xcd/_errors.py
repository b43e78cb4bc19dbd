"""What xcd raises and warns with."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class InputError(ValueError):
    """An input or argument cannot be used. The message is one line: the cause, then the fix."""


class InputWarning(UserWarning):
    """xcd went on, but the user should know what it noticed or assumed about an input."""


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the first caller outside this package."""
    if (noted := _noted.get()) is not None:
        noted.append(message)
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the messages that `warn` issues meanwhile, so that a result can keep them."""
    messages: list[str] = []
    token = _noted.set(messages)
    try:
        yield messages
    finally:
        _noted.reset(token)
