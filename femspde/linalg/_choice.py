"""The only place that knows which solvers exist, and the choice among them by estimated cost."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Sparse
from femspde.linalg import _costs as costs
from femspde.linalg._banded import (
    BandedSystem,
    BandLayout,
    Extent,
    PanelSystem,
    SplitSystem,
    TimeSplit,
)
from femspde.linalg._iterative import Iterative, MultigridSystem, SpaceTimeSystem
from femspde.linalg._kronecker import Layout
from femspde.linalg._pattern import Pattern
from femspde.linalg._protocols import Solver, System
from femspde.linalg._sparse import SparseSystem

SolverOption: TypeAlias = str | Iterative | TimeSplit  # what users give as `solver`

AT_SITES = "stations"
_SITE_OVERHEAD = 3e8  # flops; a problem that costs less is not worth reducing
_FEW_LASTING = 3  # unknowns for each one at a time


def _band(option: SolverOption, layouts: Sequence[Layout], design: Sparse) -> BandLayout:
    if not any(layout.temporal for layout in layouts):
        raise InputError(f"solver={option!r} needs a space-time field.")
    return BandLayout(layouts, design)


def _cheaper(band: BandLayout, design: Sparse, sparse_cost: float) -> System:
    banded_cost = costs.banded_cost(band)
    banded = banded_cost < sparse_cost
    system: System = (
        PanelSystem(band, required=False) if banded else SparseSystem(band.layouts, design)
    )
    system.fit_work = costs.exact_work(band, min(banded_cost, sparse_cost))
    return system


def _cheapest(layouts: Sequence[Layout], design: Sparse) -> System:
    if not any(layout.temporal for layout in layouts):
        return SparseSystem(layouts, design)
    band = BandLayout(layouts, design)
    return _cheaper(band, design, costs.sparse_cost(layouts, band))


def _at_sites(layouts: Sequence[Layout], design: Sparse) -> System:
    """For layouts that are full in space."""
    band = BandLayout(layouts, design)
    cost = costs.dense_sparse_cost(band)
    if cost <= costs.banded_cost(band):
        design = sparse.vstack([design, _new_rows(band)], format="csr")
    system = _cheaper(band, design, cost)
    system.name = AT_SITES
    return system


def _new_rows(band: BandLayout) -> Sparse:
    """The pattern of a new site at each time, whose variance needs Σ between all its entries."""
    pieces = []
    times = band.layouts[band.in_band.index(True)].time.size
    for layout, moves in zip(band.layouts, band.in_band, strict=True):
        if moves:
            pieces.append(sparse.kron(sparse.eye_array(times), np.ones((1, layout.space.size))))
        elif layout.size <= _FEW_LASTING * band.width:
            pieces.append(sparse.csr_array(np.ones((times, layout.size))))
        else:
            pieces.append(sparse.csr_array((times, layout.size)))
    return sparse.hstack(pieces, format="csr")


_BY_NAME: dict[str, Solver] = {
    "auto": _cheapest,
    "sparse": SparseSystem,
    "banded": lambda layouts, design: BandedSystem(_band("banded", layouts, design)),
    "panel": lambda layouts, design: PanelSystem(_band("panel", layouts, design), required=True),
    AT_SITES: _at_sites,
}


def checked_solver(option: SolverOption) -> SolverOption:
    if isinstance(option, Iterative | TimeSplit):
        return option
    return _checks.one_of("solver", option, _BY_NAME)


def portable(option: SolverOption) -> SolverOption:
    """What stands for an option in a file or on a worker, where a Dask client cannot go."""
    return "auto" if isinstance(option, TimeSplit) else option


def may_use_sites(option: SolverOption, repeated: Sequence[str], tangled: Sequence[str]) -> bool:
    """Whether to consider eliminating the meshes. `repeated` names the fields that are separable
    over several times or levels, and `tangled` those in time that are not."""
    if option == AT_SITES and (tangled or not repeated):
        cause = f"{tangled[0]!r} is not one" if tangled else "this model has none"
        raise InputError(
            f"solver={AT_SITES!r} needs separable fields in time, and {cause}. Those are DEMF with "
            "α_s = 0, as in orders A and C, and an AR1 or replicates of a field, with no "
            "sum_to_zero."
        )
    return option in (AT_SITES, "auto") and bool(repeated) and not tangled


def prefers_sites(
    option: SolverOption, layouts: Sequence[Layout], reduced: Sequence[tuple[Pattern, int] | None]
) -> bool:
    """Whether to do so. `reduced` has the pattern in time and the number of sites that would be
    left of each layout, or None."""
    extents = [
        Extent.of(layout) if left is None else Extent(*left, temporal=left[0].size > 1)
        for layout, left in zip(layouts, reduced, strict=True)
    ]
    if not any(extent.temporal for extent in extents):
        return False
    pairs = zip(layouts, reduced, strict=True)
    eliminated = [(layout.size // left[0].size, left[1]) for layout, left in pairs if left]
    cost = costs.site_cost(extents, eliminated) + _SITE_OVERHEAD
    return option == AT_SITES or cost < costs.mesh_cost(layouts)


def analyse(layouts: Sequence[Layout], design: Sparse, option: SolverOption = "auto") -> System:
    """The system of P = blockdiag(Q₁, Q₂, …) + AᵀWA, for these layouts and the pattern of A."""
    if isinstance(option, Iterative):
        if any(layout.temporal for layout in layouts):
            system = SpaceTimeSystem(layouts, design, option)
            system.fit_work = costs.iterative_work(*design.shape[::-1])
            return system
        return MultigridSystem(layouts, option)
    if isinstance(option, TimeSplit):
        return SplitSystem(_band(option, layouts, design), option)
    return _BY_NAME[option](layouts, design)
