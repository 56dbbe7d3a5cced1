"""Keep the thread pools of NumPy, SciPy, CHOLMOD and its BLAS out of each other's way."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found below)
from threadpoolctl import LibController, ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_holders: Counter[str] = Counter()
_callers_setting: dict[str, int] = {}


@cache
def _find_libraries(cholmod_loaded: bool) -> list[LibController]:
    return ThreadpoolController().lib_controllers


def _libraries(api: str) -> list[LibController]:
    found = _find_libraries("sksparse.cholmod" in sys.modules)
    return [library for library in found if library.user_api == api]


@contextmanager
def _one_thread(libraries: Sequence[LibController]) -> Iterator[None]:
    # Counted, so that overlapping calls from several threads still restore the caller's setting.
    with _lock:
        for library in libraries:
            if not _holders[library.filepath]:
                _callers_setting[library.filepath] = library.get_num_threads()
                library.set_num_threads(1)
            _holders[library.filepath] += 1
    try:
        yield
    finally:
        with _lock:
            for library in libraries:
                _holders[library.filepath] -= 1
                if not _holders[library.filepath]:
                    library.set_num_threads(_callers_setting[library.filepath])


def serial_blas(when: bool = True) -> AbstractContextManager[None]:
    """One thread in every BLAS: many small threaded calls are slower than serial ones."""
    return _one_thread(_libraries("blas") if when else [])


def blas_threads() -> int:
    """How many threads the user allows."""
    return max((blas.get_num_threads() for blas in _libraries("blas")), default=1)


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


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Switch off CHOLMOD's OpenMP regions, which ask for four threads whatever the limit."""
    runtimes = [library.dynlib for library in _libraries("openmp")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    # A BLAS built on OpenMP would wait for ever for the threads that it was promised.
    on_openmp = [b for b in _libraries("blas") if getattr(b, "threading_layer", "") == "openmp"]
    with _one_thread(on_openmp):
        for runtime in runtimes:
            runtime.omp_set_max_active_levels(0)
        try:
            yield
        finally:
            for runtime, level in zip(runtimes, levels, strict=True):
                runtime.omp_set_max_active_levels(level)
