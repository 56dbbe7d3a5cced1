"""The choice between the general and the block-banded solver, by their estimated cost."""

import math
from collections.abc import Sequence
from typing import Any

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Sparse
from femspde.linalg._band_layout import BandLayout
from femspde.linalg._banded import BandedSystem
from femspde.linalg._cholesky import backend
from femspde.linalg._iterative import Iterative
from femspde.linalg._kronecker import Layout
from femspde.linalg._panel import PanelSystem
from femspde.linalg._split import SplitSystem, TimeSplit
from femspde.linalg._system import SparseSystem, System

_SOLVERS = ("auto", "sparse", "banded", "panel")
# Costs in flops of dense BLAS, fitted to timings of both solvers from 60 to 3,000 nodes.
_SPARSE_FLOP = {"cholmod": 7.0, "superlu": 100.0}
_SPARSE_ENTRY = 4000.0  # assembling and permuting one stored entry
_BLOCK_OVERHEAD = 2e7  # the Python round one block column


def _dissection_flops(
    sides: list[float], cuts: list[float], halo: list[float], lasting: float
) -> float:
    """Nested dissection of a box of unknowns. A cut across axis k is cuts[k] thick, and halo[k]
    of that axis's two faces already lie on separators. Each node also has `lasting` unknowns, which
    meet it at every time: the first axis."""
    volume = math.prod(sides)
    outer = sum(
        volume / side * cut * faces for side, cut, faces in zip(sides, cuts, halo, strict=True)
    )
    outer += lasting * volume / sides[0]
    axis = max(range(len(sides)), key=lambda k: sides[k] / cuts[k])
    whole = sides[axis] <= 2 * cuts[axis]
    inner = volume if whole else volume / sides[axis] * cuts[axis]
    own = inner * (inner**2 / 3 + inner * outer + outer**2)
    if whole:
        return own
    sides, halo = sides.copy(), halo.copy()
    sides[axis], halo[axis] = (sides[axis] - cuts[axis]) / 2, 1 + halo[axis] / 2
    return own + 2 * _dissection_flops(sides, cuts, halo, lasting)


def _sparse_cost(band: BandLayout) -> float:
    lead = max(band.layouts, key=lambda layout: layout.size * layout.temporal)
    dim, neighbours = lead.dim, lead.space.nnz / lead.space.size
    rings = max(1.0, (neighbours ** (1 / dim) - 1) / 2)
    sides = [band.count, *[band.width ** (1 / dim)] * dim]
    cuts = [max(band.reach, 1), *[rings] * dim]
    flops = _dissection_flops(sides, cuts, [0.0] * (dim + 1), band.border / band.width)
    flops += band.border * band.size * min(band.border, band.width) / 4
    entries = sum(layout.time.nnz * layout.space.nnz for layout in band.layouts)
    return _SPARSE_FLOP[backend()] * flops + _SPARSE_ENTRY * entries


def checked_solver(solver: Any) -> Any:
    return (
        solver
        if isinstance(solver, Iterative | TimeSplit)
        else _checks.one_of("solver", solver, _SOLVERS)
    )


def make_system(layouts: Sequence[Layout], design: Sparse, solver: Any = "auto") -> System:
    temporal = any(layout.temporal for layout in layouts)
    if solver == "sparse" or (solver == "auto" and not temporal):
        return SparseSystem(layouts, design)
    if not temporal:
        raise InputError(f"solver={solver!r} needs a space-time field.")
    band = BandLayout(layouts, design)
    if isinstance(solver, TimeSplit):
        return SplitSystem(band, solver)
    if solver == "banded":
        return BandedSystem(band)
    if solver == "panel" or band.flops() + _BLOCK_OVERHEAD * band.count < _sparse_cost(band):
        return PanelSystem(band, required=solver == "panel")
    return SparseSystem(layouts, design)
