"""General sparse Cholesky, by CHOLMOD or SuperLU, with the selected inverse."""

from femspde.linalg._sparse.bindings import GET_CHOLMOD, backend, binding, cholmod_obstacle
from femspde.linalg._sparse.cholesky import BareFactor, Cholesky, SparseFactor, factorise
from femspde.linalg._sparse.system import SparseSystem
