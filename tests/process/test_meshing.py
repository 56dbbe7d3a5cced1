import _thread
import os
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import femspde as fs
from femspde.mesh import _gmsh, _gmsh_process

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def triangle():
    return fs.plane_mesh([[0, 0], [1, 0], [0, 1]], max_edge=0.3)


def endless():
    _gmsh.mesh_unit_sphere(3e-3, np.empty((0, 3)), np.empty(0))  # over a million nodes


def child():
    triangle()
    return psutil.Process(_gmsh_process._child.pid)


def ends(process):
    deadline = time.monotonic() + 10
    try:
        while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.02)
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
@pytest.mark.parametrize("frozen", [False, True], ids=["child", "in process"])
def test_signal_handlers_survive_meshing_in_a_thread(python, frozen):
    result = python(f"""
        import signal, sys, femspde as fs
        from concurrent.futures import ThreadPoolExecutor

        sys.frozen = {frozen}
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        for number in (signal.SIGTERM, signal.SIGQUIT, signal.SIGINT):
            signal.signal(number, lambda number, _: print(signal.Signals(number).name))
        mesh = ThreadPoolExecutor().submit(fs.plane_mesh, [[0, 0], [1, 0], [0, 1]], max_edge=0.3)
        print(mesh.result().n_nodes, "gmsh" in sys.modules)
        for name in ("SIGHUP", "SIGPIPE", "SIGTERM", "SIGQUIT", "SIGINT"):
            signal.raise_signal(signal.Signals[name])
    """)
    assert result.stdout == f"{triangle().n_nodes} {frozen}\nSIGTERM\nSIGQUIT\nSIGINT\n"


def test_a_callers_gmsh_and_ours_do_not_meet():
    import gmsh

    expected = triangle()

    def callers_nodes(between):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            for name, value in {"General.Terminal": 0, "Mesh.SubdivisionAlgorithm": 1}.items():
                gmsh.option.setNumber(name, value)
            gmsh.model.occ.addRectangle(0, 0, 0, 10, 10)
            gmsh.model.occ.synchronize()
            between()
            gmsh.model.mesh.generate(2)
            return len(gmsh.model.mesh.getNodes()[0])
        finally:
            gmsh.finalize()

    def ours():
        np.testing.assert_array_equal(triangle().vertices, expected.vertices)

    assert callers_nodes(ours) == callers_nodes(lambda: None)


def test_ctrl_c_ends_meshing_and_the_next_mesh_is_sound(request):
    # A run in the background inherits a handler that ignores Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    expected, process = triangle(), child()
    threading.Timer(0.3, _thread.interrupt_main).start()
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        endless()
    assert time.monotonic() - start < 5
    assert not process.is_running()
    np.testing.assert_array_equal(triangle().cells, expected.cells)


def test_one_child_serves_many_meshes_and_ends_when_idle(monkeypatch):
    assert child() == child()
    _gmsh_process._stop()
    monkeypatch.setattr(_gmsh_process, "_IDLE_SECONDS", 0.2)
    first = child()
    assert ends(first)
    monkeypatch.undo()
    assert child() != first


def test_a_crash_is_an_error():
    _gmsh_process._stop()
    threading.Timer(0.5, lambda: _gmsh_process._child.kill()).start()
    with pytest.raises(fs.InputError, match="crashed or was killed"):
        endless()


def test_start_up_hooks_may_print(monkeypatch, tmp_path):
    expected = triangle().n_nodes
    _gmsh_process._stop()
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert triangle().n_nodes == expected


@posix
def test_a_server_that_embeds_python_is_not_started_again(monkeypatch):
    _gmsh_process._stop()
    monkeypatch.setattr(sys, "executable", "/bin/false")
    assert "python" in child().cmdline()[0].lower()


@posix
def test_pools_mesh_and_nothing_outlives_the_caller(python):
    result = python("""
        import multiprocessing, os, threading, time, numpy as np, femspde as fs
        from femspde.mesh import _gmsh, _gmsh_process

        def nodes(edge):
            return fs.plane_mesh([[0, 0], [1, 0], [0, 1]], max_edge=edge).n_nodes

        if __name__ == "__main__":
            edges = [0.3, 0.2, 0.1]
            expected = list(map(nodes, edges))
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                assert pool.map_async(nodes, edges).get(60) == expected
            nodes(0.3)
            endless = (3e-3, np.empty((0, 3)), np.empty(0))
            threading.Thread(target=_gmsh.mesh_unit_sphere, args=endless, daemon=True).start()
            while not _gmsh_process._turn.locked():
                time.sleep(0.01)
            with multiprocessing.get_context("fork").Pool(2) as pool:
                assert pool.map_async(nodes, edges).get(60) == expected
            print(_gmsh_process._child.pid, flush=True)
            os._exit(0)
    """)
    pid = int(result.stdout)
    assert not psutil.pid_exists(pid) or ends(psutil.Process(pid))


def test_without_gmsh_the_error_says_what_still_works(monkeypatch, stations):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="not installed. plane_mesh, sphere_mesh .* krige"):
        triangle()
    points = stations[["x", "y"]].to_numpy()
    for lonlat in (False, True):
        result = fs.krige(points, stations.z - stations.w, points[:3], lonlat=lonlat)
        assert np.isfinite(result["mean"]).all()


def test_a_missing_system_library_is_named(monkeypatch, tmp_path):
    _gmsh_process._stop()
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="libGLU.so.1.*apt install libglu1-mesa"):
        triangle()
    monkeypatch.undo()
    assert triangle().n_nodes > 3
