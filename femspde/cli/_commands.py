"""What each command does."""

from __future__ import annotations

import re
import zipfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from femspde import _checks, _limits, inference, plot
from femspde._errors import InputError
from femspde._types import Array, Column, Shape
from femspde.cli import _needs, _outputs
from femspde.cli._inputs import Source, identifier, known_crs, note, read_boundary
from femspde.cli._stations import Stations
from femspde.fields import Matern
from femspde.inference import (
    Mapper,
    ObservationModel,
    Posterior,
    Raster,
    by_horizon,
    data_bounds,
    latent_posterior_of,
    regional_margin,
)
from femspde.io._grids import GRID_SUFFIXES, with_samplers
from femspde.io._reading import loose
from femspde.io._writing import TABLE_SUFFIXES
from femspde.mesh import Mesh, _crs, _regions, plane_mesh, sphere_mesh
from femspde.plot._maps import point_maps, raster_maps

_COVER_POINTS = 9  # along each side of a grid, that a mesh is made to cover
_MOST_DRAWS = 10**6
_ONE_CHUNK = 2**62  # cells; a joint draw cannot be made in parts

_Targets = tuple[Source, pd.DataFrame]  # a file, and its rows as the model takes them


def _outline(boundary: Shape | None, lonlat: bool) -> list[Array]:
    """Points that stand for the boundary, for a mesh to cover."""
    import shapely

    if boundary is None:
        return []
    # A planar mesh may have no margin, and must then reach the outermost corners.
    corners = [] if lonlat else [shapely.get_coordinates(boundary.convex_hull)]
    return [_regions.spread_over(boundary), *corners]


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


def _grid_size(options: Namespace) -> tuple[float | None, tuple[int, int] | None]:
    """The spacing, or the columns and rows, that --grid gives."""
    if not options.grid:
        return None, None
    if counts := re.fullmatch(r"(\d+)\s*[x×,]\s*([1-9]\d*)", options.grid):
        return None, (int(counts[1]), int(counts[2]))
    try:
        return _checks.positive("--grid", float(options.grid)), None
    except ValueError as error:
        raise InputError(
            "--grid must be a positive spacing such as 0.5, or a size such as 400x200, not "
            f"{options.grid!r}."
        ) from error


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _covariate(text: str) -> Path | float | str:
    return Path(text) if text.lower().endswith((".tif", ".tiff")) else _number_or_text(text)


def _mapper(posterior: Posterior, options: Namespace, boundary: Shape | None) -> Mapper:
    pairs = [pair.partition("=") for pair in options.raster]
    sources = {identifier(name): _covariate(text) for name, _, text in pairs}
    covariates = with_samplers(posterior, sources, options.response)
    times = options.times and [_number_or_text(time) for time in options.times]
    spacing, shape = _grid_size(options)
    return Mapper(
        posterior,
        mask=boundary,
        covariates=covariates,
        times=times,
        response=options.response,
        spacing=spacing,
        shape=shape,
    )


def _target_table(
    source: Source, points: pd.DataFrame, like: pd.DataFrame, labels: Sequence[Column]
) -> pd.DataFrame:
    """The targets, with each other column that the stations' table `like` has, and with those of
    `labels` that their file has."""
    present = set(map(loose, source.table.columns))
    others = [name for name in like.columns if name not in (*points.columns, *labels)]
    numeric = {name: like[name].dtype.kind in "biuf" for name in others}
    points = points.assign(**{str(n): source.labels(str(n)) for n in labels if loose(n) in present})
    return points.assign(
        **{name: source.column(name, numeric=own) for name, own in numeric.items()}
    )


def _coords(response: ObservationModel) -> list[str]:
    return list(map(str, response.support.coords))


def _read_targets(options: Namespace, response: ObservationModel, lonlat: bool) -> _Targets:
    time = response.support.time
    source = Source(options.at, options, first=True, dates=[None if time is None else str(time)])
    observed = options.kind == "observation"
    needed = response.gaps("data", response.data, response.support, observed=observed)
    points = source.targets(_coords(response), lonlat, response.provenance.crs)
    return source, _target_table(source, points, response.data[list(needed)], response.optional)


def _deliver(
    posterior: Posterior,
    options: Namespace,
    targets: _Targets | None,
    boundary: Shape | None,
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
        joined = _outputs.beside(source.carried, results)
        _outputs.emit_table(joined, options.output, table[coords], response.provenance.crs)
        if not options.plot:
            return None
        if (response.formula.covariates and not options.raster) or joint:
            figure = point_maps(table[coords].to_numpy(), results.iloc[:, :2], lonlat)
            return _outputs.emit_figure(figure, options.plot)
    mapper = _mapper(posterior, options, boundary)
    raster = mapper.fill(lambda cells: compute(cells, True), *([_ONE_CHUNK] if joint else []))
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


def _plan_grid(options: Namespace, stations: Stations, boundary: Shape | None) -> list[Array]:
    """Refuse a grid that cannot be made before the fit, and give points for the mesh to cover."""
    given = {identifier(pair.partition("=")[0]) for pair in options.raster}
    available = {*given, *stations.coords, stations.time}
    if lacking := [name for name in stations.covariates if name not in available]:
        raise InputError(
            f"A grid needs {lacking[0]} in every cell: give --raster {lacking[0]}=FILE.tif, "
            "or one value."
        )
    known = stations.data[list(stations.coords)].dropna().to_numpy()
    if len(known) < 2:
        return []
    bounds = boundary.bounds if boundary else data_bounds(known, stations.lonlat)
    spacing, shape = _grid_size(options)
    Raster.over(bounds, spacing, shape, None, stations.lonlat)  # refuses a vast grid
    if boundary:
        return []
    x, y = np.linspace(bounds[:2], bounds[2:], _COVER_POINTS).T
    return [np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)]


