"""What each command does."""

import re
import zipfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks, _limits, inference, plot
from femspde._errors import InputError
from femspde.cli import _outputs
from femspde.cli._inputs import Source, identifier, known_crs, note, read_boundary
from femspde.fields import Matern
from femspde.inference import (
    Mapper,
    ObservationModel,
    Posterior,
    Raster,
    data_bounds,
    fit_automatically,
    latent_posterior_of,
    regional_margin,
)
from femspde.io._grids import GRID_SUFFIXES, with_samplers
from femspde.io._writing import TABLE_SUFFIXES
from femspde.mesh import Mesh, _crs, plane_mesh, sphere_mesh
from femspde.plot._maps import point_maps, raster_maps

FAMILIES = {
    "gaussian": inference.Gaussian,
    "student": inference.StudentT,
    "poisson": inference.Poisson,
    "negative-binomial": inference.NegativeBinomial,
    "bernoulli": inference.Bernoulli,
    "gamma": inference.Gamma,
    "tweedie": inference.Tweedie,
}


class _Stations:
    """The stations' file as a table for a model."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.source = Source(options.stations, options, first=True, dates=[options.time])
        points, self.lonlat, self.crs = self.source.stations()
        self.data = points.rename(columns=lambda name: identifier(str(name)))
        self.coords = tuple(self.data.columns)
        self.time = options.time and identifier(options.time)
        self.value = identifier(options.value)
        self.covariates = [identifier(name) for name in options.covariates]
        if self.value in (*self.coords, *self.covariates, self.time):
            raise InputError(
                f"--value {options.value} is also a coordinate, a covariate or the time."
            )
        self.data[self.value] = self.source.column(options.value, numeric=True)
        for name in options.covariates:
            self.data[identifier(name)] = self.source.column(name)
        if self.time:
            self.data[self.time] = self.source.column(options.time, numeric=False)
            if options.nu is not None:
                raise InputError(
                    "--nu is for spatial models; with --time, --order sets the smoothness."
                )

    def boundary(self) -> Any:
        path = getattr(self.options, "boundary", None)
        return path and read_boundary(path, self.options, self.coords, self.lonlat, self.crs)

    def fit(self, covered: list[Any]) -> Posterior:
        """Fit on a mesh that also covers these sets of points."""
        options = self.options
        try:
            posterior = fit_automatically(
                f"{self.value} ~ {' + '.join(self.covariates) or 1}",
                self.data,
                self.coords,
                targets=np.concatenate([np.zeros((0, 2)), *covered]),
                lonlat=self.lonlat,
                time=self.time,
                nu=options.nu,
                order=options.order,
                max_edge=options.max_edge,
                margin=options.margin,
                family=FAMILIES[options.family](),
                missing="drop" if options.drop_missing else "error",
            )
        except InputError as error:
            raise self.source.fault(
                re.sub(r"(\d) row(s?) \(", r"\1 row\2 (line\2 ", str(error))
            ) from error
        latent_posterior_of(posterior).response(None).provenance.crs = self.crs
        return posterior


def _outline(boundary: Any) -> list[Any]:
    import shapely

    return (
        []
        if boundary is None
        else [shapely.get_coordinates(boundary.segmentize(boundary.length / 200))]
    )


def _check_destination(options: Namespace) -> None:
    if options.at is None and options.grid is None and not options.plot:
        raise InputError(
            "Say where to predict, with --at FILE or --grid; or draw a map with --plot FILE."
        )
    if options.at and (options.boundary or options.raster or options.times) and not options.plot:
        raise InputError(
            "--boundary, --raster and --times are for a grid or its --plot, not for --at alone."
        )
    _outputs.check(options, TABLE_SUFFIXES if options.at else (*TABLE_SUFFIXES, *GRID_SUFFIXES))


def _grid_size(options: Namespace) -> dict[str, Any]:
    if counts := re.fullmatch(r"(\d+)\s*[x×,]\s*([1-9]\d*)", options.grid or ""):
        return {"shape": (int(counts[1]), int(counts[2]))}
    try:
        return {
            "spacing": _checks.positive("--grid", float(options.grid)) if options.grid else None
        }
    except ValueError as error:
        raise InputError(
            "--grid must be a positive spacing such as 0.5, or a size such as 400x200, not "
            f"{options.grid!r}."
        ) from error


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _mapper(posterior: Posterior, options: Namespace, boundary: Any) -> Mapper:
    pairs = [pair.partition("=") for pair in options.raster]
    sources = {
        identifier(name): Path(v) if v.lower().endswith((".tif", ".tiff")) else _number_or_text(v)
        for name, _, v in pairs
    }
    covariates = with_samplers(posterior, sources, options.response)
    times = options.times and [_number_or_text(time) for time in options.times]
    return Mapper(
        posterior,
        mask=boundary,
        covariates=covariates,
        times=times,
        response=options.response,
        **_grid_size(options),
    )


def _target_table(source: Source, points: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """The targets, with each other column that the stations' table `like` has."""
    others = [name for name in like.columns if name not in points.columns]
    return points.assign(
        **{name: source.column(name, numeric=like[name].dtype.kind in "biuf") for name in others}
    )


