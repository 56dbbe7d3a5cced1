"""The only place that knows which solvers exist, and the choice among them by estimated cost."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Sparse
from femspde.linalg._banded import BandedSystem, BandLayout, PanelSystem, SplitSystem, TimeSplit
from femspde.linalg._iterative import Iterative, IterativeSystem
from femspde.linalg._kronecker import Layout
from femspde.linalg._protocols import Solver, System
from femspde.linalg._sparse import SparseSystem, backend

SolverOption: TypeAlias = str | Iterative | TimeSplit  # what users give as `solver`

# Costs in flops of dense BLAS, fitted to timings of both solvers from 60 to 3,000 nodes.
_SPARSE_FLOP = {"cholmod": 7.0, "superlu": 100.0}
_SPARSE_ENTRY = 4000.0  # assembling and permuting one stored entry
_BLOCK_OVERHEAD = 2e7  # the Python round one block column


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


def _sparse_cost(band: BandLayout) -> float:
    """What the general sparse solver would spend on this problem, in flops of dense BLAS."""
    lead = max(band.layouts, key=lambda layout: layout.size * layout.temporal)
    dim = lead.dim
    neighbours = lead.space.nnz / lead.space.size
    rings = max(1.0, (neighbours ** (1 / dim) - 1) / 2)  # on a lattice, neighbours = (2 rings + 1)ᵈ
    sides = [band.count, *[band.width ** (1 / dim)] * dim]
    cuts = [max(band.bandwidth, 1), *[rings] * dim]
    flops = _dissection_flops(sides, cuts, [0.0] * (dim + 1), band.border / band.width)
    flops += band.border * band.size * min(band.border, band.width) / 4
    entries = sum(layout.time.nnz * layout.space.nnz for layout in band.layouts)
    return _SPARSE_FLOP[backend()] * flops + _SPARSE_ENTRY * entries


def _band(option: SolverOption, layouts: Sequence[Layout], design: Sparse) -> BandLayout:
    if not any(layout.temporal for layout in layouts):
        raise InputError(f"solver={option!r} needs a space-time field.")
    return BandLayout(layouts, design)


def _cheapest(layouts: Sequence[Layout], design: Sparse) -> System:
    if any(layout.temporal for layout in layouts):
        band = BandLayout(layouts, design)
        if band.flops() + _BLOCK_OVERHEAD * band.count < _sparse_cost(band):
            return PanelSystem(band, required=False)
    return SparseSystem(layouts, design)


_BY_NAME: dict[str, Solver] = {
    "auto": _cheapest,
    "sparse": SparseSystem,
    "banded": lambda layouts, design: BandedSystem(_band("banded", layouts, design)),
    "panel": lambda layouts, design: PanelSystem(_band("panel", layouts, design), required=True),
}


def checked_solver(option: SolverOption) -> SolverOption:
    if isinstance(option, Iterative | TimeSplit):
        return option
    return _checks.one_of("solver", option, _BY_NAME)


def portable(option: SolverOption) -> SolverOption:
    """What stands for an option in a file or on a worker, where a Dask client cannot go."""
    return "auto" if isinstance(option, TimeSplit) else option


def analyse(layouts: Sequence[Layout], design: Sparse, option: SolverOption = "auto") -> System:
    """The system of P = blockdiag(Q₁, Q₂, …) + AᵀWA, for these layouts and the pattern of A."""
    if isinstance(option, Iterative):
        return IterativeSystem(layouts, option)
    if isinstance(option, TimeSplit):
        return SplitSystem(_band(option, layouts, design), option)
    return _BY_NAME[option](layouts, design)
