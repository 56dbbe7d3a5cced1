"""Writing a file so that it appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femspde._errors import InputError
from femspde._types import FilePath


def require_writable(path: FilePath) -> Path:
    target = Path(path)
    if not target.parent.is_dir() or target.is_dir():
        no_folder = f"there is no folder {str(target.parent)!r}"
        cause = "it is a folder" if target.is_dir() else no_folder
        raise InputError(f"path: cannot write {str(target)!r}: {cause}.")
    return target


def folder_beside(target: Path) -> tempfile.TemporaryDirectory[str]:
    """A temporary folder from which a rename reaches the target."""
    try:
        return tempfile.TemporaryDirectory(dir=target.parent, prefix=".femspde-")
    except OSError as error:  # name the caller's path, not ours
        raise OSError(error.errno, error.strerror, str(target)) from error


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A path of the same name to write to. It, and any files beside it, then take their place."""
    target = require_writable(path)
    with folder_beside(target) as folder:
        yield Path(folder, target.name)
        for written in list(Path(folder).iterdir()):
            with open(written, "r+b") as stream:
                os.fsync(stream.fileno())
            written.replace(target.parent / written.name)
