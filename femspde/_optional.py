"""Libraries that only some features need, and the commands that install them."""

import json
from collections.abc import Iterable
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit
from urllib.request import url2pathname

Need = tuple[str, str]  # a module, and the extra that brings it

_PACKAGES = {"sklearn": "scikit-learn", "mpl_toolkits": "basemap-data"}


def _package(module: str) -> str:
    top = module.partition(".")[0]
    return _PACKAGES.get(top, top)


def _origin() -> dict:
    """Where femspde was installed from, as the installer recorded it (PEP 610)."""
    try:
        return json.loads(metadata.distribution("femspde").read_text("direct_url.json") or "{}")
    except (metadata.PackageNotFoundError, ValueError):
        return {}


def _with_extras(extras: str) -> str | None:
    """pip's arguments for this same femspde with extras, if its source can still be found."""
    origin = _origin()
    url = origin.get("url")
    if not url:
        return None
    if vcs := origin.get("vcs_info"):
        return f'"femspde[{extras}] @ {vcs["vcs"]}+{url}@{vcs["commit_id"]}"'
    parts = urlsplit(url)
    if parts.scheme != "file":
        return f'"femspde[{extras}] @ {url}"'
    path = Path(url2pathname(parts.path))
    editable = "-e " if origin.get("dir_info", {}).get("editable") else ""
    return f'{editable}"{path}[{extras}]"' if path.exists() else None


def install_advice(needs: Iterable[Need]) -> str:
    """Commands that bring these modules. None has femspde by name alone: it is not on PyPI."""
    modules, extras = zip(*needs, strict=True)
    advice = f"pip install {' '.join(dict.fromkeys(map(_package, modules)))}"
    whole = _with_extras(",".join(sorted(set(extras))))
    return f"{advice}, or pip install {whole}" if whole else advice


def missing(needs: Iterable[Need]) -> dict[Need, ImportError]:
    errors = {}
    for need in dict.fromkeys(needs):
        try:
            import_module(need[0])
        except ImportError as error:
            errors[need] = error
    return errors


def _lack(errors: dict[Need, ImportError]) -> ImportError:
    packages = ", ".join(dict.fromkeys(_package(module) for module, _ in errors))
    causes = "; ".join(dict.fromkeys(map(str, errors.values())))
    return ImportError(f"This needs {packages}: {install_advice(errors)} ({causes})")


def require_all(needs: Iterable[Need]) -> None:
    """Name every module that is missing, in one error."""
    if errors := missing(needs):
        raise _lack(errors) from next(iter(errors.values()))


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise _lack({(module, extra): error}) from error
