"""Columns mean in a new table what they meant in the data: types, labels and formulas."""

import datetime
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import femspde as fs

pytestmark = pytest.mark.filterwarnings("error::femspde.InputWarning")


def conditioned(formula, data, **options):
    return fs.Model(formula, data, family=fs.Gaussian(0.1), **options).condition()


def means(posterior, new, **options):
    return posterior.predict(new, **options)["mean"].to_numpy()


def reloaded(posterior, folder):
    posterior.save(folder / "fit")
    return fs.load(folder / "fit")


YEARS = {
    "int": lambda v: pd.Series(v),
    "int16": lambda v: pd.Series(v, dtype="int16"),
    "float": lambda v: pd.Series(v, dtype="float32"),
    "text": lambda v: pd.Series(map(str, v)),
    "objects": lambda v: pd.Series(v, dtype=object),
    "category": lambda v: pd.Series(v, dtype="category"),
    "text category": lambda v: pd.Series(map(str, v), dtype="category"),
    "decimal": lambda v: pd.Series(map(Decimal, v)),
    "nullable": lambda v: pd.Series(v, dtype="Int32"),
    "arrow": lambda v: pd.Series(v, dtype="int32[pyarrow]"),
    "dictionary": lambda v: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(v).dictionary_encode())
    ),
}
TRUTHS = [[True, False], [1, 0], [1.0, 0.0], ["True", "False"], ["TRUE", "FALSE"]]


@pytest.mark.parametrize("kind", YEARS)
@pytest.mark.parametrize("term", ["C(year)", "IID", "AR1"])
def test_a_year_is_the_same_level_in_every_type(kind, term, tmp_path):
    data = pd.DataFrame({"year": YEARS[kind]([2011, 2012, 2013] * 2), "z": [1.0, 5, 2] * 2})
    if term == "C(year)":
        posterior = conditioned("z ~ C(year)", data)
    else:
        posterior = conditioned("z ~ 0", data, fields=getattr(fs, term)("year", sigma=1e3))
    assert_allclose(means(posterior, {"year": [2013, 2012]}), [2, 5], atol=1e-5)
    saved = reloaded(posterior, tmp_path)
    for given in YEARS.values():
        assert_allclose(means(saved, {"year": given([2013, 2012])}), [2, 5], atol=1e-5)


@pytest.mark.parametrize("fitted", [*TRUTHS, pd.array([True, False])])
@pytest.mark.parametrize("formula", ["z ~ wet", "z ~ C(wet)", "z ~ 0"])
def test_booleans_are_the_same_in_every_spelling(fitted, formula):
    fields = fs.IID("wet", sigma=1e3) if formula == "z ~ 0" else None
    posterior = conditioned(formula, {"wet": fitted, "z": [3.0, 7.0]}, fields=fields)
    for given in TRUTHS[: 3 if isinstance(fitted[0], str) else None]:
        assert_allclose(means(posterior, {"wet": given}), [3, 7], atol=1e-5)


def test_text_labels_stay_apart_and_a_number_that_could_be_either_is_refused():
    posterior = conditioned("z ~ g", {"g": ["01", "1", "02"], "z": [1.0, 2, 3]})
    assert_allclose(means(posterior, {"g": ["1", "01"]}), [2, 1])
    assert_allclose(means(posterior, {"g": [2]}), [3])
    with pytest.raises(fs.InputError, match="could be any of the levels '01', '1'"):
        posterior.predict({"g": [1]})


def test_long_identifiers_keep_their_last_digit():
    data = {"g": [2**60, 2**60 + 1], "z": [1.0, 2]}
    for posterior in (
        conditioned("z ~ C(g)", data),
        conditioned("z ~ 0", data, fields=fs.IID("g", sigma=1e3)),
    ):
        assert_allclose(means(posterior, {"g": [str(2**60 + 1)]}), [2], atol=1e-5)
        new = {"g": pd.array([2**60 + 1, None])}
        assert_allclose(means(posterior, new, outside="nan"), [2, np.nan], atol=1e-5)


def test_codes_in_place_of_a_groups_labels_are_warned_of():
    posterior = conditioned("z ~ 0", {"g": ["a", "b"], "z": [1.0, 2]}, fields=fs.IID("g", sigma=1))
    with pytest.warns(fs.InputWarning, match="holds numbers .* were text"):
        posterior.predict({"g": [0, 1]})
    years = conditioned("z ~ 0", {"g": ["2011"], "z": [1.0]}, fields=fs.IID("g", sigma=2))
    assert_allclose(years.predict({"g": [2012]})[["mean", "sd"]], [[0, 2]])


