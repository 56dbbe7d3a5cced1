import numpy as np
import pytest
from scipy import integrate, special

import femspde as fs
from femspde import spectral as sp
from femspde.spectral import dt, laplacian
from femspde.spectral._spde import model_of
from tests import dense
from tests.fields.test_demf import LAGS, TABLE
from tests.fields.test_matern import SPHERE_TABLE


@pytest.mark.parametrize("range_", SPHERE_TABLE)
def test_the_sphere_table_from_the_symbol(range_):
    constant, correlations = SPHERE_TABLE[range_]
    model = sp.SPDE(8 / range_**2 - laplacian).on_sphere(1)
    assert model.variance() == pytest.approx(constant, abs=1e-8)
    np.testing.assert_allclose(
        model.covariance([0.25, 0.5, 1, np.pi]) / constant, correlations, atol=1e-4
    )
    assert sp.matern(range=range_, sigma=3).on_sphere(1).variance() == pytest.approx(9)


@pytest.mark.parametrize("order", "ABCD")
def test_the_demf_table_from_the_symbol(order):
    np.testing.assert_allclose(sp.demf(order).covariance(*LAGS.T), TABLE[order], atol=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("nu", [0.2, 1.0, 3.5])
@pytest.mark.parametrize("unit", [1e-5, 1, 1e6])
def test_hankel_quadrature_gives_the_matern_function(dim, nu, unit):
    model = sp.SPDE((8 * nu / unit**2 - laplacian) ** (nu / 2 + dim / 4), dim=dim).normalised(2)
    distances = np.array([0, 1e-3, 0.3, 1, 3]) * unit
    expected = 4 * np.where(distances, dense.matern_correlation(distances, unit, nu), 1)
    np.testing.assert_allclose(model.covariance(distances), expected, atol=1e-7)
    np.testing.assert_allclose(
        sp.matern(range=unit, sigma=2, nu=nu, dim=dim).variogram(distances), 4 - expected, atol=1e-9
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_stretched_symbol_gives_a_stretched_matern_function(dim, rng):
    stretch, nu = np.array([1, 2, 0.5])[:dim], 3 - dim / 2
    model = sp.SPDE(
        sp.Symbol(
            lambda xi: (8 * nu + sum((s * x) ** 2 for s, x in zip(stretch, xi, strict=True))) ** 1.5
        ),
        dim=dim,
    ).normalised()
    vectors = np.vstack([np.zeros(dim), rng.normal(0, 0.5, (9, dim))])
    found = model.covariance(vectors[:, 0] if dim == 1 else vectors)
    np.testing.assert_allclose(
        found, dense.matern_correlation(np.linalg.norm(vectors / stretch, axis=1), 1, nu), atol=1e-4
    )


@pytest.mark.parametrize(
    "symbol",
    [
        dt + 1 - laplacian + 0.7 * sp.derivative(0),
        (2 * dt + 1 - laplacian) ** 1.7 * (3 - laplacian),
        dt**2 - (1 - laplacian),
        dt**2 + 0.9 * dt + 2 - laplacian,
        (dt + 1 + sp.derivative(0)) * (dt + 2 - laplacian),
    ],
)
def test_closed_forms_in_time_match_the_plain_integral(symbol):
    model = model_of(sp.SPDE(symbol, dim=1))
    plain = model_of(sp.SPDE(sp.Symbol(symbol, temporal=True), dim=1))
    assert model.time_order
    assert not plain.time_order
    xi = [np.array([0.0, 0.4, -1.3])]
    for lag in (0.0, 0.6, -2.0):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(
                model.half_spectrum(xi, lag), plain.half_spectrum(xi, lag), atol=1e-7
            )


def test_advection_shifts_the_covariance_of_diffusion():
    source = sp.whittle(alpha=1.5)
    moving = sp.advection_diffusion([2, -1], source=source)
    still = sp.evolution(1 - laplacian, source=source)
    vectors = np.array([[0, 0], [1, -0.5], [-1, 0.5], [2, 1]])
    expected = still.covariance(np.linalg.norm(vectors - [1, -0.5], axis=1), 0.5)
    np.testing.assert_allclose(
        moving.covariance(vectors, 0.5), expected, atol=1e-3 * still.variance()
    )


def test_generalised_fields_and_waves_have_their_closed_forms():
    distances = np.array([0.5, 1, 2])
    riesz = sp.matern_without_range(0.6)
    np.testing.assert_allclose(
        sp.SPDE((-laplacian) ** 0.3).covariance(distances), riesz.covariance(distances), rtol=1e-6
    )
    assert riesz.covariance(0) == riesz.variance() == np.inf
    np.testing.assert_allclose(
        sp.heat(diffusivity=2, dim=3).covariance(distances, 0.3),
        special.erf(distances / np.sqrt(2.4)) / (16 * np.pi * distances),
        rtol=1e-6,
    )
    line = sp.matern(nu=1.5, dim=1)
    expected = (line.covariance(distances - 1) + line.covariance(distances + 1)) / 2
    np.testing.assert_allclose(
        sp.waving(line, speed=2).covariance(distances, 0.5), expected, atol=1e-5
    )


@pytest.mark.parametrize("order", [0.8, 1.5, 2, 2.5])
def test_evolving_matern_is_matern_in_space_at_any_order(order):
    model, nu = sp.evolving_matern(alpha=4, order=order, sigma=1), 4 * (1 - 1 / (2 * order)) - 1
    np.testing.assert_allclose(
        model.covariance([0.5, 2]),
        dense.matern_correlation([0.5, 2], np.sqrt(8 * nu), nu),
        atol=1e-6,
    )


def test_space_time_on_the_sphere_is_the_legendre_series():
    k = np.arange(20_000)
    rate = 1 + k * (k + 1) / 8
    terms = (2 * k + 1) / rate**2
    expected = np.polynomial.legendre.legval(np.cos(0.5), terms * np.exp(-0.6 * rate)) / terms.sum()
    assert sp.demf("B").on_sphere(1).covariance(0.5, 0.3) == pytest.approx(expected, abs=1e-6)


def test_the_spectrum_by_eigenvalue_is_that_at_its_root():
    model = sp.matern(range=2, sigma=3, nu=0.7)
    eigenvalues = np.array([0.0, 0.5, 40.0])
    np.testing.assert_allclose(
        sp.by_eigenvalue(model)(eigenvalues), model.spectrum(np.sqrt(eigenvalues))
    )
    for other in (sp.demf(), sp.axis_smoothness([1, 2])):
        with pytest.raises(fs.InputError, match="isotropic model in space alone"):
            sp.by_eigenvalue(other)
    with pytest.raises(fs.InputError, match="no density"):
        sp.by_eigenvalue(sp.bessel())(eigenvalues)


def test_normalising_leaves_the_model_as_it_was():
    model = sp.matern(sigma=2)
    assert model.normalised(5).variance() == pytest.approx(25)
    assert model.variance() == pytest.approx(4)


def flags(model):
    found = model.properties
    return found.exists, found.unique, found.finite_variance


NAMED = [
    *(sp.heat(dim=dim) for dim in (1, 2, 3)),
    *(sp.wave(dim=dim) for dim in (1, 2, 3)),
    *(sp.matern_without_range(alpha) for alpha in (0.7, 1.0, 1.5)),
    *(sp.whittle(alpha=alpha) for alpha in (-1, 1, 1.1)),
    *(
        sp.evolving_matern(alpha=alpha, order=order)
        for alpha, order in [(2, 1), (2.2, 1), (1.2, 2), (1.5, 2), (9, 0.4), (3, 1.5)]
    ),
    *(sp.stein(nu=nu) for nu in (1.5, 1.7)),
    *(sp.axis_smoothness(alphas) for alphas in ([0.5, 0.5], [0.4, 3], [1, 1, 1])),
    *(sp.advection_diffusion([1.0] * dim) for dim in (1, 2)),
    sp.lim_teo(alpha=0.4),
    sp.markov([1, -1.9, 1]),
    sp.langevin(nu=0),
    sp.langevin(dim=3),
]


@pytest.mark.parametrize("model", NAMED, ids=repr)
def test_probing_a_symbol_agrees_with_theory(model):
    probed = sp.SPDE(sp.Symbol(model_of(model).symbol), dim=model.dim)
    assert flags(probed) == flags(model)
    assert probed.properties.numerical
    assert not model.properties.numerical


def test_heat_and_wave_equations_have_no_stationary_solution():
    assert [sp.heat(dim=dim).properties.exists for dim in (1, 2, 3)] == [False, False, True]
    assert not any(sp.wave(dim=dim).properties.exists for dim in (1, 2, 3))
    with pytest.raises(fs.InputError, match="no stationary solution.*start='zero'"):
        sp.heat().simulate((8, 8), times=[0, 1])
    for dim in (1, 2, 3):
        own = sp.SPDE(
            sp.Symbol(lambda xi, omega: 1j * omega + sum(x**2 for x in xi), temporal=True), dim=dim
        )
        assert own.properties.exists == (dim == 3)
        assert "numerically" in str(own.properties)
        assert not sp.SPDE(
            sp.Symbol(lambda xi, omega: 2 * sum(x**2 for x in xi) - omega**2, temporal=True),
            dim=dim,
        ).properties.exists
    assert flags(sp.SPDE(4 + laplacian)) == (False, False, False)
    assert flags(sp.heat(source=sp.SPDE((1 - laplacian) ** 2 / laplacian))) == (True, False, True)


@pytest.mark.parametrize(
    ("model", "separable", "symmetric"),
    [
        (sp.demf("A"), True, True),
        (sp.demf((1.7, 0, 2.2)), True, True),
        (sp.demf("B"), False, True),
        (sp.stein(), False, True),
        (sp.advection_diffusion([1, 0]), False, False),
        (sp.waving(sp.matern()), False, True),
        (sp.matern(), None, None),
    ],
)
def test_separability_and_symmetry(model, separable, symmetric):
    assert (model.properties.separable, model.properties.symmetric) == (separable, symmetric)


def test_bivariate_validity():
    # Gneiting et al.'s parsimonious model on the plane: |ρ| ≤ √(ν₁ν₂) / mean ν.
    options = {"nu": (0.5, 1.5), "range": (2, np.sqrt(12))}
    assert sp.BivariateMatern(rho=0.8, **options).largest_rho == pytest.approx(np.sqrt(0.75))
    with pytest.raises(fs.InputError, match="at most 0.866"):
        sp.BivariateMatern(rho=-0.87, **options)
    with pytest.raises(fs.InputError, match="at least the mean"):
        sp.BivariateMatern(rho=0.01, nu=(1, 2, 1.4))
    for nu, ranges in [
        ((1, 2, 1.8), (1, 3, 0.7)),
        ((1, 1, 1), (1, 1, 2)),
        ((0.5, 1, 3), (2, 1, 4)),
    ]:
        first, second, cross = (
            sp.matern(range=r, nu=n).spectrum(np.geomspace(1e-4, 1e5, 20_000))
            for n, r in zip(nu, ranges, strict=True)
        )
        assert sp.BivariateMatern(rho=0, nu=nu, range=ranges).largest_rho == pytest.approx(
            np.min(np.sqrt(first * second) / cross), rel=1e-5
        )


@pytest.mark.parametrize(
    "exponent", [[[0.3, 0.2], [-0.1, 0.6]], [[0.5, 0.3], [-0.3, 0.5]], [[0.4, 0.5], [0, 0.4]]]
)
def test_operator_motion_follows_its_harmonisable_integral(exponent):
    from scipy.linalg import expm

    model, matrix = sp.OperatorFractionalBrownian(exponent), np.array(exponent)

    def density(r, i, j):
        root = expm(-np.log(r) * (matrix + np.eye(2) / 2))
        return (root @ root.T)[i, j]

    def entry(i, j):
        head = integrate.quad(
            lambda s: 2 * np.sin(np.exp(s) / 2) ** 2 * density(np.exp(s), i, j) * np.exp(s), -40, 0
        )[0]
        tail = integrate.quad(lambda s: density(np.exp(s), i, j) * np.exp(s), 0, 60)[0]
        return 2 * (
            head + tail - integrate.quad(density, 1, np.inf, (i, j), weight="cos", wvar=1)[0]
        )

    np.testing.assert_allclose(
        model.variogram(1), [[entry(i, j) for j in (0, 1)] for i in (0, 1)], rtol=1e-5, atol=1e-9
    )
    scaling = expm(np.log(3) * matrix)
    np.testing.assert_allclose(
        model.variogram(3), scaling @ model.variogram(1) @ scaling.T, rtol=1e-6, atol=1e-9
    )
    with pytest.raises(fs.InputError, match="between 0 and 1"):
        sp.OperatorFractionalBrownian(3 * matrix)


@pytest.mark.parametrize(
    ("count", "margin", "faults"),
    [
        (61, 1.0, ()),
        (7, 1.0, ("resolution",)),
        (61, 0.03, ("margin",)),
        (7, 0, ("margin", "resolution")),
    ],
)
def test_the_mesh_check_blames_the_right_cause(count, margin, faults):
    field = fs.Matern(
        fs.grid_mesh(*[np.linspace(0, 1, count)] * 2, margin=margin), range=0.35, sigma=2
    )
    for points in (None, [[0.01, 0.5], [0.5, 0.5], [0.7, 0.2]]):
        check = fs.check_mesh(field, points)
        assert check.faults == faults
        assert (check.error < 0.05) == (not faults)
        assert all(fault in str(check) for fault in faults)


def test_the_mesh_check_in_space_time_on_the_sphere():
    mesh = fs.sphere_mesh(max_edge=0.2, radius=1)
    options = {"range_space": 2, "range_time": 3, "sigma": 1}
    assert fs.check_mesh(fs.DEMF(mesh, np.linspace(0, 2, 60), **options)).faults == ()
    check = fs.check_mesh(fs.DEMF(mesh, range(6), **options))
    assert check.faults[0] == "time_steps"
    assert check.error == pytest.approx(check.time_steps, rel=0.3)


@pytest.mark.parametrize("nu", [170, 300, 2000])
def test_a_very_smooth_matern_model_agrees_with_its_spectrum(nu):
    distances = np.linspace(0, 2, 9)
    by_quadrature = sp.SPDE((1 - laplacian / (8 * nu)) ** (nu / 2 + 1 / 2)).normalised()
    np.testing.assert_allclose(
        sp.matern(nu=nu).covariance(distances), by_quadrature.covariance(distances), atol=1e-6
    )
