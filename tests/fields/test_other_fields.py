"""Anisotropic, non-stationary, barrier, polynomial, intrinsic, transported and own fields."""

import numpy as np
import pandas as pd
import pytest
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, special
from scipy.spatial.transform import Rotation

import femspde as fs
from femspde.fields import _anisotropy
from tests import dense

XY, TIMES = ["x", "y"], [0, 1, 2.5, 4, 5]
SPACE, SPACE_TIME = (
    {"range": 0.6, "sigma": 0.9},
    {"range_space": 0.6, "range_time": 6.0, "sigma": 0.9},
)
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
    mesh, table = (
        fs.sphere_mesh(max_edge=0.5, radius=1),
        stations.assign(x=stations.x * 360, y=stations.y * 120 - 60),
    )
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
    model = model_of(table, fs.Matern(fine, range=0.3, sigma=1), family=fs.Gaussian(0.2))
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
        z=field._node_projector(places(field, table)) @ values + rng.normal(0, noise, count)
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
        (lambda m, t: fs.AdvectionDiffusion(m, t), {"velocity_x": 0.05, "velocity_y": -0.03}),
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


@given(st.floats(1.1, 3), st.floats(1.1, 3), st.tuples(*[st.floats(-80, 80)] * 3))
def test_anisotropy_round_trips(first, second, angles):
    for dim, given_ in (
        (2, fs.Anisotropy(first, angles[0])),
        (3, fs.Anisotropy((first, first * second), angles)),
    ):
        entries = _anisotropy.to_entries(given_, dim)
        back = _anisotropy.from_entries(entries, dim)
        np.testing.assert_allclose(
            np.r_[back.ratio, back.angle], np.r_[given_.ratio, given_.angle], atol=1e-8
        )
        assert np.linalg.det(_anisotropy.tensor(entries, dim)) == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
def test_anisotropy_is_a_change_of_coordinates(dim):
    lattice = (skfem.MeshTri if dim == 2 else skfem.MeshTet).init_tensor(
        *[np.linspace(0, 1, 4)] * dim
    )
    ratios, angles = ([3], [30, 0, 0]) if dim == 2 else ([2, 5], [30, 20, -50])
    turn, lengths = (
        Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()[:dim, :dim],
        1 / np.r_[1, ratios],
    )
    lengths /= lengths.prod() ** (1 / dim)
    field = fs.Matern(
        fs.Mesh(lattice.p.T, lattice.t.T),
        anisotropy=fs.Anisotropy(ratios, angles[: 2 * dim - 3]),
        **SPACE,
    )
    plain = fs.Matern(fs.Mesh(lattice.p.T @ turn / lengths, lattice.t.T), **SPACE)
    np.testing.assert_allclose(field.precision().toarray(), plain.precision().toarray(), atol=1e-8)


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


def test_barrier_precision_is_bakkas(coarse):
    land = shapely.contains_xy(WALL, *coarse.vertices[coarse.cells].mean(axis=1).T)
    operator, noise = coarse.mass().toarray(), 0
    for cells, range_ in ((coarse.cells[~land], 0.6), (coarse.cells[land], 0.06)):
        used, local = np.unique(cells, return_inverse=True)
        part, place = fs.Mesh(coarse.vertices[used], local.reshape(-1, 3)), np.eye(72)[used]
        operator += range_**2 / 8 * place.T @ part.stiffness() @ place
        noise += np.pi / 2 * range_**2 * place.T @ part.mass() @ place
    expected = operator @ np.linalg.solve(noise, operator) / 0.81
    np.testing.assert_allclose(FIELDS["barrier"](coarse).precision().toarray(), expected, atol=1e-8)


@pytest.mark.parametrize("sphere", [False, True])
def test_correlation_goes_round_a_barrier_that_the_mesh_follows(sphere):
    land = shapely.box(-2.5, -41, 2.5, 41)
    if sphere:
        mesh, range_ = fs.sphere_mesh(max_edge=450, coastline=land), 3300
    else:
        mesh, range_ = (
            fs.plane_mesh(boundary=shapely.box(-30, -50, 80, 50), max_edge=3, coastline=land),
            30,
        )
    field = fs.Matern(mesh, range=range_, sigma=1, barrier=land)
    area = 6371.0088**2 * np.radians(5) * 2 * np.sin(np.radians(41)) if sphere else land.area
    assert mesh._measures[field._operator.land].sum() == pytest.approx(area, rel=2e-3)
    covariance = field.covariance(*[[[-5, 0], [5, 0], [50, 0], [60, 0]]] * 2)
    correlation = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    assert correlation[2, 3] > 0.55
    assert correlation[0, 1] < correlation[2, 3] / 5


def test_a_dirichlet_boundary_mirrors_the_covariance():
    field = fs.Matern(fs.interval_mesh(np.linspace(0, 6, 601)), range=1, sigma=1, dirichlet=True)
    x = np.array([0, 0.1, 0.5, 1])
    expected = dense.matern_correlation(np.abs(x - x[:, None]), 1, 1.5) - dense.matern_correlation(
        x + x[:, None], 1, 1.5
    )
    np.testing.assert_allclose(field.covariance(x, x), expected, atol=1e-3)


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


