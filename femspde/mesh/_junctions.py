"""From lines as they were drawn to a graph: shared vertices, overlaps and gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde import _lonlat
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array
from femspde.mesh import _doubles, _geography, _graph
from femspde.mesh._graph import Graph
from femspde.mesh._lines import Lines
from femspde.mesh._paths import DEPTH, LONGEST_ARC, rounding

# As shares of the network's size:
_SAME_PLACE = 1e-7  # vertices this close are one, if their lines are drawn more coarsely
_TOLERANCE = 1e-4  # by default
_TOLERANCE_OF_REACH = 2e-3  # and at most this share of the mean length between junctions
_NEAR_MISS = 10  # default tolerances, within which a gap that stays open gets a warning
_ALONG = 1 - 1e-6  # the least cosine between two segments that overlap
_PARALLEL = 1 - 1e-5  # and between a line's end and another that it runs beside
_BESIDE = 2  # times the widest gap, for which it must do so
_TOUCHING = 0.1  # default tolerances, within which even lines side by side are one
_DOUBLED = 0.01  # share of the length that may look drawn twice without a warning
_DISTORTED = 0.05  # share of the length that closing the gaps may change without a warning


def joined(lines: Lines, tolerance: float | None) -> tuple[Graph, float]:
    """The lines, joined at shared vertices, along overlaps, and where one ends at another; and the
    tolerance that was used."""
    graph = _as_drawn(lines)
    near = min(_SAME_PLACE * graph.size, np.inf if tolerance is None else tolerance)
    near = max(near, rounding(graph.points))
    graph = _require_length(_graph.merged(graph, _twins(graph, near)))
    if lines.lonlat:
        graph, near = _on_the_globe(graph), max(near, DEPTH)
    graph = _with_overlaps_merged(graph, near)

    default = min(_TOLERANCE * graph.size, _TOLERANCE_OF_REACH * graph.mean_reach)
    widest = max(default if tolerance is None else tolerance, near)
    gaps = _gaps(graph, np.flatnonzero(graph.ends), widest)
    touching = max(near, _TOUCHING * widest) if tolerance is None else widest
    closed = ~gaps.beside | (gaps.widths <= touching)
    mended = _require_length(_graph.linked(graph, *(column[closed] for column in gaps[:3])))
    # Narrow gaps may change the length too, by making two copies of a line one.
    change = min(abs(mended.length - graph.length), gaps.widths[closed].sum())
    if change > _DISTORTED * graph.length:
        warn(
            f"Closing gaps of up to {widest:.3g} changed the lines' length from "
            f"{graph.length:.4g} to {mended.length:.4g}. Is tolerance in the right unit?",
            MeshWarning,
        )
    mended = _doubles.removed(mended, widest, touching)
    if tolerance is None:
        _warn_of_near_misses(mended, widest, lines.lonlat)
        # Two copies that share vertices make many short reaches, and so a small default.
        of_lines = _TOLERANCE_OF_REACH * graph.length / (lines.owners[-1] + 1)
        suspect = max(widest, min(_TOLERANCE * graph.size, of_lines))
        _warn_of_doubles(mended, _NEAR_MISS * suspect, widest, lines.lonlat)
    return mended, widest


def _as_drawn(lines: Lines) -> Graph:
    points = lines.coordinates
    if lines.lonlat:
        points = _lonlat.EARTH_RADIUS * _lonlat.to_directions(points)
    points, number = np.unique(points, axis=0, return_inverse=True)
    number = number.ravel()
    goes_on = np.diff(lines.owners) == 0
    ends = np.zeros(len(points), bool)
    ends[number[~(np.append(goes_on, False) & np.append(False, goes_on))]] = True
    return Graph(points, np.column_stack([number[:-1], number[1:]])[goes_on], ends)


def _require_length(graph: Graph) -> Graph:
    if not len(graph.segments):
        raise InputError("lines has no length, or none beyond the tolerance.")
    return graph


def _twins(graph: Graph, near: float) -> Array:
    """Pairs of points at one place. Those of a finely drawn line would merge without end."""
    from scipy.spatial import KDTree

    steps = np.zeros(len(graph.points))
    np.maximum.at(steps, graph.segments, np.linalg.norm(graph.spans, axis=1, keepdims=True))
    pairs = KDTree(graph.points, balanced_tree=False).query_pairs(near, output_type="ndarray")
    apart = np.linalg.norm(graph.points[pairs[:, 0]] - graph.points[pairs[:, 1]], axis=1)
    return pairs[apart <= np.maximum(steps[pairs].min(axis=1) / 4, rounding(graph.points))]


def _on_the_globe(graph: Graph) -> Graph:
    """Long segments in short chords. They are straight in degrees, and go the short way round."""
    first, last = _lonlat.to_lonlat(graph.points)[graph.segments].swapaxes(0, 1)
    for own, other in ((first, last), (last, first)):  # a pole has no longitude of its own
        polar = np.abs(own[:, 1]) > 90 - 1e-9
        own[polar, 0] = other[polar, 0]
    steps = last - first
    steps[:, 0] = _geography.wrapped(steps[:, 0])
    extra = (np.linalg.norm(steps, axis=1) // LONGEST_ARC).astype(int)
    owners = np.repeat(np.arange(len(steps)), extra)
    shares = (np.arange(len(owners)) - (np.cumsum(extra) - extra)[owners] + 1) / (extra[owners] + 1)
    between = _lonlat.to_directions(first[owners] + shares[:, None] * steps[owners])
    return _graph.split(graph, owners, shares, _lonlat.EARTH_RADIUS * between)


def _with_overlaps_merged(graph: Graph, near: float) -> Graph:
    """Lines that run along each other get each other's vertices, and so the same segments."""
    found = _graph.within(graph, np.arange(len(graph.points)), near)
    points, segments, shares = (column[(found[2] > 0) & (found[2] < 1)] for column in found[:3])
    count = len(graph.segments)
    places = (graph.segments.ravel(), np.repeat(np.arange(count), 2))
    own = sparse.csr_array((np.ones(2 * count, bool), places))[points].tocoo()
    directions = graph.directions
    cosines = np.sum(directions[own.col] * directions[segments[own.row]], axis=1)
    along = np.unique(own.row[np.abs(cosines) > _ALONG])
    return (
        _graph.linked(graph, points[along], segments[along], shares[along]) if len(along) else graph
    )


