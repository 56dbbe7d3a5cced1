"""The errors and warnings that femspde raises."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class InputError(ValueError):
    """An argument cannot be used. The message names it, and the rows at fault."""


class NumericalError(ArithmeticError):
    """A factorisation or an iteration failed. The message gives the likely cause."""


class InputWarning(UserWarning):
    """The input can be used, but it may not mean what it seems, or some rows have no answer."""


class MeshWarning(UserWarning):
    """The mesh or the time knots are too coarse or too narrow for the field."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of an optimum, or the data do not determine a parameter."""


class BackendWarning(UserWarning):
    """The work will be far slower than it need be: without CHOLMOD, or by an exact solver."""


@contextmanager
def recorded() -> Iterator[list[str]]:
    """A list that gets the message of each of femspde's warnings, whatever the filters do."""
    messages: list[str] = []
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, so that the user sees their own call."""
    for messages in _records.get():
        messages.append(message)
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