@pytest.mark.parametrize(
    "labels",
    [
        [datetime.date(2020, 1, k) for k in (1, 2, 3)],
        [datetime.time(k) for k in (1, 2, 3)],
        pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="h"),
        pd.cut([1, 5, 9], 3),
        np.float32([0.1, 0.2, 0.3]),
        [Decimal("0.1"), Decimal("0.2"), Decimal("0.3")],
    ],
)
def test_levels_of_any_type_survive_saving(labels, tmp_path):
    data = pd.DataFrame({"g": labels, "z": [4.0, 1, 9]})
    for posterior in (
        conditioned("z ~ C(g)", data),
        conditioned("z ~ 0", data, fields=fs.IID("g", sigma=1e3)),
    ):
        loaded = reloaded(posterior, tmp_path)
        assert list(loaded.coefficients.index) == list(posterior.coefficients.index)
        assert_allclose(means(loaded, data[::-1]), [9, 1, 4], atol=1e-5)
        assert_allclose(means(loaded, data.astype(str)), [4, 1, 9], atol=1e-5)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "float16", "Int8", "int8[pyarrow]"])
def test_arithmetic_is_in_double_precision(dtype):
    a = np.arange(10.0, 120, 10)
    data = pd.DataFrame({"a": a, "b": a[::-1]}).astype(dtype)
    z = 1e-20 * a**10 + 1e-3 * a * a[::-1] + 5 / a + 0.1 * (a - 50)
    posterior = conditioned("z ~ 0 + I(a**10) + a:b + I(a**-1) + I(a - 50)", data.assign(z=z))
    assert_allclose(posterior.coefficients["mean"], [1e-20, 5, 0.1, 1e-3], rtol=1e-6)
    assert_allclose(means(conditioned("I(a * a) ~ 1", data), data), np.mean(a * a))


def test_integers_stay_integers_where_they_must():
    data = pd.DataFrame({"k": np.arange(40), "z": np.arange(40) // 20 + (np.arange(40) & 4)})
    posterior = conditioned("z ~ C(k // 20) + I(k & 4)", data)
    assert "C(k // 20)[T.1]" in posterior.coefficients.index
    assert_allclose(means(posterior, {"k": [21.0, 8.0]}), [5, 0], atol=1e-9)


def test_decimals_are_numbers_and_text_in_a_numeric_column_is_named(tmp_path):
    data = pd.DataFrame({"a": [Decimal(k) / 4 for k in range(8)], "z": map(Decimal, range(8))})
    arrow = data.astype(pd.ArrowDtype(pa.decimal128(6, 2)))
    for table in (data, arrow, pl.from_pandas(arrow)):
        posterior = reloaded(conditioned("z ~ a", table), tmp_path)
        assert_allclose(posterior.coefficients["mean"], [0, 4], atol=1e-9)
    assert_allclose(means(posterior, {"a": ["0.1", "3"]}), [0.4, 12])
    with pytest.raises(fs.InputError, match=r"'a'.*text in 1 row \(1\), such as 'deep'"):
        posterior.predict({"a": ["1", "deep"]})
    with pytest.raises(fs.InputError, match="holds times"):
        posterior.predict({"a": pd.to_datetime(["2020"])})


def test_polars_frames_serve_everywhere(stations, coarse):
    options = {"coords": ("x", "y"), "fields": fs.Matern(coarse)}
    table = stations.assign(z=stations.z.mask(stations.index == 3))
    frame = pl.from_pandas(table).with_columns(pl.col("g").cast(pl.Categorical))
    expected = conditioned("z ~ w + g", table, **options)
    posterior = conditioned("z ~ w + g", frame, **options)
    assert_allclose(posterior.predict(frame.lazy()), expected.predict(table))
    assert_allclose(posterior.score(frame), expected.score(table))
    assert_allclose(coarse.projector(frame["x", "y"]) @ coarse.vertices, table[["x", "y"]])


@pytest.mark.parametrize(
    "term",
    [
        "I(a - a.mean())",
        "I((a - np.mean(a)) / np.std(a))",
        "{a / a.max()}",
        "I(a - a.quantile(0.3))",
        "I(a - np.percentile(a, [10, 90])[0])",
        "I(a - a.iloc[0])",
        "I(a / len(a))",
        "I(a - sum(a))",
        "I(a - a[g == 'p'].mean())",
        "scale(a - a.median())",
        "np.log(np.exp(a - a.min()))",
        "I(`a b` - `a b`.mean())",
        "center(Q('a b'))",
        "a.map(lambda v: v + 1)",
        "np.log10(exp10(a))",
        "poly(a, 2)",
        "I(center(a) + center(a))",
        "bs(a.to_numpy(), df=3, extrapolation='extend')",
    ],
)
def test_what_a_formula_takes_from_all_rows_is_learned_from_the_data(term):
    a = np.arange(20.0)
    data = pd.DataFrame({"a": a, "a b": a, "g": list("pq") * 10, "z": 2 * a})
    new = pd.DataFrame({"a": [7, 30], "a b": [7, 30], "g": "q"})
    assert_allclose(means(conditioned(f"z ~ {term}", data), new), [14, 60], atol=1e-7)


def test_ordered_levels_keep_their_rank_even_if_the_data_lack_them():
    grade = pd.Categorical(["mid", "high"], ["low", "mid", "high"], ordered=True)
    posterior = conditioned("z ~ I(grade > 'mid')", {"grade": grade, "z": [1.0, 5]})
    assert_allclose(means(posterior, {"grade": ["high", "low"]}), [5, 1])


def test_a_split_at_the_median_is_at_the_datas():
    data = pd.DataFrame({"a": np.arange(20.0), "z": np.repeat([1.0, 4.0], 10)})
    for term in ("C(a > a.median())", "np.where(a > a.median(), 'high', 'low')"):
        assert_allclose(means(conditioned(f"z ~ {term}", data), {"a": [1, 2, 3]}), 1)


@pytest.mark.parametrize("left", ["scale(z)", "I((z - z.mean()) / z.std())"])
def test_a_response_is_transformed_as_in_the_data(left, stations):
    posterior = conditioned(f"{left} ~ w", stations)
    by_hand = stations.assign(z=(stations.z - stations.z.mean()) / stations.z.std())
    assert_allclose(posterior.score(stations[:3]), conditioned("z ~ w", by_hand).score(by_hand[:3]))


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ w.rank()",
        "z ~ np.cumsum(w)",
        "z ~ lag(w)",
        "z ~ I(w.diff().fillna(0))",
        "z ~ I(w.groupby(g).transform('mean'))",
        "z ~ I(g.astype('category').cat.codes)",
        "z ~ I(w - np.sort(w))",
        "z.rank() ~ w",
    ],
)
def test_what_cannot_be_learned_is_refused(formula, stations):
    with pytest.raises(fs.InputError, match="depends on the other rows"):
        fs.Model(formula, stations)


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        ("s(w)", "RandomWalk"),
        ("w + offset(log(t))", "offset='column'"),
        ("factor(g)", r"C\(column\)"),
        ("as.factor(g)", r"C\(column\)"),
        ("w + (1|g)", r"IID\('g'\)"),
        ("w + (1 + w || g)", "IID"),
        ("w + w^2", r"I\(w\*\*2\)"),
        ("w**2", r"I\(w\*\*2\)"),
        ("I(w^2)", r"I\(x\*\*2\)"),
        ("sqrt(t)", "np.sqrt"),
    ],
)
def test_rs_spellings_get_a_hint(right, hint, stations):
    with pytest.raises(fs.InputError, match=hint):
        fs.Model(f"z ~ {right}", stations)


