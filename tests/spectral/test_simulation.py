from functools import partial

import numpy as np
import pytest
from scipy import integrate
from scipy.spatial.distance import pdist

import femspde as fs
from femspde import spectral as sp
from femspde.spectral._folding import aliases, folded
from femspde.spectral._grids import Grid
from femspde.spectral._spde import model_of
from tests import dense


def check_mean(products, expected, slack=0.0):
    """Independent replicates along the first axis, within 4.5 standard errors that are small."""
    replicates = products.reshape(len(products), -1).mean(axis=1)
    error = replicates.std(ddof=1) / np.sqrt(len(replicates))
    assert abs(replicates.mean() - expected) < 4.5 * error + slack
    return error


def pair(draws, steps):
    """The draws at two places that lie these steps apart."""
    first = tuple(
        slice(max(-s, 0), n - max(s, 0)) for s, n in zip(steps, draws.shape[1:], strict=True)
    )
    second = tuple(
        slice(max(s, 0), n - max(-s, 0)) for s, n in zip(steps, draws.shape[1:], strict=True)
    )
    return draws[:, *first], draws[:, *second]


MODELS = {
    "matern_rough": lambda: sp.matern(range=2, nu=0.3),
    "matern_line": lambda: sp.matern(range=2, nu=1.5, dim=1),
    "matern_volume": lambda: sp.matern(range=1, nu=0.5, dim=3),
    "whittle": lambda: sp.whittle(kappa=1.5).normalised(),
    "markov": lambda: sp.markov([9, -4, 1], sigma=1),
    "lim_teo": lambda: sp.lim_teo(kappa=1.5, alpha=0.7, gamma=2.5, sigma=1),
    "bessel_line": lambda: sp.bessel(kappa=3, dim=1),
    "bessel": lambda: sp.bessel(kappa=3),
    "bessel_volume": lambda: sp.bessel(kappa=3, dim=3),
    "axis_smoothness": lambda: sp.axis_smoothness([0.7, 2], kappa=1.5, sigma=1),
    "stein": lambda: sp.stein(kappa=2, s=2, alpha=1.5, nu=2, sigma=1),
    "demf_b": lambda: sp.demf("B", range_space=2, range_time=2),
    "demf_real": lambda: sp.demf((1.4, 1.5, 0.9), range_space=2),
    "evolving_first": lambda: sp.evolving_matern(alpha=4, sigma=1),
    "evolving_second": lambda: sp.evolving_matern(kappa=1.5, alpha=3, order=2, sigma=1),
    "evolving_fractional": lambda: sp.evolving_matern(
        kappa=1.5, alpha=3, order=1.5, sigma=1, dim=1
    ),
    "advection": lambda: sp.advection_diffusion(
        [2, 1], diffusion=[[0.5, 0.2], [0.2, 0.3]], source=sp.whittle(kappa=2, alpha=1.5), sigma=1
    ),
    "langevin": lambda: sp.langevin(k=0.5, sigma=1),
    "waving": lambda: sp.waving(sp.matern(range=2), speed=2),
}


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_models_covariance(name):
    model = MODELS[name]()
    count, size = {1: (200, 400), 2: (32, 150), 3: (14, 100)}[model.dim]
    draws = model.simulate(
        (count,) * model.dim,
        0.25,
        size=size,
        times=np.arange(4) * 0.2 if model.temporal else None,
        rng=0,
    )
    draws = draws if model.temporal else draws[:, None]
    offsets = [(0, 0, 0, 0), (0, 1, 0, 0), (0, 2, -3, 1), (0, count - 1, 0, 0)]
    for lag, *steps in offsets + [(1, 0, 0, 0), (3, 4, 2, 0), (2, -3, 0, 0)] * model.temporal:
        vector = 0.25 * np.array(steps[: model.dim])
        expected = model.covariance(
            np.linalg.norm(vector) if model_of(model).isotropic else vector, 0.2 * lag
        )
        first, second = pair(draws, [lag, *steps[: model.dim]])
        assert check_mean(first * second, expected) < 0.07
        # Differences are far more precise, and show any fault in the folding.
        check_mean((first - second) ** 2 / 2, 1 - expected, slack=3e-3)


def test_a_large_grid_interpolates_its_aliases_without_loss():
    model, grid = sp.matern(range=9, nu=0.4), Grid((128, 96), (1.0, 1.0))
    with np.errstate(all="ignore"):
        quick, plain = (
            aliases(model_of(model).spectrum, grid, smooth=smooth) for smooth in (True, False)
        )
        covariance = grid.back(folded(model_of(model), grid))
    np.testing.assert_allclose(quick, plain, rtol=1e-4)
    # The far aliases are taken as white.
    np.testing.assert_allclose(covariance[:20, 0], model.covariance(np.arange(20)), atol=1e-4)


