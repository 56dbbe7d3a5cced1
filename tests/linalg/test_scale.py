"""The complete-panel, iterative and distributed paths, each against the general one."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import femspde as fs
from femspde.linalg._iterative import multigrid
from tests import dense

TINY = fs.grid_mesh([0, 0.3, 0.6, 1], [0, 0.4, 1], margin=0)
SCALES = {"range_space": 0.8, "range_time": 9, "sigma": 1}


def panel(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((9, 2)), columns=["x", "y"]).merge(
        pd.DataFrame({"t": np.arange(count)}), how="cross"
    )
    return table.assign(w=rng.normal(size=len(table)), z=rng.normal(size=len(table))).sample(
        frac=1, random_state=0
    )


def model_of(table, fields, solver, formula="z ~ w", noise=0.5):
    return fs.Model(
        formula,
        table,
        coords=("x", "y"),
        time="t",
        fields=fields,
        family=fs.Gaussian(noise),
        solver=solver,
    )


@pytest.mark.parametrize("order", [*"ABCD", "flow"])
@settings(max_examples=8)
@given(
    st.integers(12, 140),
    st.sampled_from(["z ~ 0", "z ~ w"]),
    st.sampled_from([0.1, 30.0]),
    st.sampled_from(["reml", "ml"]),
)
def test_a_complete_panel_has_the_general_likelihood(order, count, formula, noise, method):
    build = (
        partial(fs.AdvectionDiffusion, velocity=(0.1, 0))
        if order == "flow"
        else partial(fs.DEMF, order=order)
    )
    fields = {"u": build(TINY, range(count), **SCALES)}
    quick, general = (
        model_of(panel(count), fields, s, formula, noise).log_likelihood(method=method)
        for s in ("panel", "banded")
    )
    assert quick == pytest.approx(general, abs=1e-8)


@pytest.mark.parametrize("order", "AD")
@pytest.mark.parametrize("gap", range(20))
def test_a_gap_at_any_time_is_either_handled_or_declined(order, gap):
    table, fields = panel(20), {"u": fs.DEMF(TINY, range(20), order=order, **SCALES)}
    table = table.drop(table.index[table.t == gap][0])
    try:
        quick = model_of(table, fields, "panel").log_likelihood()
    except fs.InputError:
        assert 0 < gap < 19
    else:
        assert quick == pytest.approx(model_of(table, fields, "banded").log_likelihood(), abs=1e-8)


@pytest.mark.parametrize("nu", [1.0, 2.0, 0.5])
def test_the_iterative_solver_matches_the_factor(fine, rng, monkeypatch, nu):
    monkeypatch.setattr(multigrid, "COARSEST", 300)
    table = pd.DataFrame(rng.random((2000, 5)), columns=["x", "y", "t", "w", "z"])
    fields = {
        "u": fs.Matern(fine, range=0.15, sigma=1, nu=nu),
        "v": fs.Matern(TINY, range=1, sigma=0.5),
    }
    # The mean needs a precise solve; the sds need many draws, but only rough ones.
    solvers = "auto", fs.Iterative(draws=2, tolerance=1e-9), fs.Iterative(draws=64, tolerance=1e-3)
    direct, precise, iterative = (
        model_of(table[:1500], fields, solver).condition() for solver in solvers
    )
    exact, found = direct.predict(table[1500:]), iterative.predict(table[1500:])
    np.testing.assert_allclose(precise.predict(table[1500:])["mean"], exact["mean"], atol=1e-7)
    assert 0.8 < np.sqrt(np.mean(((found.sd - exact.sd) / found.sd_error) ** 2)) < 1.25
    assert "sd_error" in iterative.summary()


def test_iterative_draws_are_joint_and_the_limits_are_explained(coarse, stations, monkeypatch):
    monkeypatch.setattr(multigrid, "COARSEST", 20)
    field = fs.Matern(coarse, range=0.5, sigma=1)
    options = {
        "coords": ("x", "y"),
        "fields": {"u": field},
        "family": fs.Gaussian(0.5),
        "priors": {"w": fs.Normal(0, 0.1)},
    }
    both = pd.concat([stations, stations[:8]])
    covariance = dense.by_precision(field, both[["x", "y"]]) + 0.01 * np.outer(both.w, both.w)
    expected = dense.Kriging(covariance, np.ones((68, 1)), stations.z.to_numpy(), 0.25)
    model = fs.Model("z ~ w", stations, solver=fs.Iterative(), **options)
    dense.check_draws(
        model.condition().sample(stations[:8], 2000, rng=0), expected.covariance, expected.mean
    )
    for act in (model.fit, model.log_likelihood, model.log_likelihood_and_gradient):
        with pytest.raises(fs.InputError, match="no likelihood"):
            act()
    with pytest.raises(fs.NumericalError, match="did not converge"):
        fs.Model("z ~ w", stations, solver=fs.Iterative(max_iterations=1), **options).condition()


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def kill_a_worker(client, holding):
    address = client.who_has([holding])[holding.key][0]
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)


@pytest.mark.xdist_group("dask")
class TestOnDask:
    @pytest.mark.parametrize(
        ("order", "period", "parts"),
        [("B", None, None), ("C", 23, 4), ("A", None, 99), ("D", None, 1)],
    )
    def test_a_split_model_matches_the_single_process_one(self, client, order, period, parts):
        table = panel(23).sample(frac=0.8, random_state=1).assign(t=lambda t: t.t * 0.95)
        fields = {
            "u": fs.DEMF(TINY, range(23), order=order, period=period, **SCALES),
            "v": fs.Matern(TINY, range=1, sigma=1),
        }
        single, split = (
            model_of(table, fields, solver) for solver in ("banded", fs.TimeSplit(client, parts))
        )
        (value, gradient), (expected, slopes) = (
            model.log_likelihood_and_gradient() for model in (split, single)
        )
        assert value == pytest.approx(expected, abs=1e-8)
        assert gradient == pytest.approx(slopes, abs=1e-8)
        for act in (lambda p: p.predict(table), lambda p: p.field("u"), lambda p: p.coefficients):
            np.testing.assert_allclose(
                act(split.condition()), act(single.condition()), atol=1e-8, rtol=0
            )
        draws = split.condition().sample(table[:40], 3000, rng=0)
        np.testing.assert_allclose(
            draws.std(axis=0), single.condition().predict(table[:40]).sd, rtol=0.07
        )

    def test_no_worker_holds_the_whole_factor_and_losing_one_loses_nothing(self, client):
        table, fields = panel(40), {"u": fs.DEMF(TINY, range(40), **SCALES)}
        posterior = model_of(table, fields, fs.TimeSplit(client)).condition()
        parts = posterior._latent.central.factor._parts
        assert len({workers[0] for workers in client.who_has(parts).values()}) == 2
        kill_a_worker(client, parts[0])
        np.testing.assert_allclose(
            posterior.predict(table),
            model_of(table, fields, "banded").condition().predict(table),
            atol=1e-8,
        )
        client.wait_for_workers(2)

    def test_ensembles_stream_to_zarr_and_survive_a_killed_worker(self, client, coarse, tmp_path):
        field, marker = fs.Matern(coarse, range=0.5, sigma=1), tmp_path / "killed"
        doomed = np.random.default_rng(7).integers(2**63, size=9)[4]

        def sample(size, rng):
            if rng == doomed and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return field.sample(size, rng=rng)

        stored = fs.ensemble(sample, 26, chunk=3, rng=7, executor=client, store=tmp_path / "u.zarr")
        assert marker.exists()
        assert stored.chunks == (3, 72)
        np.testing.assert_array_equal(
            zarr.open_array(tmp_path / "u.zarr")[:], fs.ensemble(field.sample, 26, chunk=3, rng=7)
        )
        with pytest.raises(fs.InputError, match="exists already"):
            fs.ensemble(field.sample, 2, store=tmp_path / "u.zarr")
        client.wait_for_workers(2)

    def test_folds_and_integration_points_run_anywhere(self, client, coarse, stations):
        model = fs.Model(
            "z ~ w",
            stations,
            coords=("x", "y"),
            fields={"u": fs.Matern(coarse, range=0.6, sigma=1)},
        )
        options = {"integrate": True, "fixed": ["u.range", "u.sigma"]}
        assert model.fit(executor=client, **options).params == pytest.approx(
            model.fit(**options).params, rel=1e-12
        )
        posterior = model.fit()
        pd.testing.assert_frame_equal(
            posterior.cross_validate(folds=3, executor=client), posterior.cross_validate(folds=3)
        )


def test_ensembles_do_not_depend_on_the_executor(coarse, stations):
    posterior = fs.Model(
        "z ~ w", stations, coords=("x", "y"), fields={"u": fs.Matern(coarse)}
    ).condition()
    draw = partial(fs.ensemble, posterior.sample, 21, chunk=4, rng=3, new=stations)
    expected = draw()
    assert len(np.unique(expected[:, 0])) == 21
    for pool in (
        ThreadPoolExecutor(1),
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with pool:
            np.testing.assert_allclose(draw(executor=pool), expected, atol=1e-12, rtol=0)
