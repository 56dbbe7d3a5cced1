"""Meshes of the volume round points in three dimensions."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from femspde import _checks, _resources
from femspde._errors import InputError
from femspde._types import Array, Column, Points
from femspde.mesh import _crs, _packing, _refine, _simplices, _sizing
from femspde.mesh._charted import Chart, chart_round, on_chart, with_heights
from femspde.mesh._mesh import Mesh
from femspde.mesh._plane import edge_limits

_FLAT = 1e-3  # a cloud's thickness over its width, once its height is made equal to that width
_NO_EXTENT = 1e-7  # of the extent in the other direction
_LAST_DIGITS = 1e-12  # of a coordinate
_GRAIN = 2.0**-30  # of the diagonal; coordinates are rounded, so that rounding decides no tie
_THINNEST = 0.01  # a hull of less volume, for a diagonal of 1, is sized as if it had this
_DEFAULT_NODES = (2000, 10_000)  # in the hull, least and most; between them, two for each station
_STATION_NODES = 20_000  # that refinement at the stations adds by default, at the most
_CUTOFFS_PER_EDGE = 10  # by default
_LEAST_CUTOFF = 1e-3  # of max_edge
_GAP_PER_CUTOFF = 1.5  # at the least
_CUTOFF_GROWTH = 1.3
_DIRECT_NODES = 100_000  # above this, a coarser mesh is subdivided
_BYTES_PER_NODE = 2500
_MISMATCH = 1e-6  # relative, in volume between the mesh and its box
VERTICAL_NAME = re.compile(r"(?i)(z|depth|height|elev(ation)?|alt(itude)?|pres(sure)?)([\W_].*)?")


def volume_mesh(
    points: Points,
    *,
    max_edge: float | tuple[float, float] | None = None,
    margin: float | None = None,
    cutoff: float | None = None,
    aspect: float | None = None,
    lonlat: bool = False,
) -> Mesh:
    """Fill a box round some stations with tetrahedra, flattened for a shorter vertical range.

    All lengths are horizontal ones. A vertical length counts `aspect` times.

    Args:
        points: Stations, (n, 3), with the depth or the height last, in any unit. They become nodes,
            and cells shrink where they are dense.
        max_edge: No edge in the stations' convex hull is longer. A pair bounds the margin's too.
        margin: Width of the coarser shell round the stations, which keeps the boundary's effect
            away. It should be at least the range. By default 30% of their diagonal.
        cutoff: Stations closer than this share a node. By default a tenth of `max_edge`, or more
            where there are thousands of stations.
        aspect: How many times wider than high the cells are. It should be about the horizontal
            range over the vertical one. By default, the stations' width over their height.
        lonlat: Whether the points, and all that the mesh is later given, are (lon, lat, depth).
            Lengths are then in km, and the vertices are in km east and north on a local map.

    Returns:
        A mesh of tetrahedra.

    Examples:
        >>> import femspde as fs
        >>> holes = [(x, y, z) for x, y in [(0, 0), (900, 0), (400, 800)] for z in (0, 4, 8)]
        >>> mesh = fs.volume_mesh(holes, max_edge=600, margin=500, aspect=100)
        >>> mesh.contains([[-400, 0, 12], [0, 0, 30]]).tolist()
        [True, False]
    """
    lonlat = _checks.one_of("lonlat", lonlat, (False, True)) or _crs.is_geographic(points)
    points = with_heights("points", points, lonlat=lonlat)
    given = _checks.points("points", points, (3,))
    if isinstance(points, pd.DataFrame):
        require_vertical_last(list(points.columns), "points")
    if not len(given):
        raise InputError("A mesh needs points.")
    inner, outer = edge_limits(max_edge)
    margin = None if margin is None else _checks.positive("margin", margin, or_zero=True)
    cutoff = None if cutoff is None else _checks.positive("cutoff", cutoff, or_zero=True)
    chart = chart_round(given, lonlat)
    require_depth(given, chart)
    stations = chart.forward(given)
    width, height = extents(stations)
    stretch = np.array(
        [1, 1, width / height if aspect is None else _checks.positive("aspect", aspect)]
    )

    # gmsh breaks silently far from the origin, so everything below has a diagonal of 1.
    centre = (stations.min(axis=0) + stations.max(axis=0)) / 2
    scale = float(np.linalg.norm(np.ptp(stations, axis=0) * stretch))
    sites = np.unique(
        np.rint((stations - centre) * stretch / scale / _GRAIN) * _GRAIN + 0.0, axis=0
    )
    inner, outer, margin, cutoff = (x and x / scale for x in (inner, outer, margin, cutoff))
    advice = (
        f"Is max_edge meant for stations {width:g} wide and {height:g} high, with "
        f"aspect={stretch[2]:.3g}?"
    )
    vertices, cells = _fill(sites, inner, outer, margin, cutoff, advice)
    return on_chart(*_simplices.renumbered(vertices * scale / stretch + centre, cells), chart)


def extents(stations: Array) -> tuple[float, float]:
    """The greatest of the horizontal sides of their box, and the vertical one."""
    sides = np.ptp(stations, axis=0)
    return float(sides[:-1].max()), float(sides[-1])


def require_vertical_last(columns: Sequence[Column], name: str) -> None:
    *earlier, last = (VERTICAL_NAME.fullmatch(str(column)) for column in columns)
    if not last and (found := next(filter(None, earlier), None)):
        raise InputError(
            f"{name} must have the vertical coordinate last, and has {found[0]!r} before "
            f"{columns[-1]!r}. Put it last, or rename it."
        )


def require_depth(given: Array, chart: Chart) -> None:
    """Refuse stations that do not fill their two or three dimensions, the last of them vertical."""
    stations = chart.forward(given)
    width, height = extents(stations)
    level = height <= max(_NO_EXTENT * width, _LAST_DIGITS * np.abs(given[:, -1]).max())
    upright = width <= max(_NO_EXTENT * height, _LAST_DIGITS * np.abs(stations[:, :-1]).max())
    if level and upright:
        raise InputError("points are all in one place: there is nothing to interpolate between.")
    flat = "points are flat, and fill no " + ("volume" if given.shape[1] == 3 else "section")
    if level:
        raise InputError(
            f"{flat}: all have the vertical coordinate {given[0, -1]:g}. Leave that one out, and "
            "give the horizontal ones alone."
        )
    if upright:
        raise InputError(
            f"{flat}: they lie on one vertical line, as in a single borehole. Give fs.krige the "
            "depth as the only coordinate."
        )
    clouds = [stations]
    if chart.centre is not None:  # a parallel is straight in degrees alone
        clouds.append(np.c_[(given[:, 0] - chart.centre[0] + 180) % 360, given[:, 1:]])
    for cloud in clouds:
        width, height = extents(cloud)
        even = (cloud - cloud.mean(axis=0)) / [*[width] * (cloud.shape[1] - 1), height]
        spreads, axes = np.linalg.eigh(even.T @ even)
        thin = spreads < _FLAT**2 * spreads[-1]
        if thin[:-1].all():
            raise InputError(
                f"{flat}: they lie on one straight line. Give fs.krige the distance along it "
                "as the only coordinate."
            )
        if thin[0]:
            raise _in_one_plane(flat, axes[:, 0], lonlat=chart.centre is not None)


def _in_one_plane(flat: str, normal: Array, *, lonlat: bool) -> InputError:
    """Whatever its dip, a plane has one range along its level lines and another across them."""
    slant = "vertical" if abs(normal[2]) < 10 * _FLAT else "tilted"
    strike = np.array([normal[1], -normal[0]]) / np.hypot(*normal[:2])
    east, north = (strike * np.sign(strike[np.abs(strike).argmax()])).round(6) + 0.0
    formula = "in km" if lonlat else f"which is {east:g} * x {north:+g} * y"
    return InputError(
        f"{flat}: they lie in one {slant} plane. Krige them as a section, with two coordinates: "
        f"the level distance along the plane, {formula}, and the depth. Add vertical=True, or on "
        "the command line give --coords DISTANCE --vertical DEPTH."
    )


def hull_of(sites: Array) -> tuple[Array, float]:
    """The faces of the convex hull, as rows (normal, offset), and its volume."""
    from scipy.spatial import ConvexHull

    hull = ConvexHull(sites, qhull_options="QJ")
    return hull.equations, hull.volume


def require_room(nodes: float, advice: str) -> None:
    _sizing.check_node_count(nodes, advice)
    if nodes * _BYTES_PER_NODE > (free := _resources.available_memory()):
        raise InputError(
            f"The mesh would have about {nodes:,.0f} nodes and need "
            f"{nodes * _BYTES_PER_NODE / 1e9:.3g} GB, of {free / 1e9:.3g} GB that are free. "
            + advice
        )


def nodes_within(volume: float, max_edge: float, dim: int = 3) -> float:
    return _packing.NODES_PER_CUBE * volume * (_packing.GAPS_PER_EDGE / max(max_edge, 1e-30)) ** dim


def _fill(
    sites: Array,
    inner: float | None,
    outer: float | None,
    margin: float | None,
    cutoff: float | None,
    advice: str,
) -> tuple[Array, Array]:
    """The vertices and cells for sites with a diagonal of 1."""
    faces, volume = hull_of(sites)
    if inner is None:
        wanted = np.clip(2 * len(sites), *_DEFAULT_NODES)
        inner = float(np.cbrt(nodes_within(max(volume, _THINNEST), 1) / wanted))
        inner = max(inner, _packing.GAPS_PER_EDGE * (cutoff or 0))
    inner = min(inner, 1.0)
    # A little room makes the outermost stations ordinary nodes.
    margin = max(_sizing.MARGIN_SHARE if margin is None else margin, inner / 2)
    outer = min(outer or np.inf, max(inner, _packing.GAPS_PER_EDGE * _packing.GRADING * margin))
    box = np.array([sites.min(axis=0) - margin, sites.max(axis=0) + margin])
    whole = float(np.ptp(box, axis=0).prod())
    # A thin hull still has a layer of cells on either side.
    covered = max(volume, inner * np.sort(np.ptp(sites, axis=0))[1:].prod())
    nodes = nodes_within(covered, inner) + nodes_within(whole, outer)
    require_room(nodes, advice)

    halvings = max(0, int(np.ceil(np.log(nodes / _DIRECT_NODES) / np.log(8))))
    while halvings and inner * 2**halvings > 2 * margin:
        halvings -= 1
    inner, outer = inner * 2**halvings, min(outer * 2**halvings, max(outer, 2 * margin))
    gap = inner / _packing.GAPS_PER_EDGE
    least = inner / _CUTOFFS_PER_EDGE if cutoff is None else max(cutoff, _LEAST_CUTOFF * inner)
    while True:
        kept = _sizing.thin(sites, least)
        gaps = np.minimum(np.maximum(nearest_gaps(kept), _GAP_PER_CUTOFF * least), gap)
        packing = _packing.Packing(
            box, outer / _packing.GAPS_PER_EDGE, kept, gaps, hull=faces, inner=gap
        )
        few = (
            len(kept) < _STATION_NODES
            and (packing.count - _STATION_NODES) * 8**halvings < 2 * nodes
        )
        if cutoff is not None or few or least > gap:
            break
        least *= _CUTOFF_GROWTH
    require_room(packing.count * 8**halvings, "Raise cutoff or max_edge.")
    vertices, cells = packing.bounded(inner, outer)
    filled = _simplices.measures(vertices[cells[:, 1:]] - vertices[cells[:, :1]]).sum()
    if abs(filled / whole - 1) > _MISMATCH:
        raise InputError("gmsh left a gap in the volume. Raise cutoff.")
    for _ in range(halvings):
        vertices, cells = _refine.subdivide_tetrahedra(vertices, cells)
    return vertices, cells


def nearest_gaps(sites: Array) -> Array:
    """Each site's distance from the nearest other."""
    from scipy.spatial import KDTree

    return KDTree(sites).query(sites, 2)[0][:, 1]
