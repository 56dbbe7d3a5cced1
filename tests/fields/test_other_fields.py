"""Anisotropic, non-stationary, polynomial, intrinsic and own fields; gradients of them all."""

import numpy as np
import pandas as pd
import pytest
import shapely
import skfem
from scipy import linalg

import femspde as fs
from femspde.fields._field import node_projector
from tests import dense

XY, TIMES = ["x", "y"], [0, 1, 2.5, 4, 5]
SPACE = {"range": 0.6, "sigma": 0.9}
SPACE_TIME = {"range_space": 0.6, "range_time": 6.0, "sigma": 0.9}
WALL = shapely.box(0.4, -9, 0.6, 0.8)


def east(points):
    return points[:, 0] - 0.5


def north(points):
    return points[:, 1] - 0.5


def swirl(points):
    return 0.2 * np.column_stack([-north(points), east(points)])


def stretching(points):
    return np.eye(2) + np.einsum("ni,nj->nij", points, points)


def varying(field):
    return field.with_params(range_east=0.8, sigma_north=-0.7)


COVARIATES = {"range_covariates": {"east": east}, "sigma_covariates": {"north": north}}
FIELDS = {
    "fractional": lambda m: fs.Matern(m, nu=0.5, **SPACE),
    "anisotropic": lambda m: fs.Matern(m, anisotropy=fs.Anisotropy(2, 30), **SPACE),
    "isotropic_start": lambda m: fs.Matern(m, anisotropy=True, nu=2, **SPACE),
    "nonstationary": lambda m: varying(fs.Matern(m, **COVARIATES, **SPACE)),
    "everything": lambda m: varying(
        fs.Matern(
            m,
            nu=1.4,
            anisotropy=fs.Anisotropy(2, 70),
            barrier=WALL,
            dirichlet=True,
            **COVARIATES,
            **SPACE,
        )
    ),
    "tensor": lambda m: fs.Matern(m, tensor=stretching, **SPACE),
    "barrier": lambda m: fs.Matern(m, barrier=WALL, **SPACE),
    "dirichlet": lambda m: fs.Matern(m, dirichlet=True, **SPACE),
    "polynomial": lambda m: fs.MarkovPolynomial(m, [3, -0.1, 0.01]),
    "oscillating": lambda m: fs.Oscillating(m, oscillation=0.7, **SPACE),
    "demf_anisotropic": lambda m: fs.DEMF(m, TIMES, anisotropy=fs.Anisotropy(2, 30), **SPACE_TIME),
    "demf_nonstationary": lambda m: varying(
        fs.DEMF(m, TIMES, order="D", **COVARIATES, **SPACE_TIME)
    ),
    "demf_separable": lambda m: varying(
        fs.DEMF(m, TIMES, order="A", barrier=WALL, **COVARIATES, **SPACE_TIME)
    ),
    "demf_dirichlet": lambda m: fs.DEMF(m, TIMES, tensor=stretching, dirichlet=True, **SPACE_TIME),
    "advection": lambda m: fs.AdvectionDiffusion(
        m, TIMES, velocity=(0.1, -0.05), anisotropy=True, **SPACE_TIME
    ),
    "advection_at_rest": lambda m: fs.AdvectionDiffusion(m, TIMES, dirichlet=True, **SPACE_TIME),
    "advection_unsteady": lambda m: fs.AdvectionDiffusion(
        m, TIMES, velocity=np.multiply.outer(np.cos(TIMES), swirl(m.points)), **SPACE_TIME
    ),
}


def model_of(table, field, formula="z ~ 1", **options):
    return fs.Model(
        formula,
        table,
        coords=XY,
        time=None if field.times is None else "t",
        fields={"u": field},
        **options,
    )


def places(field, table):
    return table[XY if field.times is None else [*XY, "t"]]


@pytest.mark.parametrize("name", FIELDS)
def test_kriging_gradient_and_draws_match_dense_algebra(coarse, stations, name):
    field, both = FIELDS[name](coarse), pd.concat([stations, stations[:9]])
    expected = dense.Kriging(
        dense.by_precision(field, places(field, both)),
        np.ones((69, 1)),
        stations.z.to_numpy(),
        0.25,
    )
    model = model_of(
        stations, field, family=fs.Gaussian(0.5), solver="auto" if field.times is None else "banded"
    )
    dense.check_kriging(model, None, stations[:9], expected)
    dense.check_gradient(
        model, {"u.nu": field.nu} if name in ("fractional", "everything") else None, tolerance=1e-6
    )
    nodes = (
        coarse.points
        if field.times is None
        else np.array([[*p, t] for t in TIMES for p in coarse.points])
    )
    covariance = dense.by_precision(field, nodes)
    np.testing.assert_allclose(field.variance().ravel(), np.diag(covariance), atol=1e-8)
    dense.check_draws(field.sample(3000, rng=0).reshape(3000, -1)[:, ::5], covariance[::5, ::5])


