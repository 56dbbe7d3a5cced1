"""How much of a field's variance is lost to rounding when its precision is factorised.

Each entry of Q is off by about ε times itself. Where a range spans very many cells, the entries
are vast and nearly cancel, so a smooth pattern changes by up to the share ε Q⁻¹ diag(Q).
"""

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Params
from femspde.fields._block import Block
from femspde.linalg import factorise
from femspde.mesh import Mesh, geometry_of

_TOLERATED = 0.01  # of the bound; the error itself is mostly a tenth of that


def _bound(block: Block, params: Params) -> float:
    precision = block.precision(params)
    layout = precision.layout
    diagonals = precision.values[:, layout.space.rows == layout.space.columns]
    in_time = np.array([matrix.diagonal() for matrix in layout.time_matrices])
    if not layout.temporal:
        shares = block.own_factor(params).solve((in_time.T @ diagonals).ravel())
    else:  # patterns that stay the same in time need only a factor in space
        steady = np.array([matrix.sum() for matrix in layout.time_matrices]) @ precision.values
        shares = factorise(layout.space.matrix(steady)).solve(in_time.sum(axis=1) @ diagonals)
    return float(np.finfo(float).eps * np.abs(shares).max())


def rounding_advice(block: Block, mesh: Mesh, params: Params) -> list[str]:
    if block.shared.get("rounding", (None,))[0] != params:  # every prediction asks again
        try:
            bound = _bound(block, params)
        except NumericalError:
            bound = np.inf
        block.shared["rounding"] = dict(params), bound
    if (bound := block.shared["rounding"][1]) < _TOLERATED:
        return []
    geometry = geometry_of(mesh)
    finest = (geometry.stiffness.diagonal() / geometry.node_measures).argmax()
    near = ", ".join(f"{x:.8g}" for x in mesh.points[finest])
    amount = f"by up to {bound:.0%}" if bound < 0.5 else "altogether"
    return [
        f"Rounding may spoil the variances {amount}: the field is too smooth, or its range too "
        f"long, for cells as short as those at ({near}). Use a lower smoothness or longer cells. "
        "On a network, a larger tolerance merges a knot of short lines."
    ]