class _Gaps(NamedTuple):
    """From `points` to `shares` of `segments`. A line that ends `beside` another is parallel."""

    points: Array
    segments: Array
    shares: Array
    widths: Array
    beside: Array


def _gaps(graph: Graph, ends: Array, widest: float) -> _Gaps:
    """From each of these ends to each line nearby that it is not yet joined to there."""
    points, segments, shares, widths = _graph.within(graph, ends, (_BESIDE + 1) * widest)
    # About each end, the segments fall into strands that hang together. One is the end's own.
    corners = graph.segments[segments]
    keys, pairs = np.unique(points[:, None] * len(graph.points) + corners, return_inverse=True)
    pairs = pairs.reshape(-1, 2)
    strands = _graph.connected(pairs, len(keys))[pairs[:, 0]]
    at_end = corners == points[:, None]
    foreign = np.bincount(strands, at_end.any(axis=1)) == 0
    nearest = _graph.least(strands, widths)

    behind = np.zeros(len(graph.points), int)
    behind[corners[at_end]] = corners[at_end[:, ::-1]]
    back = graph.points[behind[points]] - graph.points[points]
    back /= np.linalg.norm(back, axis=1, keepdims=True)
    earlier = _graph.nearest_on(graph, graph.points[points] + _BESIDE * widest * back, segments)[1]
    parallel = np.abs(np.sum(back * graph.directions[segments], axis=1)) > _PARALLEL
    beside = np.bincount(strands, parallel & (earlier < 1.5 * widths[nearest][strands])) > 0

    # Another line's end is a better place to join than a point just short of it.
    to_ends = np.linalg.norm(graph.points[corners] - graph.points[points, None], axis=2)
    to_ends[~graph.ends[corners] | (to_ends > widest)] = np.inf
    shares = np.where(np.isfinite(to_ends.min(axis=1)), to_ends.argmin(axis=1), shares)
    chosen = _graph.least(strands, to_ends.min(axis=1), widths)
    gaps = (points[chosen], segments[chosen], shares[chosen], widths[nearest], beside)
    return _Gaps(*(column[foreign & (widths[nearest] <= widest)] for column in gaps))


def _warn_of_near_misses(graph: Graph, tolerance: float, lonlat: bool) -> None:
    gaps = _gaps(graph, np.flatnonzero(graph.degrees == 1), _NEAR_MISS * tolerance)
    doubtful = ~gaps.beside | (gaps.widths <= tolerance)
    points, widths = gaps.points[doubtful], gaps.widths[doubtful]
    if len(points):
        near = _describe(graph.points[points[widths.argmin()]], lonlat)
        warn(
            f"lines has {len(np.unique(points)):,} dead end(s) within {widths.max():.3g}"
            f"{' km' * lonlat} of another line, as at ({near}), and correlation cannot cross "
            f"those gaps. To close them give tolerance={1.1 * widths.max():.2g}, and to keep them "
            f"one below {widths.min():.2g}.",
            MeshWarning,
        )


def _warn_of_doubles(graph: Graph, width: float, touching: float, lonlat: bool) -> None:
    length, place = _doubles.extent(graph, width, touching)
    if length > _DOUBLED * graph.length:
        warn(
            f"lines has stretches that run within {width:.2g}{' km' * lonlat} of another line, as "
            f"at ({_describe(place, lonlat)}). If they were drawn twice, the variance there is "
            f"half what it should be: give tolerance={width:.2g} to merge them. To keep them, "
            "give one that is less than the distance between them.",
            MeshWarning,
        )


def _describe(place: Array, lonlat: bool) -> str:
    return ", ".join(f"{x:.8g}" for x in (_lonlat.to_lonlat(place[None])[0] if lonlat else place))
