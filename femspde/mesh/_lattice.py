"""Meshes that need no mesher: intervals and rasters."""

from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.mesh._mesh import Mesh, geometry_of
from femspde.mesh._sizing import MARGIN_SHARE, check_node_count

_GROWTH = 1.3  # of successive steps into a raster's margin


def _distinct(name: str, values: Any, least: int) -> Array:
    knots = np.unique(_checks.points(name, values, (1,)))
    if len(knots) < least:
        raise InputError(f"{name} needs at least {least} distinct values, and has {len(knots)}.")
    return knots


def interval_mesh(knots: Any, *, cyclic: bool = False) -> Mesh:
    """Segments between the distinct knots, in increasing order.

    If cyclic, the last knot is the first again: knots 0, 1, …, 12 give 12 nodes and period 12.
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
        count = np.ceil(np.log1p(margin * (_GROWTH - 1) / first) / np.log(_GROWTH))
        return np.cumsum(first * _GROWTH ** np.arange(count))

    before, after = steps(axis[1] - axis[0]), steps(axis[-1] - axis[-2])
    return np.concatenate([axis[0] - before[::-1], axis, axis[-1] + after])


def grid_mesh(x: Any, y: Any, *, margin: float | None = None) -> Mesh:
    """Triangles with a node at every pair of the distinct `x` and `y`; x runs fastest.

    The lattice continues in growing steps for at least `margin`, by default 30% of its diagonal.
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
