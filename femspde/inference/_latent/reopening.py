"""Whether a model is being rebuilt from a file. It was accepted once, so it must not be refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_version: ContextVar[int | None] = ContextVar("version", default=None)


def reopened_version() -> int | None:
    """The format version of the file that is being read, or None for a new model."""
    return _version.get()


@contextmanager
def reopening(version: int) -> Iterator[None]:
    token = _version.set(version)
    try:
        yield
    finally:
        _version.reset(token)