def test_what_only_looks_like_r_is_a_formula(stations):
    formula = "z ~ (w + t)^2 + I((x > 0.5) ^ (y > 0.5)) + I((x > 0.8) | (y > 0.8)) + `s(w)`"
    posterior = conditioned(formula, stations.assign(**{"s(w)": stations.x}))
    assert len(posterior.coefficients) == 7


def test_too_many_levels_are_refused_by_name(coarse):
    k = np.arange(40_000)
    data = pd.DataFrame({"id": k.astype(str), "a": k % 199, "b": k % 200, "z": np.sin(k)})
    for right, name in (("id", "'id' has 40,000"), ("C(a):C(b)", "has 39,800")):
        with pytest.raises(fs.InputError, match=f"{name} levels"):
            fs.Model(f"z ~ {right}", data)
    with pytest.raises(fs.InputError, match="by='id' has 40,000 levels"):
        fs.Model("z ~ 1", data, fields=fs.RandomWalk("a", by="id"))


def test_rows_with_no_covariate_are_named_or_nan():
    a = np.linspace(1, 2, 30)
    data = pd.DataFrame({"a": a, "g": list("pq") * 15, "z": a**2})
    posterior = conditioned("z ~ bs(a, df=4) + g", data)
    new = pd.DataFrame({"a": [1.5, 2.01, 1.5], "g": list("ppr")}, index=[7, 8, 9])
    with pytest.raises(fs.InputError, match=r"beyond the data's range, in 1 row \(8\)"):
        posterior.predict(new[:2])
    with pytest.raises(fs.InputError, match=r"'g' has levels .* 'r', in 1 row \(9\)"):
        posterior.predict(new[::2])
    with pytest.warns(fs.InputWarning, match="'r'"):
        assert_allclose(means(posterior, new, outside="nan"), [2.25, np.nan, np.nan])
    assert np.isnan(means(conditioned("z ~ log(a)", data), {"a": [-1]}, outside="nan")).all()


