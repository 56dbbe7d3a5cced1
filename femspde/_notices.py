"""Telling whoever waits what takes the time."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("femspde")
_commands: list[None] = []  # one entry for each command that is running


def watched() -> bool:
    """Whether stderr is a terminal or a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # servers remove, replace or close the stream
        return False


@contextmanager
def always_shown() -> Iterator[None]:
    """Show notices even if stderr is a file or a pipe."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def notice(message: str) -> None:
    """Log at INFO, and show the line to a person who has neither asked for nor silenced logs."""
    _log.info(message)
    delivered = _log.isEnabledFor(logging.INFO) and _log.hasHandlers()
    silenced = _log.level > logging.INFO or _log.manager.disable >= logging.INFO
    if not (delivered or silenced) and sys.stderr is not None and (_commands or watched()):
        # The handler is attached to no logger, so the program's logging stays as it is.
        record = logging.makeLogRecord({"msg": f"femspde: {message}"})
        logging.StreamHandler(sys.stderr).handle(record)
