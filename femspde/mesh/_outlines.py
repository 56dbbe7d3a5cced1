"""Regions made fit to mesh. They only ever grow, so whatever they held stays covered.

Lengths here are those of a region whose diagonal is 1. `detail` is the least size of feature that
the mesh is asked to follow; a region with few smaller ones keeps them all the same.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Array, Shape
from femspde.mesh import _regions, _sizing

_ROUNDING = 1e-10
_THREAD = _ROUNDING / 4  # area over perimeter of what rounding leaves between equal outlines
_SHARPEST = np.radians(12)  # a sharper corner would be a needle triangle
_MITRE = 1.01 / np.sin(_SHARPEST / 2)  # buffers then bevel only those corners
# As shares of the detail:
_CLEARANCE = 1 / 200  # between a corner and any other edge
_SLIVER = 1 / 20  # narrower gaps are closed, and narrower necks widened
_SEAM = 1 / 2  # narrower holes that taper to a point lie between neighbouring polygons
_DOUBTFUL_GAP = 1 / 4  # narrower gaps that stay open get a warning
# Of the narrowest feature, in successive trials. The coarse ones are taken whatever they cost.
_FINE_WIDTHS = (_SLIVER, 1 / 4)
_COARSE_WIDTHS = (1, 1.3, 1.7)

_SHIFT = 1 / 4  # of that width, by which simplifying may move an outline
_ROUGH = _SHIFT / 6  # and by which a first, quick pass may
_SLACK = 1.3  # buffers are approximate, so they are this much wider than simplifying needs
_FREE_CORNERS = 200  # crowded corners that any mesh can afford
_NODES_PER_CORNER = 10  # a larger mesh affords one more for so many of its nodes
_SIMPLIFIED_SHARE = 1 / 4  # of those corners, once the exact outline is given up
_HOPELESS = 4  # budgets; a rough count above this spares the work of a trial
_PATCH_ROUNDS = 8
_WIDEST_MOUTH = 1 / 3  # of a gap's perimeter
_LONG_GAP = 10  # in details: correlation notices a wall of this length


def affordable_corners(nodes: float) -> float:
    return _FREE_CORNERS + nodes / _NODES_PER_CORNER


def fit_to_mesh(region: Shape, detail: float, nodes: float) -> Shape:
    """The region, or the nearest larger one that a mesh of about `nodes` can follow."""
    region = _noded(_without_seams(region, detail).simplify(_ROUNDING))
    for width, trial in _trials(region, detail, affordable_corners(nodes)):
        patched = _patched(trial, width, _CLEARANCE * detail)
        if patched is not None and (patched is region or _covers(patched, region)):
            return patched
    raise InputError("boundary is too intricate for triangles of this size. Change cutoff.")


def within_margin(region: Shape, detail: float, room: float, nodes: float) -> Shape:
    """As `fit_to_mesh`, where the outer shore may move by `room` since a margin lies beyond it."""
    solid = _regions.without_holes(region)
    if not _is_plain(_noded(solid.simplify(_ROUNDING)), detail):
        loose = _grown(_rough(solid, _ROUGH * room), room / 2)
        region = _regions.without_holes(loose).difference(solid.difference(region))
    return fit_to_mesh(region, detail, nodes)


def warn_of_gaps(given: Shape, meshed: Shape, detail: float, scale: float, *, margin: bool) -> None:
    """A long narrow gap may be a wall or a flaw, so say which it was taken for."""
    import shapely

    width = _DOUBTFUL_GAP * detail
    if len(_long(_gaps(meshed, width), detail)):
        half = width * scale / 2
        warn(
            f"boundary has a gap narrower than {2 * half:.3g}, which correlation cannot cross. If "
            f"it is a flaw, close it with .buffer({half:.3g}).buffer({-half:.3g}).",
            MeshWarning,
        )
    if margin:  # which is meant to fill every gap but the holes
        holes = _regions.without_holes(given).difference(given)
        given = given.envelope.buffer(detail, join_style="mitre").difference(holes)
    outline = _rough(_without_seams(given, detail), _ROUGH * detail)
    filled = _rounded(outline, detail).intersection(meshed).difference(outline)
    # What is left of a gap once slivers are taken away has some width all along.
    walls = filled.buffer(-_SLIVER * detail / 2, quad_segs=1)
    if len(_long(shapely.get_parts(walls), detail)):
        warn(
            f"boundary has a gap narrower than {detail * scale:.3g}, which was closed, so that "
            "correlation crosses it. If it is real, give a smaller cutoff.",
            MeshWarning,
        )


def _covers(larger: Shape, region: Shape) -> bool:
    import shapely

    tolerant = larger.buffer(4 * _ROUNDING, quad_segs=1)
    shapely.prepare(tolerant)
    return bool(tolerant.covers(region))


def _long(pieces: Array, detail: float) -> Array:
    import shapely

    return pieces[2 * shapely.minimum_bounding_radius(pieces) > _LONG_GAP * detail]


def _is_plain(solid: Shape, detail: float) -> bool:
    """Whether triangles on both sides can follow an outline without shrinking."""
    if _crowded_corners(solid, detail) or len(_flaws(solid, detail / 2)):
        return False
    return not len(_gaps(solid, detail / 2)) and not len(_necks(solid, detail / 2))


def _trials(region: Shape, detail: float, budget: float) -> Iterator[tuple[float, Shape]]:
    """Ever coarser regions about this one, each with the width of its narrowest features."""
    detailed = _crowded_corners(region, detail) > budget
    if detailed:
        budget *= _SIMPLIFIED_SHARE
    for share in _FINE_WIDTHS:
        width = share * detail
        if not detailed:
            trial = _without_slivers(region, _SLIVER * detail, width)
        elif _crowded_corners(_rough(region, 2 * _SHIFT * width), detail) <= _HOPELESS * budget:
            trial = _simplified(region, width)
        else:
            continue
        if _cost(trial, detail) <= budget:
            yield width, trial
    for share in _COARSE_WIDTHS:
        yield share * detail, _simplified(region, share * detail)


def _without_slivers(region: Shape, gap_width: float, neck_width: float) -> Shape:
    """The region with narrower gaps closed and narrower necks widened, and otherwise as it is."""
    import shapely

    mended = region
    if len(gaps := _gaps(region, gap_width)):
        filling = shapely.buffer(gaps, _ROUNDING, join_style="mitre", mitre_limit=1)
        mended = shapely.union_all([mended, *filling])
    if len(necks := _necks(mended, neck_width)):
        mended = shapely.union_all([mended, *shapely.buffer(necks, neck_width / 2, quad_segs=1)])
    return region if mended is region else _noded(mended.simplify(3 * _ROUNDING))


def _simplified(region: Shape, width: float) -> Shape:
    rough = _rough(region, _ROUGH * width)  # what this cuts off, growing gives back
    return _grown(_rounded(rough, width), _SHIFT * width)


def _rough(region: Shape, shift: float) -> Shape:
    """The region with fewer corners, since buffers are slow on many."""
    import shapely

    def area(ring: Shape) -> Shape:
        line = shapely.LineString(ring).simplify(shift, preserve_topology=False)
        collapsed = len(line.coords) < 4
        return _regions.mended(shapely.Polygon(ring.simplify(shift) if collapsed else line))

    return _regions.ring_by_ring(region, area)


def _rounded(region: Shape, width: float) -> Shape:
    """The region with its gaps and notches filled in, as far as a disc of this width reaches."""
    closed = region.buffer(width / 2, quad_segs=3).buffer(-width / 2, quad_segs=3)
    return _regions.areas_of(closed.union(region))


def _mitred(region: Shape, distance: float) -> Shape:
    return _regions.areas_of(region.buffer(distance, join_style="mitre", mitre_limit=_MITRE))


def _closed(region: Shape, width: float) -> Shape:
    """The region with its gaps filled in, where they are narrower than `width`."""
    return _regions.areas_of(_mitred(_mitred(region, width / 2), -width / 2).union(region))


def _gaps(region: Shape, width: float) -> Array:
    """The cracks, holes and notches that are narrower than `width`."""
    import shapely

    closed = _closed(region, width)
    parts = shapely.get_parts(_regions.areas_of(closed.difference(region)))
    parts = parts[shapely.area(parts) > _THREAD * shapely.length(parts)]
    if not len(parts):
        return parts
    # A gap has the region on both sides, unlike what a buffer adds along one shore.
    mouths = shapely.intersection(parts, closed.boundary.buffer(_ROUNDING, quad_segs=1))
    return parts[shapely.length(mouths) / 2 < _WIDEST_MOUTH * shapely.length(parts)]


def _necks(region: Shape, width: float) -> Array:
    """The necks, spikes and islets that are narrower than `width`."""
    import shapely

    core = _mitred(_mitred(region, -width / 2), width / 2 * 1.02)
    parts = shapely.get_parts(_regions.areas_of(region.difference(core)))
    return parts[~shapely.is_empty(parts)]


def _grown(region: Shape, shift: float) -> Shape:
    """A region with fewer corners, that covers this one and strays about twice `shift` from it."""
    return _regions.areas_of(region.buffer(_SLACK * shift, quad_segs=4).simplify(shift))


def _without_seams(region: Shape, detail: float) -> Shape:
    """Fill the narrow, tapering holes that arise where a shared border was digitised twice."""
    import shapely

    frame = region.envelope.buffer(detail, join_style="mitre")
    voids = shapely.get_parts(frame.difference(region))
    # A lens is at most twice as wide as its mean width.
    narrow = voids[4 * shapely.area(voids) < _SEAM * detail * shapely.length(voids)]
    seams = [void for void in narrow if len(_sharp_corners(void))]
    return shapely.union_all([region, *seams]) if seams else region


def _edges(region: Shape) -> Array:
    """(n, 2 ends, 2), each with the region on its left."""
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(region)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
    return edges[(edges[:, 0] != edges[:, 1]).any(axis=1)]


def _near_edges(region: Shape, distance: float) -> Array:
    """The corners within `distance` of an edge that does not end at them."""
    import shapely

    edges = _edges(region)
    corners = edges[:, 0]
    tree = shapely.STRtree(shapely.linestrings(edges))
    corner, edge = tree.query(shapely.points(corners), predicate="dwithin", distance=distance)
    own = (edges[edge] == corners[corner, None]).all(axis=2).any(axis=1)
    return np.unique(corners[corner[~own]], axis=0)


def _noded(region: Shape) -> Shape:
    """Give both rings a corner where they touch. Without it gmsh never returns."""
    import shapely

    touching = _near_edges(region, _ROUNDING)
    if not len(touching):
        return region
    corners = shapely.multipoints(_sizing.thin(touching, _ROUNDING))
    return _regions.areas_of(shapely.snap(region, corners, _ROUNDING))


def _sharp_corners(region: Shape) -> Array:
    """The corners at which the region, or one of several wedges of it, is a needle."""
    edges = _edges(region)
    rays = np.concatenate([edges, edges[:, ::-1]])
    leaving = np.arange(len(rays)) < len(edges)
    east, north = (rays[:, 1] - rays[:, 0]).T
    bearings = np.arctan2(north, east)
    corner = np.unique(rays[:, 0], axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort([bearings, corner])
    corner = corner[order]
    # The region lies anticlockwise from an edge that leaves a corner, as far as the next ray.
    last = np.append(corner[1:] != corner[:-1], True)
    following = np.where(last, np.searchsorted(corner, corner), np.arange(len(order)) + 1)
    angles = (bearings[order[following]] - bearings[order]) % (2 * np.pi)
    return rays[order[leaving[order] & (angles < _SHARPEST)], 0]


def _flaws(region: Shape, clearance: float) -> Array:
    return np.concatenate([_sharp_corners(region), _near_edges(region, clearance)])


def _patched(region: Shape, width: float, clearance: float) -> Shape | None:
    """The region with a small square over each flaw, or None if new ones keep arising."""
    import shapely

    for attempt in range(_PATCH_ROUNDS):
        flaws = _flaws(region, clearance)
        if not len(flaws):
            return region
        half = width / 2 * (1 + attempt / 3)
        centres = _sizing.thin(flaws, half / 2)
        squares = shapely.box(*(centres - half).T, *(centres + half).T)
        region = _noded(shapely.union_all([region, *squares]).simplify(_ROUNDING))
    return None


def _crowded_corners(region: Shape, detail: float) -> int:
    lengths = np.linalg.norm(np.diff(_edges(region), axis=1), axis=2)
    return int(np.sum(lengths < detail))


def _cost(region: Shape, detail: float) -> float:
    """About how many places need triangles smaller than the detail."""
    import shapely

    necks = _necks(region, detail / 2)
    aspects = shapely.length(necks) ** 2 / (4 * shapely.area(necks) + _ROUNDING)
    thick = shapely.area(necks) > _CLEARANCE * detail * shapely.length(necks)
    return _crowded_corners(region, detail) + float(aspects[thick].sum()) / 2
