"""What one exact factorisation would cost, in flops of dense BLAS.

The constants were fitted to timings of the solvers from 60 to 3,000 nodes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde.linalg._banded import Band, Extent, memory_budget
from femspde.linalg._kronecker import Layout
from femspde.linalg._pattern import Pattern
from femspde.linalg._protocols import Work
from femspde.linalg._sparse import backend

_SPARSE_FLOP = {"cholmod": 7.0, "superlu": 100.0}
_SPARSE_ENTRY = 4000.0  # assembling and permuting one stored entry
_BLOCK_OVERHEAD = 2e7  # the Python round one block column
_SOLVED_NODE = 6000.0  # one node of one solve in space
_FIT_SECONDS = 1e-9  # for each such flop: a dozen likelihoods with their gradients, on two cores
_FACTORS_HELD = 4  # L and Σ, at two points
_PROCESS_BYTES = 4e8
_LEAST_ITERATIVE = 20.0  # seconds
_ITERATIVE_WORK = np.array([[2e-4, 2500.0], [1e-5, 500.0]])  # (unknown, row) × (seconds, bytes)


def _dissection_flops(
    sides: list[float], cuts: list[float], halo: list[float], lasting: float
) -> float:
    """The flops of a Cholesky factor of a box of unknowns, in nested dissection.

    A cut across axis k is cuts[k] thick, and halo[k] of that axis's two faces already lie on
    separators. Each node also has `lasting` unknowns, which meet it at every time: the first axis.
    See George (1973), "Nested dissection of a regular finite element mesh".
    """
    volume = math.prod(sides)
    axes = zip(sides, cuts, halo, strict=True)
    outer = sum(volume / side * cut * faces for side, cut, faces in axes)
    outer += lasting * volume / sides[0]
    axis = max(range(len(sides)), key=lambda k: sides[k] / cuts[k])
    too_thin_to_cut = sides[axis] <= 2 * cuts[axis]
    inner = volume if too_thin_to_cut else volume / sides[axis] * cuts[axis]
    own = inner * (inner**2 / 3 + inner * outer + outer**2)  # factorise, solve, update
    if too_thin_to_cut:
        return own
    half_sides = sides.copy()
    half_sides[axis] = (sides[axis] - cuts[axis]) / 2
    half_halo = halo.copy()
    half_halo[axis] = 1 + halo[axis] / 2
    return own + 2 * _dissection_flops(half_sides, cuts, half_halo, lasting)


def _sparse_total(flops: float, entries: float) -> float:
    return _SPARSE_FLOP[backend()] * flops + _SPARSE_ENTRY * entries


def _sides(layout: Layout, nodes: int) -> tuple[list[float], list[float]]:
    """A box of so many nodes, and the thickness of a cut along each axis."""
    dim = max(layout.dim, 1)
    neighbours = layout.space.nnz / max(layout.space.size, 1)
    rings = max(1.0, (neighbours ** (1 / dim) - 1) / 2)  # on a lattice, neighbours = (2 rings + 1)ᵈ
    return [max(nodes, 1) ** (1 / dim)] * dim, [rings] * dim


def _entries(layouts: Sequence[Layout]) -> int:
    return sum(layout.time.nnz * layout.space.nnz for layout in layouts)


def sparse_cost(layouts: Sequence[Layout], band: Band) -> float:
    lead = max(layouts, key=lambda layout: layout.size * layout.temporal)
    sides, cuts = _sides(lead, band.width)
    halo = [0.0] * (len(sides) + 1)
    lasting = band.border / band.width
    flops = _dissection_flops([band.count, *sides], [max(band.bandwidth, 1), *cuts], halo, lasting)
    flops += band.border * band.size * min(band.border, band.width) / 4
    return _sparse_total(flops, _entries(layouts))


def banded_cost(band: Band) -> float:
    return band.flops() + _BLOCK_OVERHEAD * band.count


def dense_sparse_cost(band: Band) -> float:
    """That of the sparse solver, where the blocks are full."""
    height = (2 * band.bandwidth + 1) * band.width + min(band.border, 2 * band.width)
    return _sparse_total(band.flops(), band.count * band.width * height)


def mesh_cost(layouts: Sequence[Layout]) -> float:
    """That of the cheaper solver, with all nodes as unknowns."""
    if any(layout.temporal for layout in layouts):
        band = Band([Extent.of(layout) for layout in layouts])
        return min(banded_cost(band), sparse_cost(layouts, band))
    boxes = [(layout.time.size, *_sides(layout, layout.space.size)) for layout in layouts]
    flops = sum(n * _dissection_flops(s, cuts, [0.0] * len(s), 0) for n, s, cuts in boxes)
    return _sparse_total(flops * len(layouts) ** 2, _entries(layouts))


def site_cost(extents: Sequence[Extent], eliminated: Sequence[tuple[int, int]]) -> float:
    """That of the station solver, which leaves these extents. Each mesh that is `eliminated` has
    (nodes, sites)."""
    band = Band(extents)
    of_meshes = sum(nodes * sites * (_SOLVED_NODE + 4 * sites) for nodes, sites in eliminated)
    return min(banded_cost(band), dense_sparse_cost(band)) + of_meshes


def exact_work(band: Band, cost: float) -> Work:
    """For a solver whose factorisation costs this."""
    factor = 8.0 * band.count * band.width * ((band.bandwidth + 1) * band.width + band.border)
    held = min(_FACTORS_HELD * factor, 2 * memory_budget()) + _FACTORS_HELD * 8.0 * band.border**2
    return Work(cost * _FIT_SECONDS, _PROCESS_BYTES + held)


def iterative_work(unknowns: int, rows: int) -> Work:
    seconds, size = np.array([unknowns, rows]) @ _ITERATIVE_WORK
    return Work(_LEAST_ITERATIVE + seconds, _PROCESS_BYTES + size)


def mesh_seconds(layouts: Sequence[Layout]) -> float:
    """Those of an exact fit with all nodes as unknowns."""
    return mesh_cost(layouts) * _FIT_SECONDS


def panel_seconds(times: int, width: int, bandwidth: int, border: int) -> float:
    """Those of an exact fit with full blocks of this width, before any is built."""
    reach = min(bandwidth, times - 1)
    in_time = Pattern(sparse.eye_array(times) + sparse.eye_array(times, k=reach))
    band = Band([Extent(in_time, width, True), Extent(Pattern(sparse.eye_array(1)), border, False)])
    return min(banded_cost(band), dense_sparse_cost(band)) * _FIT_SECONDS
