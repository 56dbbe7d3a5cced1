"""The decorator of every numba kernel: cached where that is possible, and announced once."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache

from femspde._notices import notice

_KEPT = "Compiling numerical kernels, which takes several seconds. Later runs reuse them."
_NOT_KEPT = (
    "Compiling numerical kernels, which takes several seconds. "
    "To reuse them in later runs, set NUMBA_CACHE_DIR to a writable folder."
)
_messages: dict[object, str] = {}  # by kernel


class _OptionalCache(FunctionCache):
    """A full disk, or a folder that is no longer ours, costs time and nothing else."""

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Announcer(event.Listener):
    """numba calls this under its compiler lock, and only after the cache has missed."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and (message := _messages.get(event.data["dispatcher"])):
            self.said = True
            notice(message)

    def on_end(self, event: Any) -> None:
        """numba requires this method; the end needs no word."""


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, **options)` that also works where no folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = njit(**options)(function)
        try:
            # What cache=True does, for which numba takes no class of ours.
            compiled._cache = _OptionalCache(function)  # noqa: SLF001
            _messages[compiled] = _KEPT
        except (RuntimeError, OSError):  # a shared temporary folder would be unsafe to load from
            _messages[compiled] = _NOT_KEPT
        return compiled

    return decorate
