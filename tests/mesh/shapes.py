"""Awkward polygons, about 10 across; and a cube."""

from itertools import permutations

import numpy as np
import shapely
from shapely.affinity import rotate

import femspde as fs

SQUARE = shapely.box(0, 0, 10, 10)


def even_cube(low, high, nodes):
    """With so many nodes along each side, and six tetrahedra to a cell."""
    strides = nodes ** np.arange(3)[::-1]
    vertices = np.linspace(low, high, nodes)[np.indices([nodes] * 3).reshape(3, -1).T]
    origins = np.indices([nodes - 1] * 3).reshape(3, -1).T @ strides
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return fs.Mesh(vertices, (origins[:, None, None] + paths).reshape(-1, 4))


def wavy(corners, roughness, rng):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = 5 + 0.7 * np.sin(5 * angles) + rng.normal(0, roughness, corners)
    return shapely.Polygon(5 + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


def _tiny(rng):
    return 10 ** rng.uniform(-9, -0.5) * rng.choice([0, 1, 1, 1])


def _scribble(rng):
    return shapely.make_valid(shapely.Polygon(rng.uniform(0, 10, (rng.integers(4, 14), 2))))


def _tiles(rng):
    """Squares that touch at corners and along sides, each a little out of place."""
    corners = np.argwhere(rng.random((5, 5)) < 0.6) * 2.0
    corners = np.vstack([[0, 0], corners]) + rng.normal(0, _tiny(rng), (len(corners) + 1, 2))
    return shapely.union_all(shapely.box(*corners.T, *(corners + 2).T))


def _strata(rng):
    """Neighbours that were each digitised on their own."""
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 10, (5, 2)))).geoms
    error = _tiny(rng)
    parts = [cell.intersection(SQUARE).segmentize(3) for cell in cells]
    rings = [shapely.get_coordinates(part)[:-1] for part in parts]
    moved = [shapely.Polygon(ring + rng.normal(0, error, ring.shape)) for ring in rings]
    return shapely.union_all(shapely.make_valid(moved))


def _islands(rng):
    """Holes that touch the shore and each other, or nearly."""
    y = rng.uniform(3, 7)
    first = shapely.Polygon([(_tiny(rng), y), (4, y - 2), (4, y + 2)])
    second = shapely.Polygon([(4 + _tiny(rng), y + 1), (7, 1), (10 - _tiny(rng), 5)])
    disc = shapely.Point(8, 9 - _tiny(rng)).buffer(1, quad_segs=6)
    return SQUARE.difference(shapely.union_all([first, second, disc]))


def _spikes(rng):
    """Thin triangles, that stick out of a square or are cut into it."""
    shape = SQUARE
    for base, tip in rng.uniform([[1], [-3]], [[9], [13]], (4, 2, 2)):
        spike = shapely.make_valid(shapely.Polygon([base, base + _tiny(rng), tip]))
        shape = shape.difference(spike) if rng.random() < 0.5 else shape.union(spike)
    return shape


def _archipelago(rng):
    discs = shapely.buffer(shapely.points(rng.uniform(0, 10, (25, 2))), 3 * rng.random(25) ** 4)
    land = shapely.union_all([*discs, shapely.Point(5, 5).buffer(1)])
    return land if rng.random() < 0.5 else SQUARE.difference(land)


def _border(rng):
    return wavy(rng.integers(20, 800), 10 ** rng.uniform(-3, -0.5), rng)


KINDS = [_scribble, _tiles, _strata, _islands, _spikes, _archipelago, _border]


def awkward(kind, seed):
    rng = np.random.default_rng(seed)
    return shapely.make_valid(rotate(kind(rng), rng.choice([0, rng.uniform(0, 90)])))
