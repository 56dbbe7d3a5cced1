"""Besag and BYM2 terms, the forms of their graphs, and the priors that came with them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import integrate, linalg, sparse, stats

import femspde as fs
from femspde.inference._model import assemblies_of
from tests import dense

# A block of 3 × 3 squares, a pair, and an island.
SQUARES = [*(shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(9))]
SQUARES += [shapely.box(5, 0, 6, 1), shapely.box(6 + 1e-9, 0, 7, 1), shapely.box(9, 0, 10, 1)]
NAMES = list("abcdefghijkl")
TOUCH = np.array([[a.distance(b) < 1e-6 and a is not b for a in SQUARES] for b in SQUARES])
PAIRS = [(NAMES[i], NAMES[j]) for i, j in np.argwhere(np.triu(TOUCH))]
NEIGHBOURS = {NAMES[k]: [NAMES[j] for j in np.flatnonzero(row)] for k, row in enumerate(TOUCH)}


def structured():
    """The scaled covariance of each connected part."""
    laplacian = np.diag(TOUCH.sum(axis=1)) - TOUCH
    parts = [np.linalg.pinv(laplacian[own, own], rcond=1e-9) for own in (slice(9), slice(9, 11))]
    return linalg.block_diag(*(c / stats.gmean(np.diag(c)) for c in parts), 1)


@pytest.fixture
def table(rng):
    regions = [*NAMES[:4], *NAMES[5:]] * 3  # "e" has no data
    return pd.DataFrame({"region": regions, "w": rng.normal(size=33), "z": rng.normal(size=33)})


def model_of(table, term, **options):
    return fs.Model("z ~ w", table, fields={"u": term}, **{"family": fs.Gaussian(0.5), **options})


@pytest.mark.parametrize("mixing", [None, 0.7])
def test_it_matches_dense_algebra(backend, table, mixing):
    term, covariance = fs.Besag("region", NEIGHBOURS, sigma=1.3), structured()
    if mixing:
        term = fs.BYM2("region", NEIGHBOURS, sigma=1.3, mixing=mixing)
        covariance = mixing * covariance + (1 - mixing) * np.eye(12)
    new = pd.DataFrame({"region": NAMES, "w": 0.3})
    rows = pd.concat([table, new])
    codes = rows.region.map(NAMES.index)
    design = np.c_[np.ones(len(rows)), rows.w]
    expected = dense.Kriging(
        1.69 * covariance[np.ix_(codes, codes)], design, table.z.to_numpy(), 0.25
    )
    model = model_of(table, term)
    dense.check_kriging(model, {}, new, expected)
    dense.check_draws(
        model.condition().sample(new, 4000, rng=0), expected.covariance, expected.mean
    )
    counts = model_of(table.assign(z=np.rint(np.exp(table.z))), term, family=fs.Poisson())
    for method in ("reml", "ml"):
        dense.check_gradient(counts, method=method, tolerance=1e-6)


def test_every_form_of_a_graph_gives_the_same_model(table):
    geopandas = pytest.importorskip("geopandas")
    polygons = geopandas.GeoDataFrame({"region": NAMES}, geometry=SQUARES)[::-1]
    matrix = pd.DataFrame(TOUCH, NAMES, NAMES)
    graphs = [
        polygons,
        polygons.set_index("region").geometry,
        dict(zip(NAMES, SQUARES, strict=True)),
        PAIRS,
        pd.DataFrame([*PAIRS, *(pair[::-1] for pair in PAIRS), ("a", "a")]),
        matrix[NAMES[::-1]],
        SimpleNamespace(neighbors=NEIGHBOURS, cardinalities=None),  # as libpysal's
        SimpleNamespace(adj={k: dict.fromkeys(v) for k, v in NEIGHBOURS.items()}, edges=None),
    ]
    expected = model_of(table, fs.Besag("region", NEIGHBOURS, sigma=1)).log_likelihood()
    whole = table.assign(region=table.region.map(NAMES.index).astype(float))
    for rows, graph in [
        *((table, g) for g in graphs),
        *((whole, g) for g in (TOUCH, sparse.csr_array(TOUCH), SQUARES)),
    ]:
        if graph is graphs[3] or graph is graphs[4]:
            with pytest.warns(fs.InputWarning, match=r"no edge names \('l'\).*no data \('e'\)"):
                model = model_of(rows, fs.Besag("region", graph, sigma=1))
        else:
            model = model_of(rows, fs.Besag("region", graph, sigma=1))
        assert model.log_likelihood() == pytest.approx(expected)


def test_regions_that_the_graph_lacks(table):
    stray = pd.DataFrame({"region": ["a", "zz"], "w": 0})
    posterior = model_of(table, fs.Besag("region", NEIGHBOURS, sigma=2)).condition()
    with pytest.raises(fs.InputError, match=r"lacks: 'zz', in 1 row \(1\)"):
        posterior.predict(stray)
    assert posterior.predict(stray, outside="nan").sd.isna().tolist() == [False, True]
    posterior = model_of(
        table.query("region != 'l'"), fs.BYM2("region", PAIRS, sigma=2)
    ).condition()
    with pytest.warns(fs.InputWarning, match="islands with no data"):
        assert posterior.predict(stray, terms="u").sd[1] == pytest.approx(2)
    with pytest.raises(fs.InputError, match="no edge names"):
        model_of(table, fs.Besag("region", [(0, 1), (1, 2)]))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (SQUARES[-2:], "no region has a neighbour"),
        ([SQUARES[0], shapely.Point(0, 0)], r"no polygon in 1 row \(1\)"),
        ({"a": ["b"]}, "neighbour 'b'"),
        ("map.shp", "must be polygons"),
        ([("a", None)], "no label"),
    ],
)
def test_a_bad_graph_is_refused(graph, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Besag("region", graph)


def test_a_bym2_fit_recovers_its_parameters(rng):
    side = 30
    line = sparse.eye_array(side, k=1)
    graph = sparse.kronsum(line, line)
    laplacian = sparse.csgraph.laplacian(graph + graph.T).toarray()
    values, vectors = np.linalg.eigh(laplacian)
    roots = vectors[:, 1:] / np.sqrt(values[1:])
    smooth = roots @ rng.normal(size=side**2 - 1) / np.sqrt(stats.gmean(np.sum(roots**2, axis=1)))
    effect = 0.6 * (np.sqrt(0.7) * smooth + np.sqrt(0.3) * rng.normal(size=side**2))
    table = pd.DataFrame({"region": range(side**2), "n": rng.poisson(30 * np.exp(effect))})
    posterior = fs.Model(
        "n ~ 1", table, fields={"u": fs.BYM2("region", graph)}, family=fs.Poisson()
    ).fit()
    dense.check_recovery(posterior, {"u.sigma": 0.6, "u.mixing": 0.7})


@pytest.mark.parametrize("probability", [0.2, 2 / 3])
def test_the_mixing_prior_is_exponential_in_the_distance_from_independence(table, probability):
    priors = {"u.mixing": fs.PCMixing(0.5, probability)}
    model = model_of(table, fs.BYM2("region", NEIGHBOURS), priors=priors)
    prior = assemblies_of(model).model.priors["u.mixing"].prior
    spectrum = np.linalg.eigvalsh(structured())[2:] - 1

    def distance(share):
        return np.sqrt(np.sum(share * spectrum - np.log1p(share * spectrum)))

    def density(share):
        return np.exp(prior.log_density(share, 1))

    assert integrate.quad(density, 0, 0.5)[0] == pytest.approx(probability, abs=1e-4)
    assert integrate.quad(density, 0, 1)[0] == pytest.approx(1, abs=1e-4)
    shares = [0.05, 0.3, 0.6, 0.9]
    logs = [np.log(density(s) * 2e-6 / (distance(s + 1e-6) - distance(s - 1e-6))) for s in shares]
    rates = np.diff(logs) / np.diff(list(map(distance, shares)))
    np.testing.assert_allclose(rates, rates[0], atol=1e-3)
    assert model.fit(fixed=["noise.sigma"]).convergence.converged
    with pytest.raises(fs.InputError, match="for a BYM2's mixing"):
        model_of(table, fs.BYM2("region", NEIGHBOURS), priors={"u.sigma": priors["u.mixing"]})


def test_the_other_priors_have_their_stated_densities():
    def mass(prior, lower, upper):
        return integrate.quad(lambda x: np.exp(prior.log_density(x, 1)), lower, upper)[0]

    assert fs.HalfNormal(2).log_density(0.7, 1) == pytest.approx(stats.halfnorm.logpdf(0.7, 0, 2))
    assert fs.GammaPrior(3, 2).log_density(0.7, 1) == pytest.approx(
        stats.gamma.logpdf(0.7, 3, 0, 0.5)
    )
    assert mass(fs.GammaPrior(3, 2, precision=True), 0, 0.8) == pytest.approx(
        stats.gamma.sf(0.8**-2, 3, 0, 0.5)
    )
    assert mass(fs.PCCorrelation(0.5, 0.2), -0.5, 0.5) == pytest.approx(0.8)
    for probability in (0.3, 0.9):
        towards_one = fs.PCCorrelation(0.4, probability, base=1)
        assert [mass(towards_one, 0.4, 1), mass(towards_one, -1, 1)] == pytest.approx(
            [probability, 1]
        )


def test_a_correlation_may_come_to_rest_at_its_priors_peak(rng):
    table = pd.DataFrame(
        {
            "t": np.repeat(range(12), 3),
            "z": np.repeat([1, 1, -1, -1] * 3, 3) + rng.normal(0, 0.1, 36),
        }
    )
    priors = {"u.rho": fs.PCCorrelation(0.3, 0.1)}
    posterior = fs.Model("z ~ 1", table, fields={"u": fs.AR1("t")}, priors=priors).fit()
    assert posterior.convergence.converged
    assert abs(posterior.params["u.rho"]) < 0.01
    assert 0.08 < posterior.parameter_table().sd["u.rho"] < 0.3


def test_an_edge_table_may_have_weights():
    edges = pd.DataFrame({"a": list("abcd"), "b": list("bcda"), "w": [0.5, 2, 1, 0]})
    table = {"r": list("abcd"), "z": [1.0, 2, 4, 3]}
    found = [
        fs.Model("z ~ 1", table, fields=fs.Besag("r", graph)).log_likelihood()
        for graph in (edges, edges.iloc[:3, :2])
    ]
    assert found[0] == pytest.approx(found[1])
