import numpy as np
import pandas as pd
import pytest

import femspde as fs


@pytest.fixture
def build(coarse, stations):
    def make(formula="z ~ w", data=stations, **options):
        return fs.Model(
            formula,
            data,
            **{"coords": ("x", "y"), "fields": {"field": fs.Matern(coarse)}, **options},
        )

    return make


def test_a_missing_response_is_unobserved_and_counted(build, stations):
    gappy = stations.assign(
        z=stations.z.mask(stations.index < 7), w=stations.w.mask(stations.index < 2)
    )
    assert build(data=gappy).log_likelihood() == build(data=stations[7:]).log_likelihood()
    assert "53 observations, 7 unobserved" in build(data=gappy).condition().summary()


@pytest.mark.parametrize("column", ["x", "w", "g"])
def test_other_missing_values_name_their_rows_or_are_dropped(build, stations, column):
    gappy = stations.assign(**{column: stations[column].mask(stations.index.isin([3, 9]))})
    gappy.index += 100
    with pytest.raises(
        fs.InputError, match=rf"'{column}' has missing values in 2 rows \(103, 109\)"
    ):
        build("z ~ w + g", gappy)
    dropped = build("z ~ w + g", gappy, missing="drop")
    assert dropped.log_likelihood() == build("z ~ w + g", stations.drop([3, 9])).log_likelihood()
    assert "2 dropped" in dropped.condition().summary()


def test_nullable_and_categorical_columns_read_as_plain_ones(build, stations):
    fancy = stations.convert_dtypes().assign(g=pd.Categorical(stations.g, list("abcde")))
    assert build("z ~ w + g", fancy).log_likelihood() == pytest.approx(
        build("z ~ w + g").log_likelihood()
    )


def test_a_model_does_not_see_later_changes_to_its_data(build, stations):
    model = build()
    before = model.log_likelihood({"field.nu": 2})
    other = build()
    stations.loc[:, ["z", "x"]] = 0.5
    assert other.log_likelihood({"field.nu": 2}) == before


def test_targets_outside_are_an_error_or_nan_on_request(build, stations):
    posterior = build().condition()
    targets = stations[:4].assign(x=[0.5, 500, 0.5, 0.5], w=[0, 0, np.nan, 1])
    with pytest.raises(fs.InputError, match=r"1 row \(1\) of 3 outside the mesh"):
        posterior.predict(targets.dropna())
    table = posterior.predict(targets, outside="nan")
    assert table.isna().all(axis=1).tolist() == [False, True, True, False]
    pd.testing.assert_frame_equal(table.dropna(), posterior.predict(targets.loc[[0, 3]]))
    assert posterior.predict(targets[1:3], outside="nan").isna().all(axis=None)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda b, d: b("z ~ w + v", d.assign(v=3 - 2 * d.w)),
            "collinear: 'v' is a combination of 'Intercept', 'w'",
        ),
        (lambda b, d: b("z ~ v", d.assign(v=0.0)), "'v' is zero"),
        (lambda b, d: b(data=d.assign(z=4.2)).fit(), "constant"),
        (lambda b, d: b("z ~ 0", d.assign(z=4.2)).fit(), "constant"),
        (lambda b, d: b(data=d.assign(z=1 + d.w)).fit(), "exact function"),
        (lambda b, d: b(data=d[:1]), "too few rows"),
        (lambda b, d: b(data=d[:2]).fit(), "too few rows"),
        (lambda b, d: b(data=d[:5]).fit(), "too few rows"),
        (lambda b, d: b(data=d.assign(z=np.nan)), "too few rows"),
        (
            lambda b, d: b(data=d.assign(z=d.z.replace(d.z[4], np.inf))),
            r"infinite values in 1 row \(4\)",
        ),
        (lambda b, d: b("np.log(w) ~ 1"), "np.log.* missing or infinite"),
        (lambda b, d: b("g ~ 1"), "must be numeric"),
        (lambda b, d: b("z ~ height"), "no column 'height'"),
        (lambda b, d: b("z ~ (w"), "formula"),
        (lambda b, d: b("z ~ w + (1|g)"), "formula"),
        (lambda b, d: b("w"), "formula must be"),
        (lambda b, d: b(coords=("lon", "y")), "no column 'lon'"),
        (lambda b, d: b(coords=None), "coords must name"),
        (lambda b, d: b(coords="x"), r"2 column\(s\)"),
        (lambda b, d: b(data=d.to_numpy()), "DataFrame"),
        (lambda b, d: b(family=fs.Poisson), r"write Poisson\(\)"),
        (lambda b, d: b(fields={"noise": None}), "cannot be a name"),
        (lambda b, d: b(family=fs.Gaussian(sd="w")), "sd is not positive"),
        (lambda b, d: b(priors={"field.rang": fs.PCRange(1, 0.5)}), "Did you mean 'field.range'"),
        (lambda b, d: b(priors={"w": fs.PCSigma(1, 0.5)}), "must be Normal"),
        (lambda b, d: b(priors={"field.sigma": fs.PCRange(1, 0.5)}), "not a range"),
        (lambda b, d: b(solver="banded").log_likelihood(), "space-time"),
        (lambda b, d: b().log_likelihood({"range": 1}), "field.range"),
        (lambda b, d: b().log_likelihood({"field.range": 0}), "positive"),
        (lambda b, d: b().fit(fixed=["field.range"]), "has no value"),
        (lambda b, d: b().fit(method="map"), "method"),
        (lambda b, d: b().condition().predict(d.drop(columns="w")), "new has no column 'w'"),
        (lambda b, d: b().condition().predict(d, kind="mean"), "kind"),
        (lambda b, d: b().condition().field("u"), "'field'"),
    ],
)
def test_clear_errors(build, stations, act, message):
    with pytest.raises(fs.InputError, match=message):
        act(build, stations)


@pytest.mark.parametrize(
    "params", [{"field.range": 1e12}, {"noise.sigma": 1e-200}, {"field.sigma": 1e-200}]
)
def test_extreme_parameters_fail_loudly(backend, build, params):
    with pytest.raises(fs.NumericalError, match="positive definite|extreme"):
        build().log_likelihood(params)
