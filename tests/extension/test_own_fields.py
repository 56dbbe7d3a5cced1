"""Fields that users write, against the built-in ones that they repeat."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import femspde as fs
from femspde.linalg import Cholesky
from tests import dense

VALUES = {"u.range": 0.5, "u.sigma": 0.8, "noise.sigma": 0.4}


class Whittle(fs.Field):
    """The Matérn field with ν = 1, in code that the complex step cannot pass."""

    def __init__(self, mesh, times=None):
        parameters = {"range": fs.Parameter(unit="length"), "sigma": fs.Parameter(unit="response")}
        super().__init__(mesh, parameters, times=times)

    def matrices(self):
        mass, stiffness = self.mesh.mass(), self.mesh.stiffness()
        return [mass, stiffness, stiffness @ mass.power(-1) @ stiffness]

    def coefficients(self, params):
        kappa2 = 8 / abs(params["range"]) ** 2
        return np.array([kappa2, 2, 1 / kappa2]) / (4 * np.pi * math.pow(params["sigma"], 2))


class Determined(Whittle):
    def log_determinant(self, params):
        mass = self.mesh.mass()
        spectrum = linalg.eigvalsh(self.mesh.stiffness().toarray(), mass.toarray())
        by_mode = np.polynomial.polynomial.polyval(spectrum, self.coefficients(params))
        return np.log(by_mode).sum() + np.log(mass.diagonal()).sum()


class Daily(Whittle):
    """An independent field at each knot."""

    def matrices(self):
        each_time = sparse.eye_array(len(self.times))
        return [(each_time, matrix) for matrix in super().matrices()]


class Forecasting(Daily):
    def with_times(self, times):
        return Forecasting(self.mesh, times)


def model_of(table, field, **options):
    return fs.Model("z ~ w", table, coords=("x", "y"), fields={"u": field}, **options)


@pytest.mark.parametrize("kind", [Whittle, Determined])
@pytest.mark.parametrize(
    "term",
    [
        lambda field: field,
        lambda field: fs.Term(field, replicate="g", sum_to_zero=True),
        lambda field: fs.AR1("day", field=field, rho=0.4),
    ],
)
def test_likelihood_and_gradient_are_those_of_the_built_in_field(coarse, stations, kind, term):
    table = stations.assign(day=stations.t.round())
    found = model_of(table, term(kind(coarse))).log_likelihood_and_gradient(VALUES)
    expected = model_of(table, term(fs.Matern(coarse))).log_likelihood_and_gradient(VALUES)
    assert found[0] == pytest.approx(expected[0], abs=1e-8)
    assert found[1] == pytest.approx(expected[1], rel=1e-6, abs=1e-7)


def test_an_own_log_determinant_saves_the_factor(coarse, stations, monkeypatch):
    sizes = []
    factorise = Cholesky.factorise
    monkeypatch.setattr(
        Cholesky, "factorise", lambda self, v: sizes.append(self.lower.size) or factorise(self, v)
    )
    model_of(stations, Determined(coarse)).log_likelihood_and_gradient(VALUES)
    assert sizes == [coarse.n_nodes + 2]


def test_a_wrong_log_determinant_is_used_and_doubted(coarse, stations):
    class Shifted(Whittle):
        def log_determinant(self, params):
            return super().log_determinant(params) + 10

    model = model_of(stations, Shifted(coarse))
    plain = model_of(stations, Whittle(coarse)).log_likelihood(VALUES)
    assert model.log_likelihood(VALUES) == pytest.approx(plain + 5, abs=1e-8)
    with pytest.warns(fs.ConvergenceWarning, match=r"Shifted.log_determinant\(\) gives"):
        model.fit(start=VALUES, fixed=["u.range"])


def test_other_coefficients_drop_the_parents_log_determinant(coarse, stations):
    class Parent(Whittle):
        def log_determinant(self, params):
            return Whittle(self.mesh).log_determinant(params)

    class Halved(Parent):
        def coefficients(self, params):
            return 4 * super().coefficients(params)

    expected = model_of(stations, fs.Matern(coarse)).log_likelihood(VALUES | {"u.sigma": 0.4})
    assert model_of(stations, Halved(coarse)).log_likelihood(VALUES) == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda mesh: fs.Matern(mesh, range=0.5, sigma=2, nu=0.6),
        lambda mesh: fs.Oscillating(mesh, range=0.5, sigma=2),
        lambda mesh: fs.DEMF(mesh, range(4), range_space=0.5, range_time=30, sigma=2),
        lambda mesh: fs.AdvectionDiffusion(mesh, range(3), range_space=1, range_time=9, sigma=2),
    ],
)
def test_built_in_fields_have_a_log_determinant(coarse, build):
    field = build(coarse)
    expected = np.linalg.slogdet(field.with_params(sigma=0.7).precision().toarray())[1]
    assert field.log_determinant({"sigma": 0.7}) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_a_precision_with_no_unit_starts_from_the_data(coarse, rng, unit):
    class ByPrecision(Whittle):
        def __init__(self, mesh):
            fs.Field.__init__(self, mesh, {"tau": fs.Parameter(1.0)})

        def coefficients(self, params):
            return params["tau"] * super().coefficients({"range": 0.5, "sigma": 1})

    table = pd.DataFrame(rng.random((200, 3)), columns=["x", "y", "w"])
    table["z"] = unit * (np.sin(6 * table.x) + rng.normal(0, 0.3, 200))
    found = model_of(table, ByPrecision(coarse)).fit().params["u.tau"]
    expected = model_of(table, fs.Matern(coarse, range=0.5)).fit(fixed=["u.range"])
    assert found**-0.5 == pytest.approx(expected.params["u.sigma"], rel=1e-3)


@pytest.mark.parametrize("dated", [False, True])
def test_forecasts_are_those_of_a_longer_field(coarse, stations, dated):
    def times(values):
        days = np.asarray(values, float)
        return (
            pd.Timestamp("2020-02-27 00:00:00.000300") + pd.to_timedelta(days, "D")
            if dated
            else days
        )

    table = stations.assign(t=times(stations.t.round()))
    new = stations[:3].assign(t=times([-2, 5, 7.5]))
    short, long = (
        model_of(table, Forecasting(coarse, times(knots)), time="t").condition(VALUES)
        for knots in (range(6), range(-2, 9))
    )
    np.testing.assert_allclose(short.predict(new), long.predict(new), atol=1e-8)
    np.testing.assert_allclose(short.predict(new[:1]), long.predict(new[:1]), atol=1e-8)
    dense.check_gradient(short.model, VALUES)


def test_a_field_that_cannot_forecast_says_what_it_lacks(coarse, stations):
    class Stuck(Daily):
        def with_times(self, times):
            return self

    flow = np.zeros((6, coarse.n_nodes, 2))
    unsteady = fs.AdvectionDiffusion(coarse, range(6), velocity=flow)
    for field, message in [
        (Daily(coarse, range(6)), r"1 row \(1\) outside.*Daily does not define with_times"),
        (Stuck(coarse, range(6)), "must return a field on the times"),
        (unsteady, r"1 row \(1\) outside.*flow changes with time"),
    ]:
        posterior = model_of(stations, field, time="t").condition()
        with pytest.raises(fs.InputError, match=message):
            posterior.predict(stations[:2].assign(t=[1, 9]))


@pytest.mark.parametrize("kind", [fs.DEMF, fs.AdvectionDiffusion])
def test_built_in_fields_move_to_other_times(coarse, kind):
    values = {"range_space": 0.6, "range_time": 40, "sigma": 2}
    field = kind(coarse, range(3), **values)
    before = field.precision()
    moved = field.with_times([0, 1, 3, 4])
    assert abs(moved.precision() - kind(coarse, [0, 1, 3, 4], **values).precision()).max() == 0
    assert abs(field.precision() - before).max() == 0


def test_an_own_field_survives_pickling(coarse):
    field = Determined(coarse).with_params(range=0.5, sigma=2)
    copied = pickle.loads(pickle.dumps(field))
    assert (copied.range, copied.variance().tolist()) == (0.5, field.variance().tolist())


def test_slips_are_explained(coarse, stations):
    class Triangle(Whittle):
        def matrices(self):
            return [sparse.tril(matrix) for matrix in super().matrices()]

    class Ignored(fs.Matern):
        def coefficients(self, params):
            return [1.0]

    class Clashing(Whittle):
        def __init__(self, mesh):
            fs.Field.__init__(self, mesh, {"rho": fs.Parameter(1.0)})

    with pytest.raises(fs.InputError, match="Triangle is not symmetric"):
        model_of(stations, Triangle(coarse)).log_likelihood()
    with pytest.raises(fs.InputError, match="derive from Field itself"):
        Ignored(coarse)
    with pytest.raises(fs.InputError, match="parameter 'rho'"):
        model_of(stations.assign(t=stations.t.round()), fs.AR1("t", field=Clashing(coarse)))
    with pytest.raises(fs.InputError, match="parameters must be a dict"):
        fs.Field(coarse, {"tau": 1.0})


@pytest.mark.parametrize("width", [1e-3, 1, 1e5])
def test_a_kappa_and_a_tau_start_from_the_data(coarse, rng, width):
    class Textbook(Whittle):
        def __init__(self, mesh):
            fs.Field.__init__(self, mesh, {"kappa": fs.Parameter(1.0), "tau": fs.Parameter(1.0)})

        def coefficients(self, params):
            kappa = params["kappa"]
            return params["tau"] ** 2 * np.array([kappa**4, 2 * kappa**2, 1])

    mesh = fs.Mesh(width * coarse.vertices, coarse.cells)
    table = pd.DataFrame(rng.random((200, 3)) * [width, width, 1], columns=["x", "y", "w"])
    signal = np.sin(9 * table.x / width) * np.cos(8 * table.y / width)
    table["z"] = signal + rng.normal(0, 0.3, 200)
    found, expected = (model_of(table, kind(mesh)).fit() for kind in (Textbook, fs.Matern))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_a_log_determinant_that_is_right_only_at_the_start_is_doubted(coarse, stations):
    class Frozen(Whittle):
        def log_determinant(self, params):
            return Whittle(self.mesh).log_determinant({**params, "sigma": 0.8})

    with pytest.warns(fs.ConvergenceWarning) as caught:
        model_of(stations, Frozen(coarse)).fit(start=VALUES, fixed=["u.range"], max_iterations=3)
    assert sum("log_determinant" in str(warning.message) for warning in caught) == 1


def test_a_subclass_of_matern_keeps_its_gradient_in_nu(coarse, stations):
    class Same(fs.Matern):
        def log_determinant(self, params):
            return super().log_determinant(params)

    found, expected = (
        model_of(stations, kind(coarse)).log_likelihood_and_gradient(VALUES | {"u.nu": 1.0})
        for kind in (Same, fs.Matern)
    )
    assert found[1] == pytest.approx(expected[1])


def test_what_would_be_stale_is_refused(coarse, stations):
    class ByAttribute(Whittle):
        def coefficients(self, params):
            return super().coefficients({**params, "range": self.range})

    class Child(Forecasting):
        """Its inherited with_times gives the parent."""

    with pytest.raises(fs.InputError, match=r"params\['range'\]"):
        model_of(stations, ByAttribute(coarse).with_params(range=0.5)).fit()
    posterior = model_of(stations, Child(coarse, range(6)), time="t").condition(VALUES)
    with pytest.raises(fs.InputError, match="of its own class"):
        posterior.predict(stations[:2].assign(t=9))