def _read_targets(
    options: Namespace, response: ObservationModel, lonlat: bool
) -> tuple[Source, pd.DataFrame]:
    source = Source(options.at, options, first=True, dates=[response.support.time])
    needed = response.gaps(
        "data", response.data, response.support, observed=options.kind == "observation"
    )
    return source, _target_table(
        source,
        source.targets(response.support.coords, lonlat, response.provenance.crs),
        response.data[list(needed)],
    )


def _deliver(
    posterior: Posterior,
    options: Namespace,
    targets: tuple[Source, pd.DataFrame] | None,
    boundary: Any,
    compute: Callable[[pd.DataFrame, bool], pd.DataFrame],
    *,
    joint: bool = False,
) -> None:
    """Compute at the targets or on the grid, and write and draw the result."""
    response, lonlat = _describe(posterior, options)
    coords = list(response.support.coords)
    if targets is not None:
        source, table = targets
        try:
            results = compute(table, options.allow_outside)
        except InputError as error:
            raise source.fault(error) from error
        _outputs.emit_table(
            _outputs.beside(source.table, results),
            options.output,
            table[coords],
            response.provenance.crs,
        )
        if not options.plot:
            return None
        if (response.formula.covariates and not options.raster) or joint:
            return _outputs.emit_figure(
                point_maps(table[coords].to_numpy(), results.iloc[:, :2], lonlat), options.plot
            )
    mapper = _mapper(posterior, options, boundary)
    raster = mapper.fill(lambda cells: compute(cells, True), *([2**62] if joint else []))
    if targets is None and (options.output or not options.plot):
        _outputs.emit_raster(raster, options.output)
    if options.plot:
        stations = response.data.reindex(columns=coords).drop_duplicates().to_numpy()
        _outputs.emit_figure(raster_maps(raster, list(raster.layers)[:2], stations), options.plot)
    return None


def _describe(posterior: Posterior, options: Namespace) -> tuple[ObservationModel, bool]:
    response = latent_posterior_of(posterior).response(options.response)
    return response, any(mesh.radius for mesh in response.meshes)


def _predictor(
    posterior: Posterior, options: Namespace
) -> Callable[[pd.DataFrame, bool], pd.DataFrame]:
    return lambda table, lenient: posterior.predict(
        table, kind=options.kind, outside="nan" if lenient else "error", response=options.response
    )


def krige(options: Namespace) -> None:
    _check_destination(options)
    stations, targets = _Stations(options), None
    boundary = stations.boundary()
    covered = _outline(boundary)
    if options.at:
        source = Source(options.at, options, first=False, dates=[options.time])
        points = source.targets(stations.coords, stations.lonlat, stations.crs)
        targets = source, _target_table(source, points, stations.data.drop(columns=stations.value))
        covered.append(points.dropna().to_numpy())
    else:
        given = {identifier(pair.partition("=")[0]) for pair in options.raster}
        if lacking := [
            name
            for name in stations.covariates
            if name not in (*given, *stations.coords, stations.time)
        ]:
            raise InputError(
                f"A grid needs {lacking[0]} in every cell: give --raster {lacking[0]}=FILE.tif, "
                "or one value."
            )
        known = stations.data[list(stations.coords)].dropna().to_numpy()
        if len(known) > 1:
            bounds = boundary.bounds if boundary else data_bounds(known, stations.lonlat)
            size = {"spacing": None, "shape": None} | _grid_size(options)
            # Refuses a vast grid now.
            Raster.over(bounds, size["spacing"], size["shape"], None, stations.lonlat)
            if not boundary:
                covered.append(
                    np.stack(
                        np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 9).T), axis=-1
                    ).reshape(-1, 2)
                )
    posterior = stations.fit(covered)
    note(", ".join(f"{name} = {value:.4g}" for name, value in posterior.params.items()))
    _deliver(posterior, options, targets, boundary, _predictor(posterior, options))


def fit(options: Namespace) -> None:
    _outputs.check(options, None)
    stations = _Stations(options)
    posterior = stations.fit(_outline(stations.boundary()))
    if options.output:
        posterior.save(options.output)
    print(posterior.summary())
    if options.plot:
        _outputs.emit_figure(plot.checks(posterior), options.plot)


