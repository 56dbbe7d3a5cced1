"""Progress bars, and work spread over an executor."""

import sys
from collections.abc import Callable, Sequence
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


def map_tasks(
    function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], executor: Any, bar: Any
) -> list[Any]:
    """function(shared, item) for each item, here or on a Dask client or any other executor."""
    if executor is None:
        results = (function(shared, item) for item in items)
    elif not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    else:
        if hasattr(executor, "scatter"):
            # One copy in the task graph, which unlike scattered data outlives any worker.
            shared = executor.submit(_unwrap, _Opaque(shared), pure=False)
        futures = [executor.submit(function, shared, item) for item in items]
        results = (future.result() for future in futures)
    collected = []
    for result in results:
        collected.append(result)
        bar.update()
    return collected


class _Opaque:
    """Keeps Dask from searching a large argument for futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.content
