import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import femspde as fs
from femspde.linalg import binding, cholmod_obstacle, factorise
from femspde.linalg._pattern import Pattern
from femspde.linalg._sparse import cholmod, cholmod_cvxopt, dissection
from femspde.linalg._sparse.symbolic import Symbolic


@pytest.fixture
def cvxopt(monkeypatch):
    if obstacle := cholmod_obstacle("cvxopt"):
        pytest.skip(obstacle)
    monkeypatch.setenv("FEMSPDE_BACKEND", "cvxopt")
    return sys.modules["cvxopt"]


@pytest.fixture(scope="module")
def precision(fine):
    return sparse.csc_array(fs.Matern(fine, range=0.3, sigma=1).precision())


@pytest.mark.parametrize(
    ("asked", "absent", "expected"),
    [
        ("", [], "scikit-sparse"),
        ("cvxopt", [], "cvxopt"),
        ("", [cholmod], "cvxopt"),
        ("cholmod", [cholmod], "cvxopt"),
        ("scikit-sparse", [cholmod], None),
        ("cvxopt", [cholmod_cvxopt], None),
        ("cholmod", [cholmod, cholmod_cvxopt], None),
    ],
)
def test_the_best_library_is_chosen_unless_one_is_forced(monkeypatch, asked, absent, expected):
    monkeypatch.setenv("FEMSPDE_BACKEND", asked)
    for module in (cholmod, cholmod_cvxopt):
        monkeypatch.setattr(module, "obstacle", lambda m=module: "gone" if m in absent else None)
    if expected:
        assert (binding(), fs.backend()) == (expected, "cholmod")
    else:
        with pytest.raises(fs.NumericalError, match="asks for CHOLMOD, but gone"):
            fs.backend()


def test_an_unknown_scikit_sparse_falls_to_cvxopt_and_the_environment_is_kept(cvxopt):
    script = (
        "import os, sys, types; m = types.ModuleType('sksparse'); m.__version__ = '0.6.0'\n"
        "sys.modules['sksparse'] = sys.modules['sksparse.cholmod'] = m\n"
        "import subprocess, threadpoolctl, femspde.linalg as linalg; print(linalg.binding())\n"
        "kernels = [b.get('architecture') for b in threadpoolctl.threadpool_info()]\n"
        "print('Prescott' in kernels and bool({'Haswell', 'SkylakeX'} & set(kernels)))\n"
        "child = 'import os; exit(\"OPENBLAS_CORETYPE\" in os.environ)'\n"
        "print(subprocess.call([sys.executable, '-c', child]))"
    )
    ours = ("FEMSPDE_BACKEND", "OPENBLAS_CORETYPE")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert run.stdout.split() == ["cvxopt", "False", "0"], run.stderr
    assert "BackendWarning" not in run.stderr


def test_a_callers_cvxopt_options_are_neither_used_nor_ever_seen_changed(
    cvxopt, monkeypatch, precision
):
    expected = factorise(precision).logdet
    theirs = {"supernodal": 0, "dbound": 1e6}
    monkeypatch.setattr(cvxopt.cholmod, "options", theirs)
    done = threading.Event()

    def watch():
        while cvxopt.cholmod.options is theirs:
            if done.wait(1e-5):
                return True
        return False

    with ThreadPoolExecutor(4) as pool:
        watcher = pool.submit(watch)
        try:
            found = list(pool.map(lambda _: factorise(precision).logdet, range(6)))
        finally:
            done.set()
    assert watcher.result()
    assert found == pytest.approx([expected] * 6)
    with pytest.raises(fs.NumericalError):
        factorise(-precision)
    assert cvxopt.cholmod.options is theirs
    assert theirs == {"supernodal": 0, "dbound": 1e6}


def test_many_right_hand_sides_are_solved_as_each_alone(backend, monkeypatch, precision, rng):
    monkeypatch.setattr(cholmod_cvxopt, "_COMPILED_FROM", 0)
    factor = factorise(precision)
    factor.diagonal()  # reading L must leave the factor usable
    rhs = np.asfortranarray(rng.normal(size=(factor.size, 7)))
    for method in (factor.solve, factor.colour):
        alone = np.column_stack([method(column) for column in rhs.T])
        np.testing.assert_allclose(method(rhs), alone, atol=1e-8)
    np.testing.assert_allclose(precision @ factor.solve(rhs), rhs, atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_unknowns_in_very_different_units_raise_no_warning(backend):
    matrix = sparse.csc_array([[1e12, 0.5], [0.5, 1e-12]])
    np.testing.assert_allclose(factorise(matrix).solve(matrix @ [1e-6, 1e6]), [1e-6, 1e6])


@pytest.mark.skipif(not dissection.available(), reason="needs pymetis")
def test_dissection_keeps_the_factor_sparse_and_puts_full_rows_last(precision):
    size = precision.shape[0]
    border = np.ones((1, size))
    lower = Pattern.union(
        [sparse.block_array([[np.eye(1), border], [border.T, precision]])]
    ).lower()
    order = dissection.nested_dissection(lower)
    assert order[-1] == 0
    assert Symbolic(lower, order).nnz < 0.6 * Symbolic(lower, np.roll(np.arange(size + 1), -1)).nnz
    diagonal = Pattern.union([sparse.eye_array(5)]).lower()
    assert sorted(dissection.nested_dissection(diagonal)) == list(range(5))
