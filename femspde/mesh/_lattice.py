"""Meshes that need no mesher: intervals and rasters."""

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh._mesh import Mesh, geometry_of
from femspde.mesh._sizing import MARGIN_SHARE, check_node_count

_GROWTH = 1.3  # of successive steps into a raster's margin


def _distinct(name: str, values: ArrayLike, least: int) -> Array:
    knots = np.unique(_checks.points(name, values, (1,)))
    if len(knots) < least:
        raise InputError(f"{name} needs at least {least} distinct values, and has {len(knots)}.")
    return knots


def interval_mesh(knots: ArrayLike, *, cyclic: bool = False) -> Mesh:
    """Segments between the distinct knots, in increasing order.

    Args:
        knots: Numbers, in any order.
        cyclic: Whether the last knot is the first again.

    Returns:
        A mesh of dimension 1.

    Examples:
        >>> import femspde as fs
        >>> fs.interval_mesh([3, 0, 1])
        <Mesh: 3 nodes, 2 segments in [0, 3]; edges 1 to 2>
        >>> fs.interval_mesh(range(13), cyclic=True)
        <Mesh: 12 nodes, 12 segments on a cycle of period 12; edges 1 to 1>
    """
    values = _distinct("knots", knots, 4 if cyclic else 2)
    if cyclic:
        return cyclic_mesh(values)
    nodes = np.arange(len(values))
    return Mesh(values, np.column_stack([nodes[:-1], nodes[1:]]))


def cyclic_mesh(knots: Array) -> Mesh:
    """Segments between increasing knots, of which the last is the first again."""
    nodes = np.arange(len(knots) - 1)
    mesh = Mesh(knots[:-1], np.column_stack([nodes, np.roll(nodes, -1)]))
    geometry_of(mesh).close(float(knots[-1] - knots[0]))
    return mesh


def _widen(axis: Array, margin: float) -> Array:
    def steps(first: float) -> Array:
        # With growth g, k steps cover first · (gᵏ − 1) / (g − 1).
        count = np.ceil(np.log1p(margin * (_GROWTH - 1) / first) / np.log(_GROWTH))
        return np.cumsum(first * _GROWTH ** np.arange(count))

    before = steps(axis[1] - axis[0])
    after = steps(axis[-1] - axis[-2])
    return np.concatenate([axis[0] - before[::-1], axis, axis[-1] + after])


def grid_mesh(x: ArrayLike, y: ArrayLike, *, margin: float | None = None) -> Mesh:
    """Triangles with a node at every pair of the distinct `x` and `y`; x runs fastest.

    Args:
        x: The raster's coordinates along the first axis.
        y: Those along the second.
        margin: The lattice continues in growing steps for at least this far. By default 30% of
            its diagonal.

    Returns:
        A mesh of the plane, with two triangles in each rectangle.

    Examples:
        >>> import femspde as fs
        >>> mesh = fs.grid_mesh([0, 1, 2], [0, 1], margin=0)
        >>> mesh.n_nodes, len(mesh.cells)
        (6, 4)
    """
    axes = [_distinct("x", x, 2), _distinct("y", y, 2)]
    if margin is None:
        margin = MARGIN_SHARE * float(np.hypot(*map(np.ptp, axes)))
    xs, ys = (_widen(axis, _checks.positive("margin", margin, or_zero=True)) for axis in axes)
    check_node_count(len(xs) * len(ys), "Are x and y the axes of a raster?")
    node = np.arange(len(xs) * len(ys)).reshape(len(ys), len(xs))
    sw, se, nw, ne = node[:-1, :-1], node[:-1, 1:], node[1:, :-1], node[1:, 1:]
    cells = np.stack([sw, se, ne, sw, ne, nw], axis=-1).reshape(-1, 3)
    return Mesh(np.column_stack([np.tile(xs, len(ys)), np.repeat(ys, len(xs))]), cells)