def test_a_value_outside_the_declared_levels_is_refused():
    with pytest.raises(fs.InputError, match="'r'"):
        fs.Model("z ~ C(g, levels=['q', 'p'])", {"g": list("pqr"), "z": [1, 2, 3]})


def test_an_unseen_level_is_refused_in_every_thread():
    posterior = conditioned("z ~ g", {"g": list("pq"), "z": [1.0, 2]})

    def attempt(label):
        try:
            return round(means(posterior, {"g": [label]})[0])
        except fs.InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(attempt, "qr" * 20)) == [2, None] * 20


@pytest.mark.parametrize("kind", ["field", "walk", "groups", "steps", "repeated", "in time"])
def test_by_a_factor_is_a_separate_fit_at_each_level(kind, stations, coarse, tmp_path):
    field = fs.Matern(coarse, range=0.5, sigma=1)
    moving = fs.DEMF(coarse, [0, 2.5, 5], range_space=0.5, range_time=3, sigma=1)
    term = {
        "field": lambda **by: fs.Term(field, sum_to_zero=True, **by),
        "walk": lambda **by: fs.RandomWalk("w", knots=np.linspace(-5, 5, 9), sigma=1, **by),
        "groups": lambda **by: fs.IID("g", sigma=1, **by),
        "steps": lambda **by: fs.AR1("k", rho=0.6, sigma=1, **by),
        "repeated": lambda **by: fs.AR1("k", rho=0.6, field=field, **by),
        "in time": lambda **by: fs.Term(moving, **by),
    }[kind]
    data = stations.assign(year=pd.Categorical([2011, 2013] * 30), k=np.arange(60) % 5)
    options = {"coords": ("x", "y"), "time": "t"}
    together = conditioned("z ~ year", data, fields=term(by="year"), **options)
    new = data.assign(k=2 * data.k - 2, t=data.t + 1, year=data.year.astype(int))
    log_likelihood = 0
    for year, rows in data.groupby("year", observed=True):
        alone = conditioned("z ~ 1", rows, fields=term(), **options)
        log_likelihood += alone.log_likelihood
        found = together.predict(new.loc[rows.index])
        assert_allclose(found, alone.predict(new.loc[rows.index]), atol=1e-6)
        assert_allclose(together.field().loc[year], alone.field(), atol=1e-6)
    assert together.log_likelihood == pytest.approx(log_likelihood)
    assert_allclose(reloaded(together, tmp_path).predict(new), together.predict(new), atol=1e-8)
    params = together.params
    _, gradient = together.model.log_likelihood_and_gradient(params)
    for name, value in params.items():
        up, down = (together.model.log_likelihood({name: value + h}) for h in (1e-5, -1e-5))
        assert gradient[name] == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-3)


def test_by_text_that_spells_fractions_multiplies(stations):
    found, expected = (
        conditioned("z ~ 1", rows, fields=fs.IID("g", sigma=1, by="w")).predict(stations)
        for rows in (stations.astype({"w": str}), stations)
    )
    assert_allclose(found, expected)


def test_by_refuses_an_unseen_level(stations):
    posterior = conditioned("z ~ 1", stations, fields=fs.RandomWalk("w", knots=5, by="g"))
    with pytest.raises(fs.InputError, match="'g' has levels that the data did not: 'e'"):
        posterior.predict({"w": [0], "g": ["e"]})


def test_joint_models_share_groups_whatever_their_types():
    groups = fs.IID("g", sigma=1.0)
    found = []
    for labels in ([1, 2, 3], ["1", "2", "3"]):
        a = fs.Model("z ~ 0", {"g": [1, 2], "z": [1, 2]}, fields=groups, family=fs.Gaussian(1))
        b = fs.Model("z ~ 0", {"g": labels, "z": [3, 4, 6]}, fields=groups, family=fs.Gaussian(1))
        posterior = fs.JointModel({"a": a, "b": b}).condition({"b.field.scale": 1})
        found.append(means(posterior, {"g": [1, 2, 3]}, response="a"))
    assert_allclose(found, [[4 / 3, 2, 3]] * 2)


def test_a_shared_field_keeps_either_models_constraint(stations, coarse):
    field = fs.Matern(coarse, range=0.4, sigma=1)

    def joint(*terms):
        models = [fs.Model("z ~ 0", stations, coords=("x", "y"), fields=term) for term in terms]
        return fs.JointModel(dict(zip("ab", models, strict=True)))

    mean = joint(field, fs.Term(field, sum_to_zero=True)).condition().field()["mean"]
    assert mean @ coarse.mass().diagonal() == pytest.approx(0, abs=1e-8)
    with pytest.raises(fs.InputError, match="different fields called"):
        joint(field, fs.Term(field, by="g"))
