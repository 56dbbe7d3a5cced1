"""Running a command: one line for each warning or error, and an exit code."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from femspde._errors import InputError, NumericalError
from femspde._notices import always_shown
from femspde.cli._inputs import by_lines
from femspde.cli._parser import build_parser

# The library's messages name its arguments; here they are flags.
_FLAGS = {
    "Pass missing='drop'": "Pass --drop-missing",
    "With outside='nan', predict gives": "With --allow-outside, it gives",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "keep_codes=True": "--keep-codes",
    "na_values=": "--na=",
    "give them in covariates": "give each as --raster NAME=FILE.tif or NAME=NUMBER",
    "build the mesh round these points too, or with a wider margin": (
        "fit with a wider --margin, or leave them blank with --allow-outside"
    ),
    "station=COLUMN": "--station COLUMN",
    "give a mask": "give a --boundary",
    "max_edge=": "--max-edge ",
    "margin=": "--margin ",
    "decimal='": "--decimal '",
    **{f"{name}=": f"--{name}" for name in ("encoding", "delimiter", "decimal", "header", "sheet")},
}
_DATE_FORMATS = re.compile(r"date_formats=\{.*?: ('.*?')\}")


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    text = _DATE_FORMATS.sub(r"--time-format \1", text)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    printable = "".join(c if c.isprintable() else "?" for c in text)
    print(f"femspde: {kind}: {printable}", file=sys.stderr)


class _WarningLines:
    """`warnings.showwarning` while commands run: a line for their threads, as before for others."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads: list[int] = []
        self._callers = warnings.showwarning

    def __call__(self, message: Warning | str, *details: Any, **named: Any) -> None:
        if threading.get_ident() in self._threads:
            _say("warning", by_lines(message))
        else:
            self._callers(message, *details, **named)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with self._lock:
            if warnings.showwarning is not self:
                self._callers, warnings.showwarning = warnings.showwarning, self
            self._threads.append(threading.get_ident())
        # Python shows a warning once, until it hears this; each command must give its own.
        getattr(warnings, "_filters_mutated", lambda: None)()
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(threading.get_ident())
                if not self._threads and warnings.showwarning is self:
                    warnings.showwarning = self._callers


_warning_lines = _WarningLines()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Args:
        arguments: The words after `femspde`; by default those of this process.

    Returns:
        The exit code: 0 for success, 2 for bad input, 130 if interrupted, and otherwise 1.
    """
    options = build_parser().parse_args(arguments)
    own_process = arguments is None  # otherwise a program calls, whose settings these are
    if own_process:
        os.environ.setdefault("MPLBACKEND", "agg")
    with _warning_lines.shown(), always_shown():
        try:
            return options.run(options) or 0
        except InputError as error:
            _say("error", error)
            return 2
        except BrokenPipeError:  # the reader, such as head, has seen enough
            if own_process:
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (NumericalError, ImportError, OSError, MemoryError) as error:
            _say("error", str(error) or "Out of memory. Use a coarser mesh or grid.")
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            if os.environ.get("FEMSPDE_DEBUG"):
                raise
            name = type(error).__name__
            _say("error", f"Unexpected {name}: {error}. FEMSPDE_DEBUG=1 shows where.")
    return 1