def krige(options: Namespace) -> None:
    _check_destination(options)
    stations = Stations(options)
    _needs.check_crs(options, stations.crs)
    targets = None
    boundary = stations.boundary()
    covered = _outline(boundary, stations.lonlat)
    if options.at:
        source = Source(options.at, options, first=False, dates=[options.time])
        points = source.targets(stations.coords, stations.lonlat, stations.crs)
        like = stations.like
        targets = (
            source,
            _target_table(source, points, like, [stations.station] if stations.station else []),
        )
        covered.append(points.dropna().to_numpy())
    else:
        covered += _plan_grid(options, stations, boundary)
    posterior = stations.fit(covered)
    note(", ".join(f"{name} = {value:.4g}" for name, value in posterior.params.items()))
    _deliver(posterior, options, targets, boundary, _predictor(posterior, options))


def fit(options: Namespace) -> None:
    _outputs.check(options, None)
    stations = Stations(options)
    posterior = stations.fit(
        _outline(stations.boundary(), stations.lonlat), for_loo=bool(options.plot)
    )
    if options.output:
        posterior.save(options.output)
    print(posterior.summary())
    if options.plot:
        _outputs.emit_figure(plot.checks(posterior), options.plot)


def _load(options: Namespace) -> tuple[Posterior, _Targets | None, Shape | None]:
    """A saved fit, the targets and the boundary."""
    _check_destination(options)
    posterior = inference.load(options.source)
    response, lonlat = _describe(posterior, options)
    if response.provenance.crs is None and options.crs:
        response.provenance.crs = known_crs(options.crs).to_wkt()
    _needs.check_crs(options, response.provenance.crs)
    boundary = None
    if options.boundary:
        boundary = read_boundary(
            options.boundary, options, _coords(response), lonlat, response.provenance.crs
        )
    targets = _read_targets(options, response, lonlat) if options.at else None
    return posterior, targets, boundary


def predict(options: Namespace) -> None:
    posterior, targets, boundary = _load(options)
    _deliver(posterior, options, targets, boundary, _predictor(posterior, options))


def simulate(options: Namespace) -> None:
    size = _checks.count("--size", options.size)
    names = [f"sample_{k + 1}" for k in range(min(size, _MOST_DRAWS))]
    if options.source.suffix != ".femspde" and not zipfile.is_zipfile(options.source):
        return _simulate_on_mesh(options, names)
    if options.range is not None or options.nu is not None:
        raise InputError("--range and --nu are for a mesh; a saved fit has its own.")
    posterior, targets, boundary = _load(options)

    def draw(table: pd.DataFrame, lenient: bool) -> pd.DataFrame:
        _limits.enforce("grid_cells", float(len(table)) * options.size, "The draws")
        usable = table
        if lenient:
            means = _predictor(posterior, options)(table, True)["mean"]
            usable = table[means.notna()]
        draws = posterior.sample(
            usable, options.size, rng=options.seed, kind=options.kind, response=options.response
        )
        return pd.DataFrame(draws.T, usable.index, names).reindex(table.index)

    return _deliver(posterior, options, targets, boundary, draw, joint=True)


def _simulate_on_mesh(options: Namespace, names: list[str]) -> None:
    has_destination = options.output or options.plot
    has_targets = options.at or options.grid is not None
    if options.range is None or not has_destination or has_targets:
        raise InputError(
            "On a mesh, draws are at its nodes: give --range and -o or --plot, and neither --at "
            "nor --grid."
        )
    as_table = options.output and options.output.suffix.lower() in TABLE_SUFFIXES
    _outputs.check(options, TABLE_SUFFIXES if as_table else None)
    source = Mesh.read(options.source)
    _limits.enforce("grid_cells", float(source.n_nodes) * options.size, "The draws")
    field = Matern(source, range=options.range, sigma=options.sigma, nu=options.nu)
    draws = field.sample(options.size, rng=options.seed)
    if as_table:
        axes = ["lon", "lat"] if source.radius else list("xyz"[: source.points.shape[1]])
        nodes = pd.DataFrame(source.points, columns=axes)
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
        stations = np.zeros((0, 2)) if points is None else points
        covered = np.concatenate([stations, *_outline(boundary, lonlat)])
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


def _held_out_scores(posterior: Posterior, options: Namespace) -> pd.DataFrame:
    if options.scheme in ("loo", "stations"):
        return posterior.loo(by="station" if options.scheme == "stations" else None, full=True)
    ahead = {} if options.horizon is None else {"horizon": options.horizon}
    if options.scheme == "forecast":
        return posterior.forecast_scores(origins=options.folds, full=True, **ahead)
    return posterior.cross_validate(options.scheme, folds=options.folds, rng=options.seed, **ahead)


def cross_validate(options: Namespace) -> None:
    _outputs.check(options, TABLE_SUFFIXES)
    if options.horizon is not None and options.scheme not in ("future", "forecast"):
        raise InputError("--horizon is for --scheme future or forecast.")
    stations = Stations(options)
    posterior = stations.fit([], for_loo=options.scheme in ("loo", "stations"))
    scores = _held_out_scores(posterior, options)
    averages = by_horizon(scores) if "horizon" in scores else inference.average_scores(scores)
    print(averages.to_string(float_format="{:.4g}".format))
    if options.output:
        table = _outputs.beside(stations.source.carried, scores)
        points = stations.data[list(stations.coords)]
        _outputs.emit_table(table, options.output, points, stations.crs)
    if options.plot:
        _outputs.emit_figure(plot.checks(scores), options.plot)