def _load(options: Namespace) -> tuple[Posterior, Any, Any]:
    """A saved fit, the targets and the boundary."""
    _check_destination(options)
    posterior = inference.load(options.source)
    response, lonlat = _describe(posterior, options)
    if response.provenance.crs is None and options.crs:
        response.provenance.crs = known_crs(options.crs).to_wkt()
    boundary = options.boundary and read_boundary(
        options.boundary, options, response.support.coords, lonlat, response.provenance.crs
    )
    return posterior, options.at and _read_targets(options, response, lonlat), boundary


def predict(options: Namespace) -> None:
    posterior, targets, boundary = _load(options)
    _deliver(posterior, options, targets, boundary, _predictor(posterior, options))


def simulate(options: Namespace) -> None:
    names = [f"sample_{k + 1}" for k in range(min(_checks.count("--size", options.size), 10**6))]
    if options.source.suffix != ".femspde" and not zipfile.is_zipfile(options.source):
        return _simulate_on_mesh(options, names)
    if options.range is not None or options.nu is not None:
        raise InputError("--range and --nu are for a mesh; a saved fit has its own.")
    posterior, targets, boundary = _load(options)

    def draw(table: pd.DataFrame, lenient: bool) -> pd.DataFrame:
        _limits.enforce("grid_cells", float(len(table)) * options.size, "The draws")
        usable = (
            table[_predictor(posterior, options)(table, True)["mean"].notna()] if lenient else table
        )
        draws = posterior.sample(
            usable, options.size, rng=options.seed, kind=options.kind, response=options.response
        )
        return pd.DataFrame(draws.T, usable.index, names).reindex(table.index)

    return _deliver(posterior, options, targets, boundary, draw, joint=True)


def _simulate_on_mesh(options: Namespace, names: list[str]) -> None:
    if (
        options.range is None
        or not (options.output or options.plot)
        or options.at
        or options.grid is not None
    ):
        raise InputError(
            "On a mesh, draws are at its nodes: give --range and -o or --plot, and neither --at "
            "nor --grid."
        )
    _outputs.check(options, None)
    source = Mesh.read(options.source)
    _limits.enforce("grid_cells", float(source.n_nodes) * options.size, "The draws")
    draws = Matern(source, range=options.range, sigma=options.sigma, nu=options.nu).sample(
        options.size, rng=options.seed
    )
    if options.output and options.output.suffix.lower() in TABLE_SUFFIXES:
        nodes = pd.DataFrame(
            source.points,
            columns=["lon", "lat"] if source.radius else list("xyz"[: source.points.shape[1]]),
        )
        _outputs.emit_table(nodes.join(pd.DataFrame(draws.T, columns=names)), options.output)
    elif options.output:
        source.write(options.output, point_data=dict(zip(names, draws, strict=True)))
    if options.plot:
        _outputs.emit_figure(plot.field(source, draws[0]), options.plot)


def mesh(options: Namespace) -> None:
    _outputs.check(options, None)
    points = None
    lonlat = bool(options.lonlat)
    crs = _crs.LONLAT if options.lonlat else options.crs
    if options.stations:
        points, lonlat, crs = Source(options.stations, options, first=True).stations()
    names = ["lon", "lat"] if lonlat else ["x", "y"]
    boundary = options.boundary and read_boundary(options.boundary, options, names, lonlat, crs)
    sizes = {"max_edge": options.max_edge, "margin": options.margin, "cutoff": options.cutoff}
    if lonlat:
        covered = np.concatenate(
            [np.zeros((0, 2)), *([] if points is None else [points]), *_outline(boundary)]
        )
        if options.margin is None and len(covered):
            sizes["margin"] = regional_margin(covered)
        built = sphere_mesh(covered, **sizes)
    elif points is None and not boundary:
        raise InputError("Give a file of stations, a --boundary, or --lonlat for the whole globe.")
    else:
        built = plane_mesh(points, boundary=boundary, **sizes)
    if options.output:
        built.write(options.output)
    print(built)
    if options.plot:
        _outputs.emit_figure(plot.mesh(built, points), options.plot)


def cross_validate(options: Namespace) -> None:
    _outputs.check(options, TABLE_SUFFIXES)
    stations = _Stations(options)
    posterior = stations.fit([])
    if options.scheme == "loo":
        scores = posterior.loo(full=True)
    else:
        scores = posterior.cross_validate(options.scheme, folds=options.folds, rng=options.seed)
    print(inference.average_scores(scores).to_string(float_format="{:.4g}".format))
    if options.output:
        table = _outputs.beside(stations.source.table, scores)
        _outputs.emit_table(
            table, options.output, stations.data[list(stations.coords)], stations.crs
        )
    if options.plot:
        _outputs.emit_figure(plot.checks(scores), options.plot)
