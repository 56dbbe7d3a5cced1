"""femspde beside its peers, on Matérn data on the unit square. One process for each run."""

import numpy as np
import pandas as pd
from scipy import sparse

import femspde as fs
from benchmarks.measure import (
    best_time,
    isolated,
    peak_gb,
    report,
    square_data,
    square_mesh,
    square_model,
    timed,
)

OBSERVATIONS = 20_000
TARGETS = 10_000
KAPPA = np.sqrt(8) / 0.2
NOISE = 0.3
XY = ["x", "y"]
AXIS = np.linspace(-0.25, 1.25, 200)  # of the lattice of 40,000 nodes


def exact_data(count: int, nu: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The continuous field, by FFT on a very fine lattice, so that no mesh is favoured."""
    rng, side = np.random.default_rng(0), 4096
    (field,) = fs.spectral.matern(range=0.2, sigma=1, nu=nu).simulate(
        (side, side), 1 / side, rng=rng
    )
    cells = rng.choice(side**2, TARGETS + count, replace=False)
    table = pd.DataFrame(np.column_stack(np.divmod(cells, side)) / side, columns=XY)
    table["truth"] = field.flat[cells]
    table["z"] = table.truth + rng.normal(0, NOISE, len(table))
    return table[TARGETS:], table[:TARGETS]


def run_femspde(points, values, targets, nu):
    return fs.krige(points, values, targets, nu=nu)[["mean", "sd"]].to_numpy().T


def run_gpboost(points, values, targets, nu):
    import gpboost

    model = gpboost.GPModel(gp_coords=points, cov_fct_shape=nu, gp_approx="vecchia")
    model.fit(y=values, X=np.ones(len(values)))
    found = model.predict(
        gp_coords_pred=targets,
        X_pred=np.ones(len(targets)),
        predict_var=True,
        predict_response=False,
    )
    return found["mu"], np.sqrt(found["var"])


def fitted_variogram(points, values, nu):
    import gstools

    found = gstools.vario_estimate(
        points.T, values, np.linspace(0, 0.3, 30), sampling_size=5000, sampling_seed=0
    )
    model = gstools.Matern(dim=2, nu=nu, len_scale=0.1)
    model.fit_variogram(*found, nu=False)
    return model


def run_pykrige(points, values, targets, nu):
    """Its moving window, with a Matérn variogram from GSTools. That needs its Python loop: its
    compiled backend takes only its own variograms."""
    from pykrige.ok import OrdinaryKriging

    model = fitted_variogram(points, values, nu)
    mean, variance = OrdinaryKriging(*points.T, values, model).execute(
        "points", *targets.T, backend="loop", n_closest_points=50
    )
    return np.asarray(mean), np.sqrt(np.maximum(variance - model.nugget, 0))


def run_gstools(points, values, targets, nu):
    import gstools

    model = fitted_variogram(points, values, nu)
    mean, variance = gstools.krige.Ordinary(model, points.T, values, exact=False, pseudo_inv=False)(
        targets.T, chunk_size=1000
    )
    return mean, np.sqrt(np.maximum(variance - model.nugget, 0))


PEERS = {
    "femspde": run_femspde,
    "GPBoost, Vecchia": run_gpboost,
    "PyKrige, window of 50": run_pykrige,
    "GSTools, dense": run_gstools,
}
# Stations, ν and the programs. The dense peers get the sizes that fit in memory and in minutes.
JOBS = [
    *((OBSERVATIONS, nu, list(PEERS)[:2]) for nu in (1.0, 1.5, 0.5)),
    (5000, 1.0, list(PEERS)[:3]),
    (1250, 1.0, list(PEERS)),
]


def whole_job(name: str, nu: float, known: pd.DataFrame, targets: pd.DataFrame) -> dict:
    run, points, values = PEERS[name], known[XY].to_numpy(), known.z.to_numpy()
    run(points[:300], values[:300], points[:9], nu)  # imports, and loading compiled code
    seconds, (mean, sd) = timed(lambda: run(points, values, targets[XY].to_numpy(), nu))
    errors = mean - targets.truth.to_numpy()
    accuracy = {
        "RMSE": f"{np.sqrt(np.mean(errors**2)):.4f}",
        "Coverage": np.mean(np.abs(errors) < 1.96 * sd),
    }
    return {
        "Observations": len(known),
        "ν": nu,
        "Program": name,
        "Seconds": seconds,
        "Peak GB": peak_gb(),
        **accuracy,
    }


def with_femspde(mesh: fs.Mesh, known: pd.DataFrame, targets: pd.DataFrame) -> dict:
    square_model(square_mesh(500), known).condition().predict(targets)
    first, model = timed(lambda: square_model(mesh, known))
    first += timed(model.log_likelihood)[0]
    fresh = fs.Mesh(mesh.vertices, mesh.cells)
    kriging = timed(lambda: square_model(fresh, known).condition().predict(targets))[0]
    return {
        "first": first,
        "likelihood": best_time(model.log_likelihood),
        "kriging": kriging,
        "peak": peak_gb(),
    }


def gstlearn_inputs(known: pd.DataFrame, targets: pd.DataFrame) -> tuple:
    import gstlearn as gl

    databases = []
    for table in (known[[*XY, "z"]], targets[XY]):
        databases.append(gl.Db.create())
        for name in table:
            databases[-1][name] = table[name].to_numpy()
        databases[-1].setLocators(XY, gl.ELoc.X)
    databases[0].setLocator("z", gl.ELoc.Z)
    model = gl.Model.createFromParam(
        gl.ECov.MATERN, range=1 / KAPPA, sill=1.0, param=1.0, flagRange=False
    )
    model.addCovFromParam(gl.ECov.NUGGET, sill=NOISE**2)
    return *databases, model


def with_gstlearn(known: pd.DataFrame, targets: pd.DataFrame) -> dict:
    """On its own lattice mesh, by Cholesky: its fastest exact setting. Its sds cost one solve for
    each target, so they are timed on a tenth of the targets and scaled."""
    import gstlearn as gl

    data, out, model = gstlearn_inputs(known, targets[: TARGETS // 10])
    lattice = gl.MeshETurbo.create([len(AXIS)] * 2, [AXIS[1] - AXIS[0]] * 2, [AXIS[0]] * 2)
    meshes = gl.VectorMeshes([lattice])
    seconds = best_time(lambda: gl.logLikelihoodSPDE(data, model, 1, meshes), 3)
    mean, both = (
        timed(lambda s=sds: gl.krigingSPDE(data, out, model, True, s, 1, meshes))[0]
        for sds in (False, True)
    )
    return {
        "likelihood": seconds,
        "first": seconds,
        "kriging": mean + 10 * (both - mean),
        "peak": peak_gb(),
    }


def assert_agreement() -> None:
    """Q, the likelihood and kriging are gstlearn's, on one of our meshes."""
    import gstlearn as gl

    mesh = square_mesh(2000)
    table = square_data(mesh, 600)
    known, targets = table[:500], table[500:]
    data, out, model = gstlearn_inputs(known, targets)
    cells = gl.MatrixInt(*mesh.cells.shape)
    vertices = gl.MatrixDense(*mesh.vertices.shape)
    for matrix, values in ((cells, mesh.cells), (vertices, mesh.vertices)):
        for (row, column), value in np.ndenumerate(values):
            matrix.setValue(row, column, value.item())
    theirs = gl.MeshEStandard.createFromExternal(vertices, cells)
    meshes = gl.VectorMeshes([theirs])
    precision = gl.PrecisionOpMatrix(theirs, model.getCovAniso(0))
    gl.krigingSPDE(data, out, model, True, True, 1, meshes)

    field = fs.Matern(mesh, range=0.2, sigma=1)
    ours = fs.Model("z ~ 0", known, coords=XY, fields={"u": field}, family=fs.Gaussian(NOISE))
    assert (
        abs(sparse.csc_array(precision.getQ().toTL()) - field.precision()).max()
        < 1e-8 * field.precision().max()
    )
    np.testing.assert_allclose(
        gl.logLikelihoodSPDE(data, model, 1, meshes), ours.log_likelihood(), rtol=1e-8
    )
    np.testing.assert_allclose(
        np.c_[out["*estim"], out["*stdev"]],
        ours.condition().predict(targets)[["mean", "sd"]],
        atol=1e-6,
    )


def same_mesh() -> list[dict]:
    mesh = fs.grid_mesh(AXIS, AXIS, margin=0)
    table = square_data(mesh, OBSERVATIONS + TARGETS)
    known, targets = table[:OBSERVATIONS], table[OBSERVATIONS:]
    results = {
        "femspde": isolated(with_femspde, mesh, known, targets),
        "gstlearn": isolated(with_gstlearn, known, targets),
    }
    works = {
        "likelihood": "A further log-likelihood",
        "first": "The first log-likelihood",
        "kriging": "Kriging with exact sds",
    }
    return [
        {
            "Work": f"{work}, {mesh.n_nodes:,} nodes",
            "Program": name,
            "Observations": OBSERVATIONS,
            "Seconds": found[key],
            "Peak GB": found["peak"],
        }
        for key, work in works.items()
        for name, found in results.items()
    ]


def whole_jobs() -> list[dict]:
    rows = []
    for count, nu, names in JOBS:
        data = isolated(exact_data, count, nu)
        found = [isolated(whole_job, name, nu, *data) for name in names]
        rows += [row | {"Times femspde's": row["Seconds"] / found[0]["Seconds"]} for row in found]
        print(*found, sep="\n", flush=True)
    return rows


def main() -> None:
    report(whole_jobs(), "peers")
    isolated(assert_agreement)
    report(same_mesh(), "peers_same_mesh")


if __name__ == "__main__":
    main()
