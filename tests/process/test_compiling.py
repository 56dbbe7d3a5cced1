import io
import logging
import os
import sys

import pytest

from femspde import _compiled, _notices
from femspde.cli import _main, main

SOURCE = "from femspde._compiled import kernel\n@kernel()\ndef double(x):\n    return 2 * x\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """A kernel as a new process would find it, with its cache in `tmp_path`."""
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        monkeypatch.setattr(_compiled._announcer, "said", False)
        sys.modules.pop("doubling", None)
        return __import__("doubling").double

    yield load
    sys.modules.pop("doubling", None)


def test_compiling_is_logged_once_and_loading_is_not(new_run, caplog, capsys):
    caplog.set_level(logging.INFO, "femspde")
    double = new_run()
    assert (double(1), double(1.5)) == (2, 3)
    assert [(r.levelname, r.message[:9]) for r in caplog.records] == [("INFO", "Compiling")]
    caplog.clear()
    assert new_run()(1) == 2
    assert not caplog.records
    assert capsys.readouterr() == ("", "")


def test_a_callers_own_kernels_are_not_announced(new_run, caplog):
    from numba import njit

    caplog.set_level(logging.INFO, "femspde")
    new_run()
    njit(lambda x: x)(1)
    assert not caplog.records


def test_a_cache_that_fails_later_is_no_error(new_run, tmp_path):
    double = new_run()
    (tmp_path / "cache").rename(tmp_path / "gone")
    (tmp_path / "cache").touch()
    assert double(2) == 4


@pytest.mark.parametrize(
    ("stream", "notebook", "level", "shown"),
    [
        (Terminal, False, logging.NOTSET, True),
        (io.StringIO, True, logging.NOTSET, True),
        (io.StringIO, False, logging.NOTSET, False),
        (Terminal, False, logging.WARNING, False),
        (Terminal, False, logging.INFO, False),  # the caller's handler has it
    ],
)
def test_who_is_shown_a_notice(stream, notebook, level, shown, monkeypatch, caplog):
    caplog.set_level(level, "femspde")
    monkeypatch.setattr(sys, "stderr", stream())
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    _notices.notice("Wait.")
    assert sys.stderr.getvalue() == "femspde: Wait.\n" * shown


def test_the_command_line_announces_on_stderr(new_run, monkeypatch, capsys):
    parser, double = _main.build_parser(), new_run()
    options = parser.parse_args(["doctor"])
    options.run = lambda _: double(0)
    monkeypatch.setattr(type(parser), "parse_args", lambda *_: options)
    assert main(["doctor"]) == 0
    assert capsys.readouterr() == ("", f"femspde: {_compiled._KEPT}\n")


def test_no_folder_need_be_writable(python):
    result = python(
        """
        import importlib, logging, pkgutil, tempfile

        def refuse(*_, **__):
            raise PermissionError(30, "Read-only file system")

        # numba tries each of its folders with a temporary file.
        tempfile.TemporaryFile = tempfile.mkdtemp = tempfile.mkstemp = refuse
        import femspde as fs

        for module in pkgutil.walk_packages(fs.__path__, "femspde."):
            if module.name.startswith(("femspde.linalg", "femspde.mesh", "femspde.fields")):
                importlib.import_module(module.name)
        logging.basicConfig(level="INFO")
        mesh = fs.plane_mesh([[0, 0], [1, 0], [0, 1]], max_edge=0.3)
        print(round(mesh.projector([[0.2, 0.2]]).sum(), 9))
        """,
        HOME=os.devnull,
    )
    assert result.stdout == "1.0\n"
    assert result.stderr == f"INFO:femspde:{_compiled._NOT_KEPT}\n"
