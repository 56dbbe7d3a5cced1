import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import femspde as fs
from femspde.linalg import analyse
from femspde.linalg._banded import blocks
from femspde.linalg._banded import system as banded


@given(
    st.sampled_from("ABCD"),
    st.integers(3, 14),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e9, 0.0, 2e4]),
)
def test_every_operation_matches_dense_algebra(monkeypatch, order, count, cyclic, border, memory):
    monkeypatch.setattr(banded, "memory_budget", lambda: memory)
    monkeypatch.setattr(blocks, "_PANEL", 2)
    rng, mesh = np.random.default_rng(count), fs.interval_mesh(np.linspace(0, 1, 9))
    times = np.cumsum(rng.uniform(0.5, 1.5, count))
    period = np.ptp(times) + 1 if cyclic else None
    fields = [
        fs.DEMF(mesh, times, order=order, range_space=0.5, range_time=6, sigma=1, period=period)
    ]
    fields += [fs.Matern(mesh, range=0.4, sigma=1)] * border
    points = np.column_stack([rng.random(40), rng.uniform(times[0], times[-1] + cyclic, 40)])
    design = sparse.hstack(
        [f.projector(points[:, : len(f._block.shape)]) for f in fields], format="csr"
    )
    weights, priors = rng.uniform(1, 2, 40), [f._block.precision(f.params) for f in fields]
    system = analyse([prior.layout for prior in priors], design, "banded")
    factor = system.factorise(priors, system.gram(design, weights))

    dense = linalg.block_diag(*(f.precision().toarray() for f in fields))
    inverse = np.linalg.inv(dense + design.T @ (design * weights[:, None]))
    identity = np.eye(len(inverse))
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-8)
    np.testing.assert_allclose(factor.solve(identity), inverse, atol=1e-9)
    root = factor.colour(identity)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)
    rows = sparse.vstack(
        [design, sparse.random_array((9, len(inverse)), density=0.2, rng=0)], format="csr"
    )
    traces, variances = system.traces_and_variances(factor, rows)
    np.testing.assert_allclose(variances, np.diag(rows @ inverse @ rows.T), atol=1e-8)
    total = sum(np.sum(trace * prior.values) for trace, prior in zip(traces, priors, strict=True))
    assert total == pytest.approx(np.sum(inverse * dense), rel=1e-9)
    logdet, products = system.stream(priors, system.gram(design, weights), identity[:, :3])
    assert logdet == pytest.approx(factor.logdet, abs=1e-9)
    np.testing.assert_allclose(products, inverse[:3, :3], atol=1e-9)


def space_time_model(side, count, rng, **options):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, side)] * 2, margin=0)
    table = pd.DataFrame(rng.random((500, 4)) * [1, 1, count - 1, 1], columns=["x", "y", "t", "z"])
    field = fs.DEMF(mesh, range(count), range_space=0.5, range_time=20, sigma=1)
    return fs.Model(
        "z ~ 1",
        table,
        coords=("x", "y"),
        time="t",
        fields={"u": field},
        family=fs.Gaussian(1),
        **options,
    )


def test_the_solver_is_chosen_by_cost(rng):
    assert space_time_model(18, 200, rng).solver == "banded"
    assert space_time_model(90, 3, rng).solver == "sparse"


def test_spatial_fields_beside_a_long_series_do_not_mislead_the_choice(rng):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 35)] * 2, margin=0)
    table = pd.DataFrame(rng.random((50, 4)), columns=["x", "y", "t", "z"])
    fields = {name: fs.Matern(mesh) for name in "abc"} | {"u": fs.DEMF(mesh, range(120))}
    model = fs.Model("z ~ 1", table, coords=("x", "y"), time="t", fields=fields)
    assert model.solver == "banded"


def test_a_likelihood_keeps_only_a_few_blocks(rng):
    model = space_time_model(15, 300, rng, solver="banded")
    model.log_likelihood()
    tracemalloc.start()
    model.log_likelihood({"u.sigma": 2})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 8 * 225**2 / 10
