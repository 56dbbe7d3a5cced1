"""Progress bars, and work spread over an executor."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import cache
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

from femspde._errors import InputError
from femspde._notices import watched
from femspde._resources import usable_cores

if TYPE_CHECKING:
    from tqdm import tqdm

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
_AHEAD = 2  # results for each core that may wait in memory


class Executor(Protocol):
    """A Dask client or a `concurrent.futures` executor."""

    @property
    def submit(self) -> Callable[..., Future]: ...


@cache
def _bar_class() -> "type[tqdm]":
    """tqdm without its lasting thread, and without its lock for processes, whose making fixes
    the caller's start method for `multiprocessing`."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        """A bar that no thread watches."""

        monitor_interval = 0

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


def progress_bar(description: str, unit: str, shown: bool, total: int | None = None) -> "tqdm":
    """A bar that appears after a second, and only on a terminal or in a notebook."""
    return _bar_class()(
        desc=description,
        unit=f" {unit}",
        total=total,
        disable=not (shown and watched()),
        delay=1,
        miniters=1,
        leave=False,
    )


def iterate_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    executor: Executor | None,
    bar: "tqdm",
) -> Iterator[Result]:
    """function(shared, item) for each item in turn, here or on any executor."""
    if executor is None:
        results: Iterator[Result] = (function(shared, item) for item in items)
    elif hasattr(executor, "submit"):
        results = _submitted(function, shared, items, executor)
    else:
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    for result in results:
        yield result
        bar.update()


def _submitted(
    function: Callable[..., Result], shared: object, items: Sequence[object], executor: Executor
) -> Iterator[Result]:
    cores = usable_cores()
    if hasattr(executor, "nthreads"):
        # One copy in Dask's task graph, which unlike scattered data outlives any worker.
        shared = executor.submit(_Opaque.unwrap, _Opaque(shared), pure=False)
        cores = sum(executor.nthreads().values())
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(executor.submit(function, shared, item))
        if len(pending) > _AHEAD * cores:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Opaque(Generic[Shared]):
    """Keeps Dask from searching a large argument for futures."""

    def __init__(self, content: Shared) -> None:
        self.content = content

    def unwrap(self) -> Shared:
        return self.content