def test_the_thesis_example_converges_to_its_variance():
    model = sp.evolving_matern(kappa=0.2, alpha=3.12, source=sp.whittle(kappa=0.2, alpha=0.65))
    assert model.variance() == pytest.approx(1.61615, abs=1e-5)
    draws = model.simulate((128, 128), 4.0, times=[0, 10, 100, 2000], start="zero", size=30, rng=0)
    assert not draws[:, 0].any()
    for k, time in ((1, 10), (2, 100)):
        expected = integrate.quad(
            lambda x, t=time: -np.expm1(-2 * t * x**1.56) / x**2.21, 0.04, np.inf
        )[0] / (8 * np.pi)
        check_mean(draws[:, k] ** 2, expected)
    assert check_mean(draws[:, 3] ** 2, 1.616) < 0.02


def test_heat_and_wave_equations_started_at_zero():
    times = np.array([0, 0.3, 1.0])
    heat = sp.heat(diffusivity=0.5, dim=1).simulate(
        1000, 0.01, times=times, start="zero", size=400, rng=0
    )
    wave = sp.wave(dim=1).simulate(1000, 0.01, times=times, start="zero", size=400, rng=0)
    for s, t in ((1, 1), (2, 2), (1, 2)):
        check_mean(
            heat[:, s] * heat[:, t],
            (np.sqrt(times[t] + times[s]) - np.sqrt(times[t] - times[s])) / np.sqrt(2 * np.pi),
        )
        check_mean(wave[:, s] * wave[:, t], times[s] ** 2 / 4)


def test_a_given_start_is_carried_exactly():
    x = np.arange(200) * 0.1

    def bump(centre, variance=0.5):
        return np.exp(-((x - centre) ** 2) / (2 * variance)) / np.sqrt(variance)

    options = {"times": [0, 0.5, 2], "start": bump(8), "rng": 0}
    moving = sp.advection_diffusion([3], kappa=0.5, diffusion=0.2, sigma=1e-9).simulate(
        200, 0.1, **options
    )
    np.testing.assert_allclose(moving[0, 2], np.exp(-0.5) * bump(14, 1.3), atol=1e-6)
    waving = sp.waving(sp.matern(dim=1), speed=2).simulate(200, 0.1, **options)
    np.testing.assert_allclose(waving[0, 2], (bump(4) + bump(12)) / 2, atol=1e-6)


def test_fields_without_a_range():
    model = sp.matern_without_range(0.6)
    draws = model.simulate((64, 64), size=200, rng=0)
    near, far = (np.subtract(*pair(draws, steps)) ** 2 / 2 for steps in ([4, 0], [12, 0]))
    check_mean(
        far.mean(axis=(1, 2)) - near.mean(axis=(1, 2)), model.covariance(4) - model.covariance(12)
    )
    model = sp.matern_without_range(1.4)
    check_mean(
        np.subtract(*pair(model.simulate((16, 16), size=300, rng=0), [3, 4])) ** 2 / 2,
        model.variogram(5),
    )
    # Brownian motion.
    np.testing.assert_allclose(sp.matern_without_range(1, dim=1).variogram(3), 1.5)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        *(
            (sp.FractionalBrownian(h, sigma=2, dim=len(s)), s)
            for h in (0.1, 0.5, 0.95)
            for s in [(12,), (5, 4), (3, 2, 3)]
        ),
        (sp.FractionalBrownianSheet([0.2, 0.8], sigma=2), (5, 4)),
        (sp.OperatorFractionalBrownian([[0.3, 0.2], [-0.1, 0.6]]), (10,)),
        (sp.OperatorFractionalBrownian([[0.5, 0.4], [0, 0.5]], dim=2), (4, 3)),
        (sp.OperatorFractionalBrownian([[0.1, 3], [0, 0.9]], dim=2), (4, 3)),
    ],
)
def test_self_similar_fields_are_exact(model, shape):
    points = np.moveaxis(np.indices(shape), 0, -1).reshape(-1, len(shape)) * 0.7
    covariance = model.covariance(points, points)
    if covariance.ndim == 4:
        covariance = covariance.transpose(2, 0, 3, 1).reshape(2 * len(points), -1)
    dense.check_draws(model.simulate(shape, 0.7, size=3000, rng=0), covariance)


def test_brownian_motion_has_its_textbook_covariance():
    np.testing.assert_allclose(sp.FractionalBrownian(0.5).covariance([1, 3], [2]), [[1], [2]])
    np.testing.assert_allclose(
        sp.FractionalBrownianSheet([0.5, 0.5]).covariance([[1, 5]], [[2, 3]]), [[3]]
    )


def test_bivariate_draws():
    model = sp.BivariateMatern(rho=-0.6, nu=(0.5, 1.5), range=(2, 3), sigma=(1, 2))
    draws = model.simulate((32, 32), 0.5, size=200, rng=0)
    for steps in ([0, 0], [2, 0]):
        for i, j in ((0, 0), (0, 1), (1, 1)):
            check_mean(
                pair(draws[:, i], steps)[0] * pair(draws[:, j], steps)[1],
                model.covariance(steps[0] / 2)[i, j],
            )


