"""The commands that make a mesh, or draw on one, with no fit."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

from femspde import _limits, plot
from femspde._errors import InputError
from femspde._types import Array, Shape
from femspde.cli import _outputs, _vertical
from femspde.cli._inputs import Source, read_boundary
from femspde.fields import Field, LayeredMatern, Matern
from femspde.inference import regional_margin
from femspde.io._writing import TABLE_SUFFIXES
from femspde.mesh import Mesh, _crs, _regions, plane_mesh, sphere_mesh, volume_mesh

_NO_PICTURE = "--plot cannot draw a volume. Write it as .vtu, for ParaView."


def outline(boundary: Shape | None, lonlat: bool) -> list[Array]:
    """Points that stand for the boundary, for a mesh to cover."""
    import shapely

    if boundary is None:
        return []
    # A planar mesh may have no margin, and must then reach the outermost corners.
    corners = [] if lonlat else [shapely.get_coordinates(boundary.convex_hull)]
    return [_regions.spread_over(boundary), *corners]


def simulate(options: Namespace, names: list[str]) -> None:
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
    if options.plot and source.dim == 3:
        raise InputError(_NO_PICTURE)
    given = {"range": options.range, "sigma": options.sigma, "nu": options.nu}
    field: Field = (
        Matern(source, **given)
        if options.vertical_range is None
        else LayeredMatern(source, vertical_range=options.vertical_range, **given)
    )
    draws = field.sample(options.size, rng=options.seed)
    if as_table:
        axes = ["lon", "lat"] if source.radius else list("xyz"[: source.points.shape[1]])
        nodes = pd.DataFrame(source.points, columns=axes)
        _outputs.emit_table(nodes.join(pd.DataFrame(draws.T, columns=names)), options.output)
    elif options.output:
        source.write(options.output, point_data=dict(zip(names, draws, strict=True)))
    if options.plot:
        _outputs.emit_figure(plot.field(source, draws[0]), options.plot)


def _volume(options: Namespace) -> Mesh:
    if options.plot:
        raise InputError(_NO_PICTURE)
    if options.boundary or not options.stations:
        raise InputError("A volume is a box round the stations: give those, and no --boundary.")
    points, lonlat, _ = _vertical.stations(Source(options.stations, options, first=True))
    if points.shape[1] == 2:
        raise InputError("A volume needs three coordinates. krige and fit mesh a section too.")
    sizes = {name: getattr(options, name) for name in ("max_edge", "margin", "cutoff", "aspect")}
    return volume_mesh(points.set_axis(range(3), axis=1), lonlat=lonlat, **sizes)


def _surface(options: Namespace) -> tuple[Mesh, pd.DataFrame | None]:
    """And its stations."""
    if options.aspect is not None:
        raise InputError("--aspect is for a volume, and needs --vertical.")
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
        covered = np.concatenate([stations, *outline(boundary, lonlat)])
        if options.margin is None and len(covered):
            sizes["margin"] = regional_margin(covered)
        return sphere_mesh(covered, **sizes), points
    if points is None and not boundary:
        raise InputError("Give a file of stations, a --boundary, or --lonlat for the whole globe.")
    return plane_mesh(points, boundary=boundary, **sizes), points


def mesh(options: Namespace) -> None:
    _outputs.check(options, None)
    built, points = (_volume(options), None) if options.vertical else _surface(options)
    if options.output:
        built.write(options.output)
    print(built)
    if options.plot:
        _outputs.emit_figure(plot.mesh(built, points), options.plot)
