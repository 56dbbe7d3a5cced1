"""Keep the thread pools of NumPy, SciPy, CHOLMOD and its BLAS out of each other's way."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found below)
from threadpoolctl import LibController, ThreadpoolController

from femspde._resources import usable_cores

T = TypeVar("T")
R = TypeVar("R")

_LOADED_LATE = ("sksparse.cholmod", "cvxopt.cholmod")  # they bring libraries of their own
_EVERY_THREAD = 0  # no thread has this identity


class _Setting:
    """A number of a library's, which is held at `low` and then given back to the caller.

    Some builds keep it for each thread and some for the process, as libgomp's versions do.
    """

    def __init__(self, read: Callable[[], int], write: Callable[[int], object], low: int) -> None:
        self._read, self._write, self._low = read, write, low
        self._shared: bool | None = None
        self._holders: list[int] = []  # threads, once for each hold
        self._callers: dict[int, int] = {}  # the value to give back, by `_owner`

    def _owner(self, thread: int) -> int:
        return _EVERY_THREAD if self._shared else thread

    def hold(self) -> None:
        thread, value = threading.get_ident(), self._read()
        if value != self._low:
            if self._shared is None:
                probe = threading.Thread(target=self._write, args=[self._low])
                probe.start()
                probe.join()
                self._shared = self._read() == self._low
            self._callers[self._owner(thread)] = value
            self._write(self._low)
        self._holders.append(thread)

    def release(self, thread: int) -> None:
        self._holders.remove(thread)
        owner = self._owner(thread)
        if owner in self._callers and owner not in map(self._owner, self._holders):
            value = self._callers.pop(owner)
            # A value that the caller has set meanwhile stays.
            if owner in (_EVERY_THREAD, threading.get_ident()) and self._read() == self._low:
                self._write(value)

    def release_other_threads(self) -> None:
        for thread in [t for t in self._holders if t != threading.get_ident()]:
            self.release(thread)


_lock = threading.RLock()
_settings: dict[str, _Setting] = {}


def _after_fork() -> None:
    # Only the forking thread lives on, so the others' holds would never end.
    global _lock
    _lock = threading.RLock()
    for setting in _settings.values():
        setting.release_other_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_after_fork,
    )


@cache
def _find_libraries(loaded: tuple[bool, ...]) -> list[LibController]:
    return ThreadpoolController().lib_controllers


def _libraries(api: str) -> list[LibController]:
    found = _find_libraries(tuple(name in sys.modules for name in _LOADED_LATE))
    return [library for library in found if library.user_api == api]


def _setting(library: LibController) -> _Setting:
    if library.filepath not in _settings:
        if library.user_api == "openmp":
            api = library.dynlib
            setting = _Setting(api.omp_get_max_active_levels, api.omp_set_max_active_levels, 0)
        else:
            # Newer threadpoolctl lets only the first thread that sets OpenBLAS's count set it
            # again, which would shut out both the thread that restores it and the caller's.
            write = getattr(library, "_real_set_num_threads", library.set_num_threads)
            setting = _Setting(library.get_num_threads, write, 1)
        _settings[library.filepath] = setting
    return _settings[library.filepath]


@contextmanager
def _one_thread(libraries: Sequence[LibController]) -> Iterator[None]:
    held = []
    try:
        with _lock:
            for setting in map(_setting, libraries):
                setting.hold()
                held.append(setting)
        yield
    finally:
        with _lock:
            for setting in reversed(held):
                setting.release(threading.get_ident())


def serial_blas(when: bool = True) -> AbstractContextManager[None]:
    """One thread in every BLAS: many small threaded calls are slower than serial ones."""
    return _one_thread(_libraries("blas") if when else [])


def blas_threads() -> int:
    """How many threads the user allows, and the container has cores for."""
    allowed = max((blas.get_num_threads() for blas in _libraries("blas")), default=1)
    return min(allowed, usable_cores())


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """work(item) for each, on as many threads as the user allows. It must release the GIL."""
    items = list(items)
    workers = min(blas_threads(), len(items))
    with serial_blas():
        if workers < 2:
            return list(map(work, items))
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(work, items))


def serial_numpy() -> AbstractContextManager[None]:
    """One thread in NumPy's own BLAS, whose idle threads would spin beside a factorisation."""
    return _one_thread([blas for blas in _libraries("blas") if "numpy" in blas.filepath])


def serial_openmp() -> AbstractContextManager[None]:
    """Switch off CHOLMOD's OpenMP regions, which ask for four threads whatever the limit."""
    # Microsoft's runtime is OpenMP 2, which has no such switch.
    runtimes = [r for r in _libraries("openmp") if hasattr(r.dynlib, "omp_set_max_active_levels")]
    # A BLAS built on OpenMP would wait for ever for the threads that it was promised.
    on_openmp = [b for b in _libraries("blas") if getattr(b, "threading_layer", "") == "openmp"]
    return _one_thread([*on_openmp, *runtimes])
