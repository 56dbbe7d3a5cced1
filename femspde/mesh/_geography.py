"""Polygons in (lon, lat): across the date line, and round the poles.

Edges are straight in longitude and latitude. The results have no jumps in longitude, which runs on
beyond 180° where that keeps a region in one piece.
"""

from __future__ import annotations

import numpy as np

from femspde._errors import InputWarning, warn
from femspde._types import Array, Shape

GLOBAL_GAP = 90  # degrees of longitude; whatever leaves no wider gap goes round the globe
WORLD = (-720, -90, 720, 90)  # two turns each way allow any convention
_ROUNDING = 1e-6  # degrees
_LONGEST_EDGE = 90  # degrees; a result with no longer edge reads the same a second time
_LIKE_OTHER_STEPS = 2  # a jump that is at most this many other steps, the short way, is one of them
_WIDEST_POLAR_STEP = 120  # degrees, as in a triangle round a pole
# A ring of long steps is more likely a cap if its latitudes span no more, or are all this high.
_LEVEL = 15
_POLAR = 50
# A box of a few corners is seldom meant to cross the date line if that makes it this wide or tall.
_WIDE = 60
_TALL = 30
_SLENDER = 3  # height over width


def wrapped(degrees: Array) -> Array:
    return (degrees + 180) % 360 - 180


def in_degrees(shape: Shape) -> bool:
    return bool(np.all(np.abs(shape.bounds) <= np.abs(WORLD) + _ROUNDING))


def on_cuts(shape: Shape, points: Array) -> Array:
    """Which points (..., 2) lie where a map cuts a shape open: at its sides, and at a pole."""
    west, _, east, _ = shape.bounds
    at_a_side = np.abs(points[..., :1] - [west, east]).min(axis=-1) < _ROUNDING
    goes_round = east - west > 360 - _ROUNDING
    return np.stack([at_a_side & goes_round, np.abs(points[..., 1]) > 90 - _ROUNDING], axis=-1)


def jumps(name: str, ring: Array) -> bool:
    """Whether a closed ring's edges of more than 180° are meant to go the short way round."""
    import shapely

    steps = np.diff(ring[:, 0])
    long = np.abs(steps) > 180 + _ROUNDING
    if not long.any():
        return False
    short = wrapped(steps)
    gap = np.abs(short[long]).max()
    if gap < _ROUNDING:
        # From −180° to 180° is a side of a band or a cap if a meridian leads to it.
        meridians = (np.abs(steps) < _ROUNDING) & (np.diff(ring[:, 1]) != 0)
        sided = np.roll(meridians, 1) | np.roll(meridians, -1)
        polar = np.abs(ring[1:, 1]) > 90 - _ROUNDING
        return not (sided | polar)[long].all()
    as_drawn = shapely.Polygon(ring)
    if not as_drawn.is_valid:
        return True
    like_others = gap <= _LIKE_OTHER_STEPS * np.abs(steps[~long]).max(initial=0)
    if abs(short.sum()) > 180:
        one_hemisphere = ring[:, 1].min() * ring[:, 1].max() > 0
        may_be_cap = like_others and one_hemisphere and gap <= _WIDEST_POLAR_STEP
        return bool(may_be_cap) and _ring_jumps(name, gap, np.abs(short).max(), ring[:, 1])
    if like_others and gap < _WIDE:
        return True
    return _box_jumps(name, gap, float(np.ptp(ring[:, 1])), as_drawn.exterior.is_ccw)


def _box_jumps(name: str, gap: float, height: float, anticlockwise: bool) -> bool:
    """Both readings are polygons. Their proportions and the corners' order are the evidence."""
    looks_global = gap >= _WIDE or height >= _TALL
    if looks_global == anticlockwise:
        return not looks_global
    short = height < max(_TALL, _SLENDER * gap)
    return _in_doubt(name, gap, short)


def _ring_jumps(name: str, gap: float, widest: float, lat: Array) -> bool:
    """A polygon as drawn, or a ring round a pole. Its steps and latitudes are the evidence."""
    level = np.ptp(lat) <= _LEVEL
    if widest <= (_LONGEST_EDGE if level else _WIDE) + _ROUNDING:
        return True
    return _in_doubt(name, gap, bool(level or np.abs(lat).min() >= _POLAR))


def _in_doubt(name: str, gap: float, short: bool) -> bool:
    taken, other = (gap, 360 - gap) if short else (360 - gap, gap)
    warn(
        f"{name} has an edge that may span {taken:g}° of longitude or {other:g}°, and {taken:g}° "
        "is taken. Add a corner in the middle of such edges to say which.",
        InputWarning,
    )
    return short


def enclosed(ring: Array, pole: float | None = None) -> Shape:
    """The area within a closed ring whose edges go the short way, between −180° and 180°.

    A ring that goes right round holds the `pole` at this latitude, by default the nearer one.
    """
    import shapely

    lon = np.unwrap(ring[:, 0], period=360)
    lat = ring[:, 1]
    turn = 360 * np.round((lon[-1] - lon[0]) / 360)
    if not turn:
        return cut(_filled(np.column_stack([lon, lat])[:-1]))
    if pole is None:
        pole = np.copysign(90, np.sum((lat[1:] + lat[:-1]) * np.diff(lon)) / turn)
    # The ring repeats beyond both sides of the map, so that its start leaves no seam.
    lon += wrapped(lon[0]) - lon[0]
    shore = np.concatenate([np.column_stack([lon + k * turn, lat])[:-1] for k in range(-2, 3)])
    cap = _filled(np.concatenate([shore, [[shore[-1, 0], pole], [shore[0, 0], pole]]]))
    return _joined([cap.intersection(shapely.box(-180, -90, 180, 90))])


def _filled(corners: Array) -> Shape:
    import shapely

    return shapely.make_valid(shapely.Polygon(corners), method="structure", keep_collapsed=False)


def _joined(pieces: list[Shape]) -> Shape:
    import shapely

    parts = shapely.get_parts(pieces)
    return shapely.union_all([shapely.Polygon(), *parts[shapely.area(parts) > 0]])


def cut(shape: Shape, west: float = -180) -> Shape:
    """The same area, between `west` and a whole turn east of it."""
    import shapely
    from shapely.affinity import translate

    if shape.is_empty:
        return shape
    first, last = (np.array(shape.bounds[::2]) - west) // 360
    world = shapely.box(west, -91, west + 360, 91)
    turned = [translate(shape, -360 * turn) for turn in np.arange(first, last + 1)]
    return _joined([shapely.make_valid(piece).intersection(world) for piece in turned])


def gathered(shape: Shape) -> Shape:
    """The same area with its parts side by side, if the map's edge lay between them."""
    import shapely

    west, _, east, _ = shape.bounds
    if east - west <= 180:
        return shape
    if east - west > 360 + _ROUNDING:
        shape = cut(shape)
    spans = shapely.bounds(shapely.get_parts(shape))[:, ::2]
    starts, ends = spans[np.argsort(spans[:, 0])].T
    reached = np.maximum.accumulate(ends)
    gaps = np.append(starts[1:], starts[0] + 360) - reached
    if gaps.max() > max(gaps[-1], GLOBAL_GAP):
        shape = cut(shape, reached[gaps.argmax()] + gaps.max() / 2)
    return shape.segmentize(_LONGEST_EDGE)