@pytest.mark.parametrize("dim", [1, 3])
def test_gradients_in_one_and_three_dimensions(dim, rng):
    lattice = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4)] * 3)
    mesh = (
        fs.Mesh(lattice.p.T, lattice.t.T) if dim == 3 else fs.interval_mesh(np.linspace(0, 1, 12))
    )
    anisotropy = fs.Anisotropy((1.5, 2), (20, 10, 40)) if dim == 3 else None
    field = varying(
        fs.Matern(
            mesh,
            anisotropy=anisotropy,
            range_covariates={"east": east},
            sigma_covariates={"north": east},
            **SPACE,
        )
    )
    table = pd.DataFrame(rng.random((50, 4)), columns=[*"abcz"])
    model = fs.Model("z ~ 1", table, coords=list("abc"[:dim]), fields={"u": field})
    dense.check_gradient(model, {"u.nu": 0.8}, tolerance=1e-6)


def test_gradients_on_the_sphere(stations):
    mesh = fs.sphere_mesh(max_edge=0.5, radius=1)
    table = stations.assign(x=stations.x * 360, y=stations.y * 120 - 60)
    options = {"range_space": 1.5, "range_time": 8, "sigma": 1}
    for field in (
        fs.Matern(mesh, range=1.5, sigma=1, anisotropy=fs.Anisotropy(2, 10)),
        fs.Oscillating(mesh, range=1, sigma=1),
        fs.AdvectionDiffusion(mesh, [0, 2, 5], velocity=(0.1, 0), **options),
    ):
        dense.check_gradient(model_of(table, field), tolerance=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: fs.Matern(m, anisotropy=True, **COVARIATES, **SPACE),
        lambda m: fs.Matern(m, tensor=4 * np.eye(2), range=0.3, sigma=0.9),
        lambda m: fs.Matern(m, barrier=WALL, barrier_range=1, **SPACE),
        lambda m: fs.Matern(m, barrier=shapely.box(7, 7, 8, 8), **SPACE),
        lambda m: fs.Matern(
            m, range_covariates=np.ones(72), sigma_covariates=np.ones(72), range=0.3, sigma=0.3
        ).with_params(range_1=np.log(2), sigma_1=np.log(3)),
        lambda m: fs.Oscillating(m, oscillation=0, **SPACE),
        lambda m: fs.MarkovPolynomial(m, np.array([8 / 0.36, 2, 0.36 / 8]) / (4 * np.pi * 0.81)),
    ],
)
def test_limiting_cases_are_the_matern_field(coarse, build):
    np.testing.assert_allclose(
        np.linalg.inv(build(coarse).precision().toarray()),
        dense.matern_nodes(coarse, 0.6, 0.9),
        atol=1e-9,
    )


def test_limiting_cases_are_the_demf_field(coarse):
    expected = fs.DEMF(coarse, TIMES, **SPACE_TIME).precision().toarray()
    for field in (
        fs.DEMF(coarse, TIMES, anisotropy=True, **COVARIATES, **SPACE_TIME),
        fs.AdvectionDiffusion(coarse, TIMES, **SPACE_TIME),
        fs.AdvectionDiffusion(coarse, TIMES, velocity=np.zeros((5, 72, 2)), **SPACE_TIME),
    ):
        np.testing.assert_allclose(field.precision().toarray(), expected, atol=1e-9)


def test_an_intrinsic_field_is_the_matern_field_of_endless_range(backend, coarse, stations):
    field, weights = fs.Intrinsic(coarse, sigma=0.8), coarse.mass().diagonal()
    values, vectors = linalg.eigh(coarse.stiffness().toarray(), np.diag(weights))
    nodes = vectors[:, 1:] * values[1:] ** -2 @ vectors[:, 1:].T
    scale = 0.64 / np.average(np.diag(nodes), weights=weights)
    np.testing.assert_allclose(
        field.covariance(coarse.points, coarse.points), scale * nodes, atol=1e-9
    )
    dense.check_draws(field.sample(5000, rng=0), scale * nodes)
    rows = coarse.projector(pd.concat([stations] * 2)[XY]).toarray()
    model = model_of(stations, field, family=fs.Gaussian(0.5))
    dense.check_kriging(
        model,
        None,
        stations,
        dense.Kriging(
            scale * rows @ nodes @ rows.T, np.ones((120, 1)), stations.z.to_numpy(), 0.25
        ),
    )
    dense.check_gradient(model)
    endless = fs.Matern(coarse, range=100, sigma=np.sqrt(scale / (4 * np.pi * 8e-4)))
    assert model_of(stations, endless, family=fs.Gaussian(0.5)).log_likelihood() == pytest.approx(
        model.log_likelihood(), abs=1e-3
    )


