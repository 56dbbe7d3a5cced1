"""Factorisations behind one small interface, and matrices on a fixed pattern."""

from femspde.linalg._banded import ROW_CHUNK, TimeSplit
from femspde.linalg._chebyshev import Chebyshev, spectral_bound
from femspde.linalg._choice import (
    AT_SITES,
    SolverOption,
    analyse,
    checked_solver,
    may_use_sites,
    portable,
    prefers_sites,
)
from femspde.linalg._constrained import Constrained
from femspde.linalg._costs import mesh_seconds, panel_seconds
from femspde.linalg._factor import Factor, NotPositiveDefiniteError, batches, require_memory
from femspde.linalg._iterative import Iterative, StalledError
from femspde.linalg._kronecker import KroneckerSum, Layout
from femspde.linalg._pattern import Pattern, structure, summed_into
from femspde.linalg._protocols import Effort, Gram, System
from femspde.linalg._sparse import (
    GET_CHOLMOD,
    Cholesky,
    SparseFactor,
    backend,
    binding,
    cholmod_obstacle,
    factorise,
)
from femspde.linalg._threads import in_threads, serial_numpy

__all__ = ["Iterative", "TimeSplit", "backend"]
