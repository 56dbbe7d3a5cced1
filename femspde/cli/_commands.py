"""What each command does."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from collections.abc import Callable, Sequence

import pandas as pd

from femspde import _checks, _limits, inference, plot
from femspde._errors import InputError, recorded
from femspde._report import Extras, on_grid, write_report
from femspde._types import Array, Column
from femspde.cli import _grids, _meshes, _needs, _outputs, _vertical
from femspde.cli._grids import Layout
from femspde.cli._inputs import Source, known_crs, note
from femspde.cli._stations import Stations
from femspde.inference import (
    Mapper,
    ObservationModel,
    Posterior,
    by_horizon,
    in_degrees,
    latent_posterior_of,
    quantity_of,
    stations_of,
    vertical_of,
)
from femspde.io._grids import GRID_SUFFIXES, grid_options
from femspde.io._reading import loose
from femspde.io._writing import TABLE_SUFFIXES
from femspde.plot._predictions import Picture, figure_of, on_lattice

_MOST_DRAWS = 10**6
_ONE_CHUNK = 2**62  # cells; a joint draw cannot be made in parts

_Targets = tuple[Source, pd.DataFrame]  # a file, and its rows as the model takes them


def _check_destination(options: Namespace) -> None:
    flags = _grids.given_flags(options)
    pictured = options.plot or options.report
    if options.at is None and options.grid is None and not pictured and not flags:
        raise InputError(
            "Say where to predict, with --at FILE or --grid; or draw a map with --plot FILE."
        )
    flags += [f"--{name}" for name in ("boundary", "raster", "times") if getattr(options, name)]
    if options.at and flags and not pictured:
        raise InputError(
            f"{flags[0]} and its like are for a grid or its --plot, not for --at alone."
        )
    _outputs.check(options, TABLE_SUFFIXES if options.at else (*TABLE_SUFFIXES, *GRID_SUFFIXES))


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
    vertical = vertical_of(response) is not None
    points = _vertical.targets(source, _coords(response), vertical, lonlat, response.provenance.crs)
    return source, _target_table(source, points, response.data[list(needed)], response.optional)


def _maps_targets(options: Namespace, targets: pd.DataFrame, response: ObservationModel) -> bool:
    """Whether pictures show the targets, and not a grid about them."""
    if len(response.support.coords) == 3:
        return False
    if response.formula.covariates and not options.raster:
        return True
    has_own_grid = _grids.given_flags(options) or options.boundary or options.times
    return not has_own_grid and on_lattice(
        targets[list(response.support.coords)].dropna().to_numpy(float)
    )


def _deliver(
    posterior: Posterior,
    options: Namespace,
    targets: _Targets | None,
    layout: Layout,
    compute: Callable[[pd.DataFrame, bool], pd.DataFrame],
    *,
    joint: bool = False,
) -> Picture | None:
    """Compute at the targets or on the grid, and write and draw the result. It is returned if it
    is what a map should show."""
    response, _ = _describe(posterior, options)
    quantity = quantity_of(response, options.kind, options.unit, options.response)
    coords = list(response.support.coords)
    picture = None
    if targets is not None:
        source, table = targets
        try:
            results = compute(table, options.allow_outside)
        except InputError as error:
            raise source.fault(error) from error
        joined = _outputs.beside(source.carried, results)
        _outputs.emit_table(joined, options.output, table[coords], response.provenance.crs)
        if (options.plot or options.report) and (joint or _maps_targets(options, table, response)):
            picture = Picture.at(table, results, response, quantity)
    writes = targets is None and (options.output or not (options.plot or options.report))
    if picture is None and (writes or options.plot):
        grid = grid_options(posterior, options.response, **layout.grid)
        mapper = Mapper(
            posterior,
            response=options.response,
            clipping=layout.clipping,
            pictured=not writes,
            **grid,
        )
        mapper.raster.quantity = quantity
        raster = mapper.fill(lambda cells: compute(cells, True), *([_ONE_CHUNK] if joint else []))
        if writes:
            _outputs.emit_raster(raster, options.output)
        picture = Picture.of(raster, response)
    if options.plot and picture is not None:
        figure = figure_of(picture, list(picture.raster.layers)[:2], log=options.log)
        _outputs.emit_figure(figure, options.plot)
    return picture


def _report(
    posterior: Posterior,
    options: Namespace,
    warned: list[str],
    picture: Picture | None,
    layout: Layout,
    names: pd.Series | None = None,
) -> None:
    if not options.report:
        return
    response = options.response

    def draw() -> tuple[Picture, list[Column]]:
        if picture is not None:
            return picture, []
        return on_grid(posterior, response, options.unit, clipping=layout.clipping, **layout.grid)

    extras = Extras(
        options.command_line,
        response,
        options.title,
        options.unit,
        options.log,
        list(warned),
        names,
    )
    write_report(posterior, options.report, draw, extras)


def _describe(posterior: Posterior, options: Namespace) -> tuple[ObservationModel, bool]:
    response = latent_posterior_of(posterior).response(options.response)
    return response, in_degrees(response)


def _predictor(
    posterior: Posterior, options: Namespace
) -> Callable[[pd.DataFrame, bool], pd.DataFrame]:
    return lambda table, lenient: posterior.predict(
        table, kind=options.kind, outside="nan" if lenient else "error", response=options.response
    )


def _names(stations: Stations) -> pd.Series | None:
    """The column by which a reader would know a station."""
    table = stations.source.carried
    found = [c for word in ("name", "station", "site") for c in table if word in str(c).lower()]
    return table[found[0]] if found else None


def _layout(options: Namespace, stations: Stations) -> Layout:
    points = stations.data[list(stations.coords)].dropna().drop_duplicates().to_numpy(float)
    names, vertical = list(stations.coords), stations.vertical is not None
    return Layout(options, points, names, stations.lonlat, stations.crs, vertical=vertical)


def _fitted(stations: Stations, covered: list[Array], *, for_loo: bool = False) -> Posterior:
    """The fit, which keeps what the file said of its values."""
    with recorded() as warned:
        posterior = stations.fit(covered, for_loo=for_loo)
    latent = latent_posterior_of(posterior)
    latent.warnings = tuple(warned)
    provenance = latent.response(None).provenance
    provenance.label = stations.label
    provenance.unit = getattr(stations.options, "unit", None) or stations.unit
    provenance.notes = tuple(stations.left_out)
    return posterior


def krige(options: Namespace) -> None:
    _check_destination(options)
    with recorded() as warned:
        stations = Stations(options)
        _needs.check_crs(options, stations.crs)
        targets = None
        layout = _layout(options, stations)
        covered = _meshes.outline(layout.boundary, stations.lonlat)
        if options.at:
            source = Source(options.at, options, first=False, dates=[options.time])
            points = _vertical.targets(
                source, stations.coords, bool(stations.vertical), stations.lonlat, stations.crs
            )
            labels = [stations.station] if stations.station else []
            targets = (source, _target_table(source, points, stations.like, labels))
            covered.append(points.dropna().to_numpy())
        if not options.at or _grids.given_flags(options):
            complete = not options.at and bool(options.output or options.plot or not options.report)
            covered += layout.plan(stations, complete=complete)
        posterior = _fitted(stations, covered)
        note(", ".join(f"{name} = {value:.4g}" for name, value in posterior.params.items()))
        picture = _deliver(posterior, options, targets, layout, _predictor(posterior, options))
    _report(posterior, options, warned, picture, layout, _names(stations))


def fit(options: Namespace) -> None:
    _outputs.check(options, None)
    with recorded() as warned:
        stations = Stations(options)
        boundary = stations.boundary()
        posterior = _fitted(
            stations, _meshes.outline(boundary, stations.lonlat), for_loo=bool(options.plot)
        )
    response = latent_posterior_of(posterior).response(None)
    response.provenance.warnings = tuple(warned)
    if options.output:
        posterior.save(options.output)
    print(posterior.summary())
    if options.plot:
        _outputs.emit_figure(plot.checks(posterior), options.plot)
    if options.report:
        extras = Extras(options.command_line, None, options.title, options.unit, options.log)
        write_report(
            posterior,
            options.report,
            lambda: on_grid(posterior, None, options.unit, mask=boundary),
            extras,
        )


def _load(options: Namespace) -> tuple[Posterior, _Targets | None, Layout]:
    """A saved fit, the targets and the grid."""
    _check_destination(options)
    posterior = inference.load(options.source)
    response, lonlat = _describe(posterior, options)
    if response.provenance.crs is None and options.crs:
        response.provenance.crs = known_crs(options.crs).to_wkt()
    crs = response.provenance.crs
    _needs.check_crs(options, crs)
    vertical = vertical_of(response) is not None
    if options.vertical and not vertical:
        raise InputError("This fit has no vertical coordinate. Leave it out, or fit again with it.")
    layout = Layout(
        options, stations_of(response), _coords(response), lonlat, crs, vertical=vertical
    )
    targets = _read_targets(options, response, lonlat) if options.at else None
    return posterior, targets, layout


def predict(options: Namespace) -> None:
    with recorded() as warned:
        posterior, targets, layout = _load(options)
        picture = _deliver(posterior, options, targets, layout, _predictor(posterior, options))
    _report(posterior, options, warned, picture, layout)


def simulate(options: Namespace) -> None:
    size = _checks.count("--size", options.size)
    names = [f"sample_{k + 1}" for k in range(min(size, _MOST_DRAWS))]
    if options.source.suffix != ".femspde" and not zipfile.is_zipfile(options.source):
        return _meshes.simulate(options, names)
    if any(given is not None for given in (options.range, options.vertical_range, options.nu)):
        raise InputError("--range and --nu are for a mesh; a saved fit has its own.")
    posterior, targets, layout = _load(options)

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

    _deliver(posterior, options, targets, layout, draw, joint=True)
    return None


def _held_out_scores(posterior: Posterior, options: Namespace) -> pd.DataFrame:
    if options.scheme in ("loo", "stations"):
        return posterior.loo(by="station" if options.scheme == "stations" else None, full=True)
    ahead = {} if options.horizon is None else {"horizon": options.horizon}
    if options.scheme == "forecast":
        return posterior.forecast_scores(origins=options.folds, full=True, **ahead)
    if options.vertical:  # a fit on the mesh would give other ranges than those that are scored
        note("each fold is predicted at the parameters of the whole fit.")
    return posterior.cross_validate(
        options.scheme, folds=options.folds, refit=not options.vertical, rng=options.seed, **ahead
    )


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
