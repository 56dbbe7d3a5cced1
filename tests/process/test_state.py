import errno
import os
import pickle
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import femspde as fs
from femspde.cli import _main, main
from femspde.fields._derivative import derivative
from femspde.linalg import NotPositiveDefiniteError, _threads


@contextmanager
def in_another_thread(manager):
    """Enter a context in a thread of its own. Yields a function that runs things there."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(manager.__enter__).result()
        try:
            yield lambda function: pool.submit(function).result()
        finally:
            pool.submit(manager.__exit__, None, None, None).result()


def counts():
    libraries = _threads._libraries("blas")
    return {b.get_num_threads() for b in libraries if b.threading_layer != "disabled"}


def openmp(store, name):
    return SimpleNamespace(
        filepath=name,
        user_api="openmp",
        dynlib=SimpleNamespace(
            omp_get_max_active_levels=lambda: getattr(store, "level", 1),
            omp_set_max_active_levels=lambda level: setattr(store, "level", level),
        ),
    )


@pytest.mark.parametrize("scope", [SimpleNamespace, threading.local], ids=["process", "thread"])
def test_overlapping_threads_give_openmp_back(scope, monkeypatch):
    store = scope()
    store.level = 3
    library = openmp(store, "libgomp")
    ancient = SimpleNamespace(filepath="vcomp", user_api="openmp", dynlib=object())
    monkeypatch.setattr(_threads, "_settings", {})
    monkeypatch.setattr(_threads, "_find_libraries", lambda _: [library, ancient])
    level = library.dynlib.omp_get_max_active_levels
    first = _threads.serial_openmp()
    first.__enter__()
    assert level() == 0
    with in_another_thread(_threads.serial_openmp()) as there:
        first.__exit__(None, None, None)
        assert there(level) == 0
    assert level() == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_does_not_inherit_another_threads_hold_on_blas():
    with threadpool_limits(2, "blas"):
        before = counts()
        with in_another_thread(_threads.serial_blas()) as there:
            assert there(counts) == {1}
            if not (pid := os.fork()):
                os._exit(counts() != before)
        assert os.waitpid(pid, 0)[1] == 0
        assert counts() == before


def test_blas_is_restored_by_whichever_thread_ends_last_and_stays_the_callers_to_set():
    def limited():
        with threadpool_limits(3, "blas"):
            return counts()

    with threadpool_limits(2, "blas"):
        first = _threads.serial_blas()
        first.__enter__()
        with in_another_thread(_threads.serial_blas()) as there:
            first.__exit__(None, None, None)
            assert there(counts) == {1}
        assert counts() == {2}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {3}


def test_fits_in_threads_leave_the_process_as_it_was(stations, coarse):
    def state():
        libraries = ThreadpoolController().lib_controllers
        levels = [r.dynlib.omp_get_max_active_levels() for r in libraries if r.user_api == "openmp"]
        threads = [library.get_num_threads() for library in libraries]
        return levels, threads, np.geterr(), sys.stdout, sys.stderr, dict(os.environ)

    def work(_):
        field = fs.Matern(coarse)
        return fs.Model("z ~ w", stations, coords=("x", "y"), fields=field).log_likelihood()

    expected = work(0)
    with threadpool_limits(2), np.errstate(under="warn"):
        before = state()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(work, range(40))) == pytest.approx([expected] * 40)
        assert state() == before


def test_a_derivative_hides_only_its_own_casts_and_keeps_new_filters():
    def cast():
        return np.array([1j]).astype(float)

    def square(params):
        if isinstance(params["a"], complex):
            pickle.dumps(warnings.filters)
            with ThreadPoolExecutor(1) as pool:
                seen.append(pool.submit(cast).exception())
                pool.submit(warnings.filterwarnings, "ignore", "set meanwhile").result()
            seen.append(cast())
        return params["a"] ** 2

    seen = []
    warnings.simplefilter("error")
    before = list(warnings.filters)
    slope = derivative(square, {"a": 3.0}, "a", fs.Parameter(3.0), analytic=False)
    assert slope == pytest.approx(6)
    assert [type(item) for item in seen] == [np.exceptions.ComplexWarning, np.ndarray]
    assert warnings.filters[0][1].pattern == "set meanwhile"
    assert warnings.filters[1:] == before


def test_reading_a_mesh_neither_prints_nor_takes_the_streams(coarse, tmp_path, monkeypatch, capsys):
    coarse.write(tmp_path / "a.msh")
    (tmp_path / "bad.msh").write_text("nonsense\n")
    readers, streams = meshio._helpers.reader_map, []

    def spy(path, read=readers["gmsh"]):
        streams.append((sys.stdout, sys.stderr))
        return read(path)

    monkeypatch.setitem(readers, "gmsh", spy)
    assert fs.Mesh.read(tmp_path / "a.msh").n_nodes == coarse.n_nodes
    with pytest.raises(fs.InputError, match="not a readable mesh"):
        fs.Mesh.read(tmp_path / "bad.msh")
    assert streams == [(sys.stdout, sys.stderr)] * 2
    assert capsys.readouterr() == ("", "")


def test_a_command_takes_only_its_own_warnings(monkeypatch, capsys):
    def command(_):
        warnings.warn("ours", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "theirs").result()

    def show(message, *_):
        theirs.append(str(message))

    theirs = []
    parser = SimpleNamespace(parse_args=lambda _: SimpleNamespace(run=command))
    monkeypatch.setattr(_main, "build_parser", lambda: parser)
    monkeypatch.setattr(warnings, "showwarning", show)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    warnings.simplefilter("default")
    assert main([]) == main([]) == 0
    assert capsys.readouterr().err == "femspde: warning: ours\n" * 2
    assert set(theirs) == {"theirs"}
    assert warnings.showwarning is show
    assert "MPLBACKEND" not in os.environ


def test_a_progress_bar_leaves_no_thread_and_no_start_method(python):
    python("""
        import multiprocessing, sys, threading
        from femspde.inference._tasks import progress_bar

        sys.stderr = object()  # as some servers' logs, which have no isatty
        with progress_bar("Fitting", "steps", True) as bar:
            bar.update()
        sys.stderr = sys.__stderr__
        assert threading.active_count() == 1
        multiprocessing.set_start_method("spawn")
    """)


def test_an_unwritable_folder_is_reported_by_the_callers_path(coarse, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EACCES, "Permission denied", ".femspde-abc")

    monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    with pytest.raises(PermissionError, match="a.vtu"):
        coarse.write(tmp_path / "a.vtu")


def our_exceptions():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("femspde")]
    classes = {c for module in modules for c in vars(module).values() if isinstance(c, type)}
    ours = [c for c in classes if issubclass(c, Exception) and c.__module__.startswith("femspde")]
    return sorted(ours, key=str)


@pytest.mark.parametrize(
    "error",
    [NotPositiveDefiniteError(), *(kind("why") for kind in our_exceptions())],
    ids=lambda error: type(error).__name__,
)
def test_errors_and_warnings_pickle(error):
    error.add_note("in fold 3")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.args, vars(copy)) == (type(error), error.args, vars(error))