def test_an_intrinsic_field_sums_to_zero_on_each_part():
    mesh = fs.plane_mesh(
        boundary=[shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1)], max_edge=0.4, margin=0
    )
    draw = fs.Intrinsic(mesh, sigma=1).sample(rng=0)[0] * mesh.mass().diagonal()
    np.testing.assert_allclose(np.bincount(mesh.vertices[:, 0] > 1.5, draw), 0, atol=1e-12)


def test_the_likelihood_is_smooth_in_nu_across_an_integer_alpha(fine, rng):
    table = pd.DataFrame(rng.random((300, 2)), columns=XY)
    table["z"] = fine.projector(table) @ fs.Matern(fine, range=0.3, sigma=1, nu=0.6).sample(rng=0)[
        0
    ] + rng.normal(0, 0.2, 300)
    field = fs.Matern(fine, range=0.3, sigma=1, rational_order=3)
    model = model_of(table, field, family=fs.Gaussian(0.2))
    (below, left), (at, middle), (above, right) = (
        model.log_likelihood_and_gradient({"u.nu": nu}) for nu in (0.999, 1.0, 1.001)
    )
    assert at == pytest.approx(model.log_likelihood(), abs=2e-3)
    assert [left["u.nu"], right["u.nu"], (above - below) / 0.002] == pytest.approx(
        [middle["u.nu"]] * 3, rel=0.02
    )


def simulated(field, rng, count, noise=0.2):
    table = pd.DataFrame(
        rng.random((count, 3)) * [1, 1, 1 if field.times is None else field.times[-1]],
        columns=[*XY, "t"],
    )
    values = field.sample(rng=rng)[0].ravel()
    return table.assign(
        z=node_projector(field._block, places(field, table)) @ values + rng.normal(0, noise, count)
    )


@pytest.mark.parametrize("nu", [0.5, 1.6])
def test_nu_is_recovered(nu, rng):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 31)] * 2, margin=0.1)
    table = simulated(fs.Matern(mesh, range=0.2, sigma=1, nu=nu), rng, 4000, 0.1)
    dense.check_recovery(
        model_of(table, fs.Matern(mesh)).fit(free=["u.nu"]), {"u.nu": nu, "u.range": 0.2}
    )


RECOVERED = {
    "anisotropic": lambda m, **p: fs.Matern(m, anisotropy=True, **p),
    "nonstationary": lambda m, **p: fs.Matern(m, **COVARIATES, **p),
    "tensor": lambda m, **p: fs.Matern(m, tensor=stretching, **p),
    "barrier": lambda m, **p: fs.Matern(m, barrier=WALL, **p),
    "dirichlet": lambda m, **p: fs.Matern(m, dirichlet=True, **p),
    "oscillating": fs.Oscillating,
}


@pytest.mark.parametrize("name", RECOVERED)
def test_spatial_parameters_are_recovered(fine, rng, name):
    unknown = RECOVERED[name](fine)
    truth = {
        "range": 0.15,
        "sigma": 1.0,
        "stretch": 0.55,
        "shear": 0.95,
        "range_east": 1.2,
        "sigma_north": -1.0,
        "oscillation": 0.8,
    }
    truth = {key: value for key, value in truth.items() if key in unknown.params}
    posterior = model_of(simulated(unknown.with_params(**truth), rng, 3000), unknown).fit()
    derived = {"ratio": 3.0, "angle": 30.0} if name == "anisotropic" else {}
    dense.check_recovery(posterior, {f"u.{key}": value for key, value in (truth | derived).items()})


def test_polynomial_and_intrinsic_parameters_are_recovered(fine, rng):
    table = simulated(fs.MarkovPolynomial(fine, [30, -0.1, 2e-4]), rng, 3000)
    posterior = model_of(table, fs.MarkovPolynomial(fine, [10, 0.05, 1e-4])).fit()
    dense.check_recovery(posterior, {"u.a0": 30, "u.a1": -0.1, "u.a2": 2e-4})
    dense.check_recovery(
        model_of(simulated(fs.Intrinsic(fine, sigma=2), rng, 2000), fs.Intrinsic(fine)).fit(),
        {"u.sigma": 2},
    )


