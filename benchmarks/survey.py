"""A survey's biomass index: beside MCMC, in simulation, and on a large grid."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

import femspde as fs
from benchmarks.measure import data_folder, isolated, peak_gb, report, timed

XY = ["X", "Y"]
CELL_AREA = 4.0  # km²
MCMC_DRAWS = 20_000
LEAPS = 12
SURVEYS = 100


def hauls(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "pcod.csv").query("year >= 2011")


def sdmtmb_mesh(folder: Path) -> fs.Mesh:
    nodes, cells = (
        pd.read_csv(folder / "sdmtmb_mesh_2011" / f"{n}.csv") for n in ("nodes", "triangles")
    )
    return fs.Mesh(nodes, cells - 1)


def index_model(table: pd.DataFrame, mesh: fs.Mesh, family: fs.Family | None = None) -> fs.Model:
    fields = {
        "space": fs.Matern(mesh),
        "years": fs.Term(fs.Matern(mesh), replicate="year", share={"range": "space"}),
    }
    return fs.Model(
        "density ~ 0 + C(year)", table, coords=XY, fields=fields, family=family or fs.Tweedie()
    )


def each_year(grid: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    return grid[XY].merge(table.year.drop_duplicates(), how="cross")


class Dense:
    """The same model at a fit's parameters, written out: x holds the spatial field, each year's
    field, and each year's level."""

    def __init__(self, posterior: fs.Posterior, table: pd.DataFrame) -> None:
        space, yearly = posterior.fields["space"], posterior.fields["years"]
        self.mesh = space.mesh
        self.years = np.unique(table.year)
        blocks = [space.precision().toarray(), *[yearly.precision().toarray()] * len(self.years)]
        self.precision = np.pad(linalg.block_diag(*blocks), (0, len(self.years)))
        self.noise = {name: posterior.params[f"noise.{name}"] for name in ("dispersion", "power")}
        self.design = self.rows(table)
        self.y = table.density.to_numpy()

    def rows(self, table: pd.DataFrame) -> np.ndarray:
        at = self.mesh.projector(table[XY]).toarray()
        in_year = 1.0 * (table.year.to_numpy()[:, None] == self.years)
        return np.hstack([at, *(at * own[:, None] for own in in_year.T), in_year])

    def terms(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior, its gradient, and the rows' curvatures."""
        p, eta = self.noise["power"], self.design @ x
        a, b = (
            np.array([self.y * np.exp((1 - p) * eta), np.exp((2 - p) * eta)])
            / self.noise["dispersion"]
        )
        value = np.sum(a / (1 - p) - b / (2 - p)) - x @ self.precision @ x / 2
        return value, (a - b) @ self.design - self.precision @ x, (p - 1) * a + (2 - p) * b

    def mcmc(self, rng: np.random.Generator) -> np.ndarray:
        """Hamiltonian Monte Carlo, in coordinates that whiten the curvature at the mode."""
        x = np.zeros(len(self.precision))
        for _ in range(60):
            _, gradient, weights = self.terms(x)
            hessian = self.precision + self.design.T * weights @ self.design
            x += np.linalg.solve(hessian, gradient)
        root = np.linalg.inv(np.linalg.cholesky(hessian))
        draws = []
        value, gradient, _ = self.terms(x)
        for _ in range(MCMC_DRAWS + 200):
            step, momentum = rng.uniform(0.08, 0.2), rng.standard_normal(len(x))
            before, trial, pull = momentum @ momentum / 2 - value, x, gradient
            for _ in range(LEAPS):
                momentum += step / 2 * (root @ pull)
                trial = trial + step * (momentum @ root)
                reached, pull, _ = self.terms(trial)
                momentum += step / 2 * (root @ pull)
            if np.log(rng.random()) < before - momentum @ momentum / 2 + reached:
                x, value, gradient = trial, reached, pull
            draws.append(x)
        return np.array(draws[200:])

    def indices(self, draws: np.ndarray, grid: pd.DataFrame) -> np.ndarray:
        """(draws, years)."""
        found = []
        for year in self.years:
            rows = self.rows(grid.assign(year=year))
            parts = np.array_split(draws, 1 + len(draws) // 1000)
            found.append(np.concatenate([np.exp(part @ rows.T).sum(axis=1) for part in parts]))
        return CELL_AREA * np.transpose(found)


def beside_mcmc(posterior: fs.Posterior, table: pd.DataFrame, grid: pd.DataFrame) -> list[dict]:
    dense = Dense(posterior, table)
    exact = dense.indices(dense.mcmc(np.random.default_rng(0)), grid)
    cells = each_year(grid, table)
    found = posterior.total(cells, weights=CELL_AREA, by="year")
    plugged = CELL_AREA * np.exp(posterior.predict(cells)["mean"]).groupby(cells.year).sum()
    return [
        {
            "Year": str(year),
            "MCMC, tonnes": own.mean() / 1000,
            "Its error": own.reshape(40, -1).mean(axis=1).std() / 40**0.5 / own.mean(),
            "Mean, over MCMC's": found["mean"][year] / own.mean(),
            "Lower": found.lower[year] / np.quantile(own, 0.025),
            "Upper": found.upper[year] / np.quantile(own, 0.975),
            "The mode plugged in": plugged[year] / own.mean(),
        }
        for year, own in zip(dense.years, exact.T, strict=True)
    ]


def coverage(posterior: fs.Posterior, table: pd.DataFrame, grid: pd.DataFrame) -> dict:
    """Surveys at the same hauls, with new fields, each fitted afresh."""
    dense, rng = Dense(posterior, table), np.random.default_rng(1)
    space, yearly = posterior.fields["space"], posterior.fields["years"]
    cells = each_year(grid, table)
    covered, ratios = [], []
    for _ in range(SURVEYS):
        fields = [space.sample(rng=rng), yearly.sample(len(dense.years), rng=rng)]
        x = np.concatenate([*map(np.ravel, fields), posterior.coefficients["mean"]])
        drawn = table.assign(density=fs.Tweedie().sample(dense.design @ x, dense.noise, rng))
        found = (
            index_model(drawn, dense.mesh)
            .fit()
            .total(cells, weights=CELL_AREA, by="year", size=1000)
        )
        (truth,) = dense.indices(x[None], grid)
        covered.append((found.lower < truth) & (truth < found.upper))
        ratios.append(truth / found["mean"])
    return {
        "Indices": np.size(covered),
        "95% coverage": np.mean(covered),
        "Truth over mean": np.mean(ratios),
    }


def large_grid(folder: Path, family: fs.Family) -> dict:
    """All nine surveys, and a tenth that repeats the first."""
    table = pd.read_csv(folder / "pcod.csv")
    table = pd.concat([table, table.query("year == 2003").assign(year=2019)])
    rng = np.random.default_rng(0)
    grid = pd.read_csv(folder / "qcs_grid.csv")[XY].sample(100_000, replace=True, random_state=0)
    cells = each_year(grid + rng.uniform(-1, 1, grid.shape), table)
    mesh = fs.plane_mesh(table[XY], cutoff=10)
    index_model(table[::5], mesh, family).condition().total(cells[:50])  # loads compiled code
    fitting, posterior = timed(lambda: index_model(table, mesh, family).fit())
    before = peak_gb()
    summing, _ = timed(lambda: posterior.total(cells, weights=CELL_AREA, by="year"))
    return {
        "Family": repr(family),
        "Nodes": mesh.n_nodes,
        "Fit, s": fitting,
        "Total, s": summing,
        "Peak GB after the fit": before,
        "After the total": peak_gb(),
    }


def main() -> None:
    # sdmTMB's mesh is so coarse that some simulated surveys do not determine the range.
    warnings.simplefilter("ignore", fs.MeshWarning)
    warnings.simplefilter("ignore", fs.ConvergenceWarning)
    folder = data_folder()
    report(
        [isolated(large_grid, folder, f) for f in (fs.Tweedie(), fs.Delta(fs.Gamma()))],
        "survey_grid",
    )
    table, grid = hauls(folder), pd.read_csv(folder / "qcs_grid.csv")
    posterior = index_model(table, sdmtmb_mesh(folder)).fit()
    report(beside_mcmc(posterior, table, grid), "survey_mcmc")
    report([coverage(posterior, table, grid)], "survey_coverage")


if __name__ == "__main__":
    main()
