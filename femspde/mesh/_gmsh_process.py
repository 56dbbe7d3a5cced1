"""The child process in which gmsh runs.

gmsh resets signal handlers, keeps its options and bounding box in globals, and cannot be
interrupted. In a child none of that touches the caller. One child serves mesh after mesh. It is
a `subprocess`, since `multiprocessing` imports the caller's script and fails in daemonic workers.
"""

import atexit
import ctypes
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from femspde.mesh import _gmsh_worker
from femspde.mesh._gmsh_worker import Reply, Request

_IDLE_SECONDS = 10.0  # after which the child ends, and so returns its memory
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait
_SIGACTION_BYTES = 512  # more than any system's struct sigaction

_turn = threading.Lock()
_starting = threading.RLock()  # a fork in mid-start would keep pipes that nobody can close
_child: subprocess.Popen[bytes] | None = None


def _interpreter() -> str | None:
    """A Python like this one. Where Python is embedded, `sys.executable` is the host program."""
    if getattr(sys, "frozen", False) or not os.path.isfile(_gmsh_worker.__file__):
        return None
    candidates = [
        Path(sys.executable or ""),
        Path(sys.exec_prefix, "bin", f"python3.{sys.version_info.minor}"),
        Path(sys.exec_prefix, "python.exe"),
    ]
    pythons = (path for path in candidates if path.name.lower().startswith("python"))
    return next((str(path) for path in pythons if os.path.isfile(path)), None)


def _start() -> None:
    global _child
    if python := _interpreter():
        paths = [os.path.abspath(path) for path in sys.path]
        with _starting, suppress(OSError):  # a sandbox may forbid new processes
            _child = subprocess.Popen(
                [python, "-P", _gmsh_worker.__file__, str(_IDLE_SECONDS), *paths],
                bufsize=0,  # buffers have locks, which a fork may copy while they are held
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # what Ctrl-C means is for the caller's handler to say
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )


def _pipes(child: subprocess.Popen[bytes]) -> tuple[IO[bytes], IO[bytes]]:
    return cast("IO[bytes]", child.stdin), cast("IO[bytes]", child.stdout)


@atexit.register
def _stop() -> int | None:
    """End the child, and give its exit status."""
    global _child
    child, _child = _child, None
    if child is None:
        return None
    child.kill()
    child.wait()
    for pipe in _pipes(child):
        pipe.close()
    return child.returncode


def _exchange(child: subprocess.Popen[bytes], request: Request) -> Reply | None:
    """The child's reply, or None if it ended first."""
    requests, replies = _pipes(child)
    received: list[Reply] = []

    def talk() -> None:
        if hasattr(signal, "pthread_sigmask"):  # the caller may have made a broken pipe fatal
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
        with suppress(OSError, EOFError, ValueError):  # ValueError: closed by an interruption
            _gmsh_worker.send(requests, request)
            received.append(_gmsh_worker.receive(replies))

    thread = threading.Thread(target=talk, name="femspde-gmsh", daemon=True)
    try:
        thread.start()
        while thread.is_alive():
            thread.join(_POLL_SECONDS)
    except BaseException:  # Ctrl-C, or whatever else a signal handler raises
        _stop()
        raise
    return received[0] if received else None


@contextmanager
def _signals_kept() -> Iterator[None]:
    """Through sigaction, since `signal.signal` is for the main thread and Python's handlers."""
    saved = {}
    if os.name == "posix":
        sigaction = ctypes.CDLL(None).sigaction
        for number in signal.valid_signals():
            action = ctypes.create_string_buffer(_SIGACTION_BYTES)
            if sigaction(number, None, action) == 0:
                saved[number] = action
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)


def ask(request: Request) -> Reply:
    """`_gmsh_worker.answer(request)` from the child, or from this process if there can be none."""
    with _turn:
        if _child is not None:
            if _child.poll() is None and (reply := _exchange(_child, request)):
                return reply
            _stop()  # it may have ended for being idle, so a new one has a try
        _start()
        if _child is None:
            with _signals_kept():
                return _gmsh_worker.answer(request)
        reply = _exchange(_child, request)
        if reply is None:
            return "failed", f"its process crashed or was killed, with status {_stop()}"
        if reply[0] == "unloadable":
            _stop()  # so that a library installed meanwhile is found
        return reply


def _disown() -> None:
    """After a fork, leave the child to the process that started it."""
    global _child, _turn, _starting
    if _child is not None:
        for pipe in _pipes(_child):
            pipe.close()
        _child.returncode = 0  # not ours to wait for, or to warn of
    _child, _turn, _starting = None, threading.Lock(), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _starting.acquire(),
        after_in_parent=lambda: _starting.release(),
        after_in_child=_disown,
    )