@pytest.mark.parametrize(
    ("build", "extra"),
    [
        (lambda m, t: fs.AdvectionDiffusion(m, t), {"velocity_x": 0.05, "velocity_y": -0.05}),
        (
            lambda m, t: fs.DEMF(m, t, anisotropy=True, sigma_covariates={"north": north}),
            {"stretch": 0.5, "shear": -0.6, "sigma_north": 1.0},
        ),
    ],
    ids=["advection", "demf"],
)
def test_space_time_parameters_are_recovered(build, extra, rng):
    unknown = build(fs.grid_mesh(*[np.linspace(0, 1, 12)] * 2, margin=0), np.arange(25.0))
    truth = {"range_space": 0.4, "range_time": 12.0, "sigma": 1.0, **extra}
    posterior = model_of(simulated(unknown.with_params(**truth), rng, 5000), unknown).fit()
    dense.check_recovery(posterior, {f"u.{key}": value for key, value in truth.items()}, 0.3)


def test_a_varying_range_and_sigma_hold_locally():
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 121)] * 2)
    field = varying(fs.Matern(mesh, range=0.12, sigma=1, **COVARIATES))
    for x, y in ((0.1, 0.1), (0.9, 0.8)):
        step = 0.12 * np.exp(0.8 * (x - 0.5)) / 2
        covariance = field.covariance(*[[[x, y], [x, y + step]]] * 2)
        assert np.sqrt(covariance[0, 0]) == pytest.approx(np.exp(-0.7 * (y - 0.5)), rel=0.05)
        assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) == pytest.approx(
            0.444, abs=0.03
        )


@pytest.mark.parametrize("where", ["line", "plane", "sphere"])
def test_an_oscillating_field_has_its_variance_and_goes_negative(where):
    axis = np.linspace(-4, 4, 101)
    mesh = {
        "line": lambda: fs.interval_mesh(axis),
        "plane": lambda: fs.grid_mesh(axis, axis),
        "sphere": lambda: fs.sphere_mesh(max_edge=0.08, radius=1),
    }[where]()
    points = np.outer(np.linspace(0, 100 if where == "sphere" else 2, 21), [1, 0][: mesh.dim])
    covariance = (
        fs.Oscillating(mesh, range=1, sigma=2, oscillation=0.8).covariance(points[:1], points)[0]
        / 4
    )
    assert covariance[0] == pytest.approx(1, abs=0.03)
    assert covariance.min() < -0.1


def test_a_users_own_field(coarse, stations):
    class Own(fs.Field):
        def __init__(self, mesh):
            super().__init__(
                mesh, {"range": fs.Parameter(unit="length"), "sigma": fs.Parameter(unit="response")}
            )

        def matrices(self):
            mass, stiffness = self.mesh.mass(), self.mesh.stiffness()
            return [mass, stiffness, stiffness @ mass.power(-1) @ stiffness]

        def coefficients(self, params):
            kappa2 = 8 / params["range"] ** 2
            return np.array([kappa2, 2, 1 / kappa2]) / (4 * np.pi * params["sigma"] ** 2)

    expected = model_of(stations, fs.Matern(coarse), "z ~ w").fit().params
    assert model_of(stations, Own(coarse), "z ~ w").fit().params == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: fs.MarkovPolynomial(m, [1, -3, 1]), "not positive"),
        (lambda m: fs.MarkovPolynomial(m, [1, 1]), "finite variance"),
        (lambda m: fs.Matern(m, tensor=-np.eye(2)), "positive definite"),
        (lambda m: fs.Matern(m, tensor=np.eye(2), anisotropy=True), "not both"),
        (lambda m: fs.Matern(m, anisotropy=3), "Anisotropy"),
        (lambda m: fs.Matern(m, range_covariates={"a": [1, 2]}), "one number or 72"),
        (lambda m: fs.Matern(fs.sphere_mesh(max_edge=4000), dirichlet=True), "closed"),
        (lambda m: fs.AdvectionDiffusion(m, TIMES, velocity=[1, 2, 3]), "velocity must have shape"),
        (lambda m: fs.Oscillating(m, oscillation=1), "between 0 and 1"),
    ],
)
def test_bad_input(coarse, build, message):
    with pytest.raises(fs.InputError, match=message):
        build(coarse)
