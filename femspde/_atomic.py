"""Writing a file so that it appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femspde._errors import InputError
from femspde._types import FilePath

# What GIS programs keep beside a file, and would apply to the next one of its name.
_OF_ANY_RASTER = ("{name}.ovr", "{name}.ovr.aux.xml", "{name}.msk", "{name}.msk.ovr")
_OF_A_GEOTIFF = (*_OF_ANY_RASTER, "{stem}.tfw", "{name}w", "{name}.vat.dbf", "{name}.vat.cpg")
_SHAPEFILE_PARTS = ("prj", "qpj", "cpg", "qix", "sbn", "sbx", "fbn", "fbx", "ain", "aih", "idm")
_SIDE_FILES = {
    ".tif": _OF_A_GEOTIFF,
    ".tiff": _OF_A_GEOTIFF,
    ".nc": _OF_ANY_RASTER,
    ".png": (*_OF_ANY_RASTER, "{stem}.pgw"),
    ".jpg": (*_OF_ANY_RASTER, "{stem}.jgw"),
    ".shp": tuple(f"{{stem}}.{end}" for part in _SHAPEFILE_PARTS for end in (part, part.upper())),
    ".csv": ("{stem}.csvt",),
}


def require_writable(path: FilePath) -> Path:
    target = Path(path)
    if not target.parent.is_dir() or target.is_dir():
        no_folder = f"there is no folder {str(target.parent)!r}"
        cause = "it is a folder" if target.is_dir() else no_folder
        raise InputError(f"path: cannot write {str(target)!r}: {cause}.")
    folder_beside(target).cleanup()  # only trying tells, given ACLs and read-only mounts
    return target


def folder_beside(target: Path) -> tempfile.TemporaryDirectory[str]:
    """A temporary folder from which a rename reaches the target."""
    try:
        return tempfile.TemporaryDirectory(dir=target.parent, prefix=".femspde-")
    except OSError as error:  # name the caller's path, not ours
        raise OSError(error.errno, error.strerror, str(target)) from error


def _side_files(target: Path) -> list[Path]:
    patterns = ("{name}.aux.xml", *_SIDE_FILES.get(target.suffix.lower(), ()))
    names = (pattern.format(name=target.name, stem=target.stem) for pattern in patterns)
    return [path for path in map(target.with_name, names) if os.path.isfile(path)]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A path of the same name to write to. It, and any files beside it, then take their place,
    and the old file's pyramids, statistics and indexes go."""
    target = require_writable(path)
    with folder_beside(target) as folder:
        yield Path(folder, target.name)
        files = list(Path(folder).iterdir())
        for written in files:
            with open(written, "r+b") as stream:
                os.fsync(stream.fileno())
        for stale in _side_files(target):
            stale.unlink(missing_ok=True)
        for written in files:
            written.replace(target.parent / written.name)