@pytest.mark.parametrize("temporal", [False, True])
def test_spherical_harmonics(temporal):
    model = (sp.demf("B", range_space=2) if temporal else sp.matern(range=1.5, nu=0.5)).on_sphere(1)
    times = np.array([0, 0.3] if temporal else [0.0])
    draws = model.simulate((4, 6), size=4000, times=times if temporal else None, rng=0)
    t, lat, lon = (
        a.ravel()
        for a in np.meshgrid(
            times, np.radians(np.arange(-67.5, 90, 45)), np.arange(6) * np.pi / 3, indexing="ij"
        )
    )
    cosines = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    dense.check_draws(draws, model.covariance(np.arccos(cosines.round(12)), np.abs(t - t[:, None])))


@pytest.mark.parametrize("method", ["raw", "smooth", "network"])
@pytest.mark.parametrize("shape", [(400,), (48, 64)])
def test_an_estimated_spectrum_reproduces_the_field(method, shape):
    model = sp.matern(range=3, sigma=2, dim=len(shape))
    estimate = sp.estimate_spectrum(
        model.simulate(shape, 0.5, size=60, rng=0) + 7, 0.5, method=method
    )
    lengths = np.sqrt(sum(x**2 for x in np.ix_(*estimate.frequencies)))
    assert np.median(np.abs(estimate.density / model.spectrum(lengths) - 1)[lengths < 2]) < 0.12
    draws = estimate.simulate(200, rng=1)
    assert draws.shape == (200, *shape)
    assert draws.mean() == pytest.approx(7, abs=0.2)
    for step in (1, 4):
        steps = [step, 0][: len(shape)]
        assert np.mean(np.subtract(*pair(draws, steps)) ** 2) / 2 == pytest.approx(
            model.variogram(step / 2), rel=0.08
        )


def test_whittle_fits_recover_parameters(rng):
    """The standard errors are at most 1.1% and 1.7%, so each tolerance is more than five."""
    fields = sp.matern(range=4, sigma=2, nu=1.4).simulate((48, 48), 0.5, size=128, rng=0)
    fit = sp.fit_whittle(
        sp.matern,
        fields + 50 + rng.normal(0, 0.2, fields.shape),
        0.5,
        start={"range": 1, "sigma": 1, "nu": 1, "noise": 0.1},
    )
    assert fit.converged
    assert fit.params == pytest.approx({"range": 4, "sigma": 2, "nu": 1.4, "noise": 0.2}, rel=0.08)
    family = partial(sp.demf, "D", dim=1)
    fields = family(range_space=6, range_time=9).simulate(
        64, size=24, times=np.arange(64) * 0.5, rng=0
    )
    fit = sp.fit_whittle(
        family, fields, step=0.5, start={"range_space": 3, "range_time": 3, "sigma": 2}
    )
    assert fit.params == pytest.approx({"range_space": 6, "range_time": 9, "sigma": 1}, rel=0.1)


@pytest.mark.parametrize("lonlat", [False, True])
def test_the_empirical_variogram_is_that_of_all_pairs(lonlat, rng):
    points, values = rng.uniform([100, -60], [260, 90], (700, 2)), rng.normal(size=700)
    if lonlat:
        lon, lat = np.radians(points).T
        i, j = np.triu_indices(700, 1)
        distances = 50 * np.arccos(
            np.sin(lat[i]) * np.sin(lat[j])
            + np.cos(lat[i]) * np.cos(lat[j]) * np.cos(lon[i] - lon[j])
        )
    else:
        distances = pdist(points)
    edges, halves = [1, 10, 30, 80], pdist(values[:, None]) ** 2 / 2
    table = sp.empirical_variogram(
        [*points, [0, 0]], [*values, np.nan], bins=edges, lonlat=lonlat, radius=50
    )
    counts = np.histogram(distances, edges)[0]
    np.testing.assert_array_equal(table.pairs, counts)
    np.testing.assert_allclose(
        table.semivariance, np.histogram(distances, edges, weights=halves)[0] / counts
    )


def test_a_spectral_model_can_be_sampled_on_a_mesh(coarse):
    draws = fs.sample_spectrum(coarse, sp.matern(range=0.6, sigma=2, nu=0.7), 5000, rng=0)
    dense.check_draws(draws, dense.matern_nodes(coarse, 0.6, 2, 0.7))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: sp.matern().simulate(8), "each of 2 axes"),
        (lambda: sp.matern().simulate((8, 8), times=[0, 1]), "times must be given"),
        (lambda: sp.matern(range=1e6).simulate((8, 8)), "padded grid.*limits.grid_cells"),
        (lambda: sp.stein().simulate((8, 8), times=[0, 1, 3]), "equal steps"),
        (lambda: sp.stein().simulate((8, 8), times=[0, 1], start="zero"), "start is only"),
        (lambda: sp.axis_smoothness([1, 2]).covariance([1, 2, 3]), "vectors"),
        (lambda: sp.axis_smoothness([1, 2]).on_sphere(), "isotropic"),
        (lambda: sp.lim_teo(alpha=0.3, sigma=1), "infinite variance"),
        (lambda: sp.markov([1, -3, 1]), "not positive"),
        (lambda: sp.demf((1, 2, 0)), "ν_s must be positive"),
        (lambda: sp.SPDE(lambda xi: 1), "Wrap a function"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(fs.InputError, match=message):
        act()
