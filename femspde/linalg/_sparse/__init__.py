"""General sparse Cholesky, by CHOLMOD or SuperLU, with the selected inverse."""

from femspde.linalg._sparse.cholesky import (
    GET_CHOLMOD,
    BareFactor,
    Cholesky,
    SparseFactor,
    backend,
    factorise,
)
from femspde.linalg._sparse.cholmod import obstacle as cholmod_obstacle
from femspde.linalg._sparse.system import SparseSystem
