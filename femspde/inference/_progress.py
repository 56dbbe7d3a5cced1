"""Progress bars, and work spread over an executor."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from femspde._errors import InputError


def progress_bar(description: str, unit: str, shown: bool, total: int | None = None) -> Any:
    """A bar that appears after a second, and only on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        unit=f" {unit}",
        total=total,
        disable=not (shown and watched),
        delay=1,
        leave=False,
    )


def iterate_tasks(
    function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], executor: Any, bar: Any
) -> Iterator[Any]:
    """function(shared, item) for each item in turn, here or on any executor."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    ahead = 0 if executor is None else 2 * (os.cpu_count() or 1)  # results that may wait in memory
    if hasattr(executor, "nthreads"):
        # One copy in the task graph, which unlike scattered data outlives any worker.
        shared = executor.submit(_unwrap, _Opaque(shared), pure=False)
        ahead = 2 * sum(executor.nthreads().values())
    pending: deque[Any] = deque()
    for k, item in enumerate(items):
        if executor is not None:
            pending.extend(
                executor.submit(function, shared, later)
                for later in items[k + len(pending) : k + ahead + 1]
            )
        yield function(shared, item) if executor is None else pending.popleft().result()
        bar.update()


class _Opaque:
    """Keeps Dask from searching a large argument for futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.content
