import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import ThreadpoolController

import femspde as fs
from femspde.linalg import _factor, _threads
from femspde.linalg._pattern import Pattern
from femspde.linalg._sparse import bindings, cholesky, cholmod
from femspde.linalg._sparse.cholesky import factorise
from femspde.linalg._sparse.symbolic import Symbolic


def random_precision(size, density, seed):
    root = sparse.random_array((size, size), density=density, rng=seed)
    return sparse.csc_array(root @ root.T + sparse.eye_array(size))


matrices = st.builds(
    random_precision, st.integers(1, 250), st.sampled_from([0.002, 0.02, 0.2]), st.integers(0, 99)
)


@given(matrices)
def test_factor_matches_dense_algebra(backend, matrix):
    factor, inverse = factorise(matrix), np.linalg.inv(matrix.toarray())
    identity = np.eye(len(inverse))
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(identity), inverse, atol=1e-11)
    root = factor.colour(identity)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-11)
    lower = Pattern.union([matrix]).lower()
    np.testing.assert_allclose(
        factor.inverse_values(), inverse[lower.rows, lower.columns], atol=1e-11
    )


@given(matrices, st.integers(0, 9))
def test_column_counts_are_those_of_a_dense_factor(matrix, seed):
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    filled = matrix.toarray()[np.ix_(order, order)] != 0
    for k in range(len(order)):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    counts = Symbolic(Pattern.union([matrix]).lower(), order).counts
    np.testing.assert_array_equal(counts, np.tril(filled).sum(axis=0))


@pytest.mark.parametrize("count", [3, 40, 900], ids=["few", "solved", "extended"])
def test_covariances_outside_the_pattern_are_not_taken_as_zero(backend, count):
    matrix = fs.Matern(fs.grid_mesh(range(20), range(20), margin=0), range=15, sigma=1).precision()
    rows = sparse.random_array((count, 400), density=0.01, rng=1, format="csr")
    expected = np.diag(rows @ np.linalg.inv(matrix.toarray()) @ rows.T)
    np.testing.assert_allclose(factorise(matrix).variance(rows), expected, atol=1e-9)


@pytest.mark.parametrize(
    "entries", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]], [[-1, 0], [0, -1]]]
)
def test_indefinite_and_singular_matrices_are_refused(backend, entries):
    with pytest.raises(fs.NumericalError, match="not positive definite"):
        factorise(sparse.csc_array(np.array(entries, float)))


def test_a_factor_too_large_is_refused_from_its_analysis(backend, monkeypatch):
    monkeypatch.setattr(_factor, "available_memory", lambda: 1e3)
    with pytest.raises(fs.NumericalError, match="needs about .* GB .* coarser mesh"):
        factorise(random_precision(200, 0.05, 0))


def test_subtrees_on_several_threads_give_the_same_inverse(backend, monkeypatch, fine):
    from femspde.linalg._sparse import takahashi

    matrix = fs.Matern(fine, range=0.3, sigma=1).precision()
    monkeypatch.setattr(takahashi, "blas_threads", lambda: 1)
    expected = factorise(matrix).inverse_values()
    monkeypatch.setattr(takahashi, "blas_threads", lambda: 3)
    monkeypatch.setattr(takahashi, "_SHARED_FROM", 0)
    factor = factorise(matrix)
    assert len(takahashi._divide(factor._symbolic.supernodes, 3)[1]) > 3
    np.testing.assert_allclose(factor.inverse_values(), expected, atol=1e-12)


def test_a_factor_in_use_is_never_recycled(backend):
    matrix = random_precision(40, 0.1, 0)
    lower = Pattern.union([matrix]).lower()
    analysis, values = cholesky.Cholesky(lower), lower.lay(sparse.tril(matrix))
    analysis.factorise(3 * values).diagonal()
    kept = analysis.factorise(values)
    analysis.factorise(2 * values)
    np.testing.assert_allclose(kept.solve(matrix.toarray()), np.eye(40), atol=1e-12)


def test_factors_survive_pickling(backend):
    factor = factorise(random_precision(50, 0.1, 0))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(factor)).diagonal(), factor.diagonal())


@pytest.mark.parametrize(
    ("setup", "reason"),
    [
        ("sys.modules['sksparse'] = None", "cannot be imported"),
        (
            "m = types.ModuleType('sksparse'); m.__version__ = '0.6.0';"
            "sys.modules['sksparse'] = sys.modules['sksparse.cholmod'] = m",
            "drives only 0.4 and 0.5",
        ),
    ],
)
def test_fallback_says_once_how_to_get_cholmod(setup, reason, monkeypatch):
    monkeypatch.delenv("FEMSPDE_BACKEND", raising=False)
    script = (
        f"import sys, types; sys.modules['cvxopt'] = None; {setup}; import femspde as fs\n"
        "for k in (2.0, 4.0): print(fs.GMRF([[k]]).variance()[0].round(9))"
    )
    run = subprocess.run(
        [sys.executable, "-W", "always", "-c", script], capture_output=True, text=True
    )
    assert run.stdout.split() == ["0.5", "0.25"]
    assert run.stderr.count("BackendWarning") == 1
    assert reason in run.stderr
    assert "libsuitesparse-dev" in run.stderr


@pytest.mark.skipif(cholmod.obstacle() is not None, reason="needs CHOLMOD")
def test_thread_settings_are_changed_inside_and_restored_after():
    libraries = ThreadpoolController().lib_controllers

    def current():
        return [
            lib.dynlib.omp_get_max_active_levels()
            if lib.user_api == "openmp"
            else lib.get_num_threads()
            for lib in libraries
        ]

    before = current()
    with _threads.serial_openmp(), _threads.serial_blas():
        assert all(lib.get_num_threads() == 1 for lib in _threads._libraries("blas"))
        assert all(
            lib.dynlib.omp_get_max_active_levels() == 0 for lib in _threads._libraries("openmp")
        )
    factorise(random_precision(100, 0.1, 0)).diagonal()
    with pytest.raises(fs.NumericalError):
        factorise(sparse.csc_array([[-1.0]]))
    assert current() == before


def test_dissection_and_long_indices_give_the_same_answers(backend, monkeypatch, fine):
    matrix = fs.Matern(fine, range=0.3, sigma=1).precision()
    expected = factorise(matrix).diagonal()
    monkeypatch.setattr(cholmod, "DISSECT_FROM", 0)
    monkeypatch.setattr(cholmod, "LONG_INDICES_FROM", matrix.nnz)
    np.testing.assert_allclose(factorise(matrix).diagonal(), expected, rtol=1e-9)


def test_a_fit_analyses_each_pattern_once_and_copies_the_factor_only_for_variances(
    monkeypatch, coarse, stations
):
    monkeypatch.setenv("FEMSPDE_BACKEND", "superlu")
    analysed, copied = [], []

    class Counting(bindings.SuperLU):
        def __init__(self, lower, *sizes):
            analysed.append(lower.size)
            super().__init__(lower, *sizes)

        def factorise(self, values):
            factor = super().factorise(values)
            factor.lower = lambda lower=factor.lower: copied.append(1) or lower()
            return factor

    monkeypatch.setattr(bindings, "SuperLU", Counting)
    model = fs.Model("z ~ w", stations, coords=("x", "y"), fields={"field": fs.Matern(coarse)})
    model.log_likelihood()
    assert not copied
    model.log_likelihood_and_gradient()
    assert len(copied) == 2
    model.fit().predict(stations)
    assert sorted(analysed) == [72, 74]  # K, and the posterior precision
