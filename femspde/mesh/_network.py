"""Meshes of networks of lines, such as rivers and roads."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, FilePath, Points, Shape
from femspde.mesh import _crs, _graph, _junctions, _lines, _sizing
from femspde.mesh._mesh import Mesh, mesh_of
from femspde.mesh._paths import AT_A_BEND, Network

# By default:
_EDGES_ACROSS = (250, 1000)  # the network's size: least, and most where stations are dense
_MOST_EDGES = 20_000  # in its whole length
_MAX_DISTANCE = 0.01  # of its size
_MAX_DISTANCE_OF_REACH = 0.5  # and at most this share of the mean length between junctions
_MAX_DISTANCE_METRES = (25, 250)  # least and most, where the unit is known


def network_mesh(
    lines: Shape | Points | Iterable[Shape | Points | None] | FilePath,
    points: Points | None = None,
    *,
    max_edge: float | None = None,
    tolerance: float | None = None,
    max_distance: float | None = None,
    lonlat: bool | None = None,
) -> Mesh:
    """Segments along a network of lines, on which a field's distances are along the lines.

    Lines are joined where they share a vertex, and where one ends on or near another. Lines that
    only cross are not, as at a bridge. A segment keeps the bends and the length of its line.

    Args:
        lines: Shapely lines, arrays of their vertices, a collection of either, a GeoDataFrame, or
            the path of a vector file. Heights are ignored, and what is drawn twice counts once.
        points: Stations, (n, 2). They are checked, and shorten the default `max_edge` if dense.
        max_edge: No segment is longer. By default 1/250 of the network's diagonal.
        tolerance: A line's end is joined to any line within this distance, and lines that run so
            near each other are merged. By default at most 1/10,000 of the diagonal, and then
            lines side by side stay apart unless they touch.
        max_distance: Points are moved to the nearest line, and refused if that is farther away.
            By default at most 1/100 of the diagonal, and 25 to 250 m if the unit is known.
        lonlat: Whether coordinates are (lon, lat) in degrees; by default as the CRS of `lines`
            says. All lengths are then in km.

    Returns:
        A mesh of dimension 1.

    Examples:
        >>> import femspde as fs
        >>> river, tributary = [[0, 0], [10, 0]], [[4, 3], [4, 0]]
        >>> mesh = fs.network_mesh([river, tributary], max_edge=0.7)
        >>> mesh
        <Mesh: 21 nodes, 20 segments on a network of length 13 in 1 part; edges 0.6 to 0.667>
        >>> mesh.distances([[4, 3]], [[0, 0], [10, 0.05]]).round(6).tolist()
        [[7.0, 9.0]]
    """
    if max_edge is not None:
        max_edge = _checks.positive("max_edge", max_edge)
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance, or_zero=True)
    if max_distance is not None and not (np.isscalar(max_distance) and max_distance == np.inf):
        max_distance = _checks.positive("max_distance", max_distance, or_zero=True)
    if lonlat is not None:
        lonlat = bool(_checks.one_of("lonlat", lonlat, (True, False)))
    source = _lines.loaded(lines)
    drawn = _lines.as_lines(source, lonlat)
    if not drawn.lonlat:
        _require_same_crs(source, points)
    graph, tolerance = _junctions.joined(drawn, tolerance)
    if max_distance is None:
        max_distance = max(_default_max_distance(graph, drawn.metre), tolerance)
    radius = _lonlat.EARTH_RADIUS if drawn.lonlat else None
    reaches = Network(*_reaches(graph), radius, max_distance)

    stations = reaches.vertices[:0]
    if points is not None:
        mesh_of(reaches).projector(points)  # refuses those that are too far
        stations = np.unique(reaches.snapped(points), axis=0)
    max_edge = max_edge or _default_max_edge(graph, stations)
    counts = np.ceil(reaches.lengths / max_edge * (1 + 4 * AT_A_BEND))
    advice = f"Is max_edge = {max_edge:g} meant for lines {graph.length:g} long?"
    _sizing.check_node_count(counts.sum(), advice)
    return mesh_of(reaches.divided(np.maximum(counts.astype(int), _fewest_cells(reaches.cells))))


def _require_same_crs(lines: object, points: object) -> None:
    if not _crs.is_geo(points) or points.crs is None:
        return
    if not _crs.is_geo(lines) or lines.crs is None:
        if points.crs.is_geographic:
            raise InputError(
                "points is in longitude and latitude, but lines has no CRS. If the lines are in "
                "degrees too, give lonlat=True; otherwise project the points as the lines are."
            )
    elif not lines.crs.to_2d().equals(points.crs.to_2d(), ignore_axis_order=True):
        raise InputError(
            f"points has the CRS {points.crs.name} and lines {lines.crs.name}. A planar mesh has "
            "none of its own, so give the stations, here and in a Model, as .to_crs(lines.crs)."
        )


def _default_max_distance(graph: _graph.Graph, metre: float | None) -> float:
    distance = min(_MAX_DISTANCE * graph.size, _MAX_DISTANCE_OF_REACH * graph.mean_reach)
    if metre is None:
        return distance
    return float(np.clip(distance / metre, *_MAX_DISTANCE_METRES) * metre)


def _default_max_edge(graph: _graph.Graph, stations: Array) -> float:
    longest, shortest = graph.size / np.array(_EDGES_ACROSS)
    suited = np.median(_sizing.spacing(stations)) if len(stations) else np.inf
    return float(max(np.clip(suited, shortest, longest), graph.length / _MOST_EDGES))


def _reaches(graph: _graph.Graph) -> tuple[Array, Array, int]:
    """The corners, pieces and number of nodes of a network with one cell for each stretch between
    junctions or dead ends."""
    pieces, is_node = _graph.walked(graph, graph.degrees != 2)
    order = np.argsort(~is_node, kind="stable")
    return graph.points[order], np.argsort(order)[pieces], int(is_node.sum())


def _fewest_cells(reaches: Array) -> Array:
    """So many that no cell has one node twice, and no two have the same nodes."""
    pairs = np.sort(reaches, axis=1)
    _, which, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    return np.where(pairs[:, 0] == pairs[:, 1], 3, np.minimum(counts[which.ravel()], 2))