def test_advection_converges_to_the_continuous_covariance():
    # Formula (38) of Carrizo et al. on a line, with g = 2(1 + ξ²/κ²)/range_time + ivξ.
    def exact(h, u):
        return (
            integrate.quad(
                lambda w: (
                    np.cos(np.sqrt(12) * w * (h - 1.5 * u))
                    * np.exp(-u * (1 + w**2) / 2)
                    / (1 + w**2) ** 2
                ),
                0,
                60,
                limit=300,
            )[0]
            * 4
            / np.pi
        )

    lags, errors = [(h, u) for h in (-0.5, 0, 0.5, 1, 1.5, 2) for u in (0, 0.5, 1)], []
    for count in (10, 20, 40):
        mesh = fs.interval_mesh(np.linspace(-6, 4, 10 * count + 1))
        field = fs.AdvectionDiffusion(
            mesh, np.linspace(0, 1, count + 1), velocity=[1.5], range_space=1, range_time=4, sigma=1
        )
        errors.append(
            np.abs(field.covariance([[0, 0]], lags)[0] - [exact(*lag) for lag in lags]).max()
        )
    assert errors[2] < min(errors[1] / 3, errors[0] / 9, 0.005)


def test_on_the_plane_the_peak_moves_with_the_flow_and_has_the_exact_height():
    mesh, velocity = fs.grid_mesh(*[np.linspace(-1, 1, 21)] * 2, margin=0.8), np.array([0.8, 0.4])
    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 1, 9), velocity=velocity, range_space=1, range_time=4, sigma=1
    )
    covariance = field.covariance(
        [[-0.4, -0.2, 0]], np.column_stack([mesh.points, np.ones(mesh.n_nodes)])
    )[0]
    np.testing.assert_allclose(mesh.points[covariance.argmax()], [0.4, 0.2], atol=1e-9)
    assert covariance.max() == pytest.approx(special.expn(2, 0.5), abs=0.02)


def test_a_strong_flow_leaves_no_wiggles_upstream():
    mesh = fs.interval_mesh(np.linspace(0, 8, 81))
    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 2, 41), velocity=[1.0], range_space=1, range_time=2000, sigma=1
    )
    covariance = field.covariance([[3, 0]], np.column_stack([mesh.points, np.full(81, 2.0)]))[0]
    assert mesh.points[covariance.argmax(), 0] == pytest.approx(5, abs=0.15)
    assert np.abs(covariance[:25]).max() < 0.01 * covariance.max()


def test_a_wind_on_the_sphere_carries_the_field_east():
    mesh = fs.sphere_mesh(max_edge=0.25, radius=1)

    def rotation(points):
        return np.column_stack([np.cos(np.radians(points[:, 1])), np.zeros(len(points))])

    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 1, 6), velocity=rotation, range_space=1.5, range_time=10, sigma=1
    )
    longitudes = np.arange(0, 360, 3.0)
    covariance = field.covariance([[160, 20, 0]], [[lon, 20, 1] for lon in longitudes])[0]
    assert longitudes[covariance.argmax()] == pytest.approx(160 + np.degrees(1), abs=8)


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


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_any_spectrum_is_sampled_within_the_tolerance(coarse, tolerance):
    def spectrum(x):
        return (4 + x**0.8) ** -1.7

    root = np.sqrt(coarse.mass().diagonal())
    values, vectors = np.linalg.eigh(coarse.stiffness().toarray() / np.outer(root, root))
    smooth = (lambda x: (20 + x) ** -1.3) if tolerance < 1e-3 else spectrum
    draws = fs.sample_spectrum(coarse, smooth, 3, rng=4, tolerance=tolerance)
    amplitudes = (draws * root @ vectors) / (
        np.random.default_rng(4).standard_normal((3, 72)) @ vectors
    )
    np.testing.assert_allclose(
        amplitudes, np.tile(np.sqrt(smooth(np.maximum(values, 0))), (3, 1)), rtol=tolerance * 1.01
    )
    with pytest.raises(fs.InputError, match="inf at the eigenvalue 0"):
        fs.sample_spectrum(coarse, lambda x: 1 / x)


@pytest.mark.parametrize("count", [6, 72])
def test_karhunen_loeve_modes(coarse, count):
    modes, nodes = (
        fs.karhunen_loeve(fs.Matern(coarse, **SPACE), count),
        dense.matern_nodes(coarse, 0.6, 0.9),
    )
    weights = coarse.mass().diagonal()
    values = np.sort(np.linalg.eigvals(nodes * weights).real)[::-1]
    np.testing.assert_allclose(modes.explained, values[:count] / values.sum())
    np.testing.assert_allclose(
        modes.vectors * weights @ nodes, modes.variances[:, None] * modes.vectors, atol=1e-9
    )
    np.testing.assert_allclose(modes.vectors * weights @ modes.vectors.T, np.eye(count), atol=1e-9)
    dense.check_draws(modes.sample(4000, rng=0), modes.vectors.T * modes.variances @ modes.vectors)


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
