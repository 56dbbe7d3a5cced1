"""Stretches that were drawn twice, a little differently. They would halve the variance."""

from functools import cache
from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.mesh import _graph
from femspde.mesh._graph import Graph

_LONG = 50  # widths; lines that cross at more than 2.3° stay together for less
_ALONG = 0.8  # of a shorter reach's span, which it must advance along the other
_HAIRPIN = 0.75  # cos² of half the angle between two segments, which is 60°
_INSIDE = (0.382, 0.707)  # shares of a segment, at which it is tried besides its ends
_CHUNK = 32  # segments in each box of a search
_ROUNDS = 30  # each removes one copy of a stretch


class _Run(NamedTuple):
    """`segments` in a row on one `reach`, which follow another, the `host`. The two `tips` of
    the row are nearest to these `shares` of the host's segments `feet`."""

    segments: slice
    reach: int
    host: int
    length: float
    tips: Array
    feet: Array
    shares: Array


def removed(graph: Graph, width: float, touching: float) -> Graph:
    """Without the stretches that stay within `width` of another, and somewhere come as near as
    `touching`. What hung on them hangs on the other."""
    for _ in range(_ROUNDS):
        ordered, runs = _runs(graph, width, touching)
        if not runs:
            break
        kept, cut, hosts, taken = np.ones(len(graph.segments), bool), set(), set(), []
        for run in sorted(runs, key=lambda run: run.length):  # so the copy with more detail stays
            if run.host not in cut and run.reach not in hosts and kept[run.segments].all():
                kept[run.segments] = False
                cut.add(run.reach)
                hosts.add(run.host)
                taken.append((run.tips, run.feet, run.shares))
        tips, feet, shares = map(np.concatenate, zip(*taken, strict=True))
        rest = ordered._replace(segments=ordered.segments[kept])
        graph = _graph.linked(rest, tips, np.cumsum(kept)[feet] - 1, shares)
    return graph


def extent(graph: Graph, width: float, touching: float) -> tuple[float, Array]:
    """The length of such stretches, in all their copies, and a place on the longest."""
    ordered, runs = _runs(graph, width, touching)
    doubled = np.zeros(len(graph.segments), bool)
    for run in runs:
        doubled[run.segments] = True
    point = max(runs, key=lambda run: run.length).tips[0] if runs else 0
    return float(np.linalg.norm(ordered.spans[doubled], axis=1).sum()), graph.points[point]


def _in_reaches(graph: Graph) -> tuple[Graph, Array]:
    """With its segments in order, and the reach of each. Two copies that share their ends would
    be one reach, so a hairpin bend ends one too."""
    outwards, directions = np.zeros(graph.points.shape), graph.directions
    np.add.at(outwards, graph.segments[:, 0], directions / 2)
    np.add.at(outwards, graph.segments[:, 1], -directions / 2)
    hairpins = np.sum(outwards**2, axis=1) > _HAIRPIN
    segments, is_node = _graph.walked(graph, (graph.degrees != 2) | hairpins)
    return graph._replace(segments=segments), np.cumsum(is_node[segments[:, 0]]) - 1


def _followers(graph: Graph, reaches: Array, width: float) -> tuple[Array, Array]:
    """The pairs of a reach and a segment of another that is all so near it, in order."""
    import shapely

    count, corners = len(reaches), graph.flat[graph.segments]
    opens = (np.diff(reaches, prepend=-1) > 0) | (np.arange(count) % _CHUNK == 0)
    drawn = np.column_stack([opens, np.ones(count, bool)])
    chunks = shapely.linestrings(corners[drawn], indices=np.cumsum(opens)[drawn.nonzero()[0]] - 1)
    boxes = shapely.box(*(shapely.bounds(chunks) + width * np.array([-1, -1, 1, 1])).T)
    segments, pairs = np.arange(count), None
    for share in (*_INSIDE, 0, 1):
        places = shapely.points(corners[segments, 0] * (1 - share) + corners[segments, 1] * share)
        chunk, place = shapely.STRtree(places).query(boxes)
        hosts = reaches[opens][chunk]
        near = hosts != reaches[segments[place]]
        near[near] = shapely.dwithin(chunks[chunk[near]], places[place[near]], width)
        found = np.unique(hosts[near] * count + segments[place[near]])
        pairs = found if pairs is None else np.intersect1d(pairs, found, assume_unique=True)
        segments = np.unique(pairs % count)
    assert pairs is not None
    return np.divmod(pairs, count)


def _runs(graph: Graph, width: float, touching: float) -> tuple[Graph, list[_Run]]:
    """Those that are long, or a whole reach; and the graph in the order that they refer to."""
    import shapely

    graph, reaches = _in_reaches(graph)
    hosts, segments = _followers(graph, reaches, width)
    if not len(hosts):
        return graph, []
    breaks = (np.diff(segments) != 1) | (np.diff(hosts) != 0) | (np.diff(reaches[segments]) != 0)
    opens, closes = np.r_[True, breaks], np.r_[breaks, True]
    hosts, starts, stops = hosts[opens], segments[opens], segments[closes] + 1
    travelled = np.r_[0, np.cumsum(np.linalg.norm(graph.spans, axis=1))]
    lengths = travelled[stops] - travelled[starts]
    firsts = np.searchsorted(reaches, np.arange(reaches[-1] + 2))
    long = lengths > _LONG * width
    chosen = np.flatnonzero(long | (np.isin(starts, firsts) & np.isin(stops, firsts)))
    if not len(chosen):
        return graph, []
    tips = np.column_stack([graph.segments[starts, 0], graph.segments[stops - 1, 1]])
    points, feet, shares, widths = _graph.within(graph, np.unique(tips[chosen]), width)
    nearest = _graph.least(points * len(firsts) + reaches[feet], widths)
    keys = points[nearest] * len(firsts) + reaches[feet[nearest]]
    wanted = tips[chosen] * len(firsts) + hosts[chosen, None]
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    found = nearest[at]
    first, last = np.moveaxis(graph.points[graph.segments[feet[found]]], 2, 0)
    advance, span = (
        np.linalg.norm(pair[:, 1] - pair[:, 0], axis=1)
        for pair in (first + shares[found, None] * (last - first), graph.points[tips[chosen]])
    )
    # A tip has no foot on a host that is on the far side of the globe.
    follows = (keys[at] == wanted).all(axis=1) & (long[chosen] | (advance >= _ALONG * span))
    chosen, found = chosen[follows], found[follows]
    flat = graph.flat

    @cache
    def line(start: int, stop: int) -> shapely.LineString:
        corners = np.r_[graph.segments[start, 0], graph.segments[start:stop, 1]]
        shapely.prepare(drawn := shapely.LineString(flat[corners]))
        return drawn

    touch = widths[found].min(axis=1) <= touching
    others = [line(*firsts[host : host + 2]) for host in hosts[chosen[~touch]]]
    own = [line(starts[k], stops[k]) for k in chosen[~touch]]
    touch[~touch] = shapely.dwithin(others, own, touching)
    runs = []
    for k, pair in zip(chosen[touch], found[touch], strict=True):
        where = (lengths[k], tips[k], feet[pair], shares[pair])
        runs.append(_Run(slice(starts[k], stops[k]), reaches[starts[k]], hosts[k], *where))
    return graph, runs
