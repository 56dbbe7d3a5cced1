"""The memory and cores that this process may use, within the limits of its control groups."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")
_UNLIMITED = 2.0**60  # version 1 writes "no limit" as a number near 2⁶³
# The files of the limit and the usage, and the prefix of a subtree's counts, in versions 2 and 1.
_MEMORY_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def _read(path: Path) -> str:
    """A kernel file's text, or nothing on a system without it."""
    try:
        with open(path, errors="replace") as stream:
            return stream.read()
    except OSError:
        return ""


def _number(text: str, otherwise: float) -> float:
    try:
        return float(text)
    except ValueError:  # "max", or no file
        return otherwise


def _mounts(controller: str) -> list[tuple[str, str]]:
    """(group at the top, folder) for each mount of a controller; "" stands for version 2."""
    found = []
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        if " - cgroup" in line:
            place, kind = (part.split() for part in line.split(" - ", 1))
            if controller in kind[-1].split(",") if controller else kind[0] == "cgroup2":
                found.append((place[3], place[4]))
    return found or [("/", f"/sys/fs/cgroup/{controller}")]


@cache
def _folders(root: Path, membership: str, controller: str) -> list[Path]:
    found = []
    for line in membership.splitlines():
        names, _, path = line.partition(":")[2].partition(":")
        if names and controller not in names.split(","):
            continue
        group = PurePosixPath(path)
        for top, folder in _mounts(controller if names else ""):
            # A container mounts its own group as the top, and may still see the host's path.
            inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            found += [root / folder.lstrip("/") / level for level in (inner, *inner.parents)]
    return found


def _groups(controller: str) -> list[Path]:
    """The folders of this process's group and of those above it, whose limits all bind."""
    return _folders(_ROOT, _read(_ROOT / "proc/self/cgroup") or "0::/", controller)


def _room(group: Path) -> float:
    for limit_file, usage_file, prefix in _MEMORY_FILES:
        limit = _number(_read(group / limit_file), math.inf)
        if limit < _UNLIMITED:
            words = _read(group / "memory.stat").split()
            counts = dict(zip(words[::2], words[1::2], strict=False))
            # Cached files count as used, but the kernel drops them before it kills.
            cached = sum(int(counts.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
            used = _number(_read(group / usage_file), 0)
            return max(limit - max(used - cached, 0), 0)
    return math.inf


def available_memory() -> float:
    """Bytes that can still be allocated, within the container's limit if there is one."""
    available = math.inf
    with suppress(OSError):  # a sandbox without /proc
        available = float(psutil.virtual_memory().available)
    return min([available, *map(_room, _groups("memory"))])


def _quota(group: Path) -> float:
    words = _read(group / "cpu.max").split()
    words = words or [_read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
    quota, period = _number(words[0], -1), _number(words[-1], -1)
    return quota / period if quota > 0 and period > 0 else math.inf


@cache
def _least_quota() -> float:
    return min(map(_quota, _groups("cpu")), default=math.inf)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its share of time is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _least_quota()))
