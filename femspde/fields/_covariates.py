"""Covariates at the nodes, by which a field's range or sigma varies in space."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputWarning, warn
from femspde._types import Array, Params
from femspde.fields._parameter import Parameter, real
from femspde.mesh import Mesh

OfPoints: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]  # values, or a function for them
Covariates: TypeAlias = Mapping[str, OfPoints] | pd.DataFrame | ArrayLike

_FARTHEST_ZERO = 100  # in widths of a covariate; beyond, exp(slope · covariate) may overflow


def node_covariates(name: str, covariates: Covariates | None, mesh: Mesh) -> dict[str, Array]:
    """Named vectors over the nodes, from a mapping, a DataFrame or the columns of an array."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        array = _checks.floats(name, covariates)
        covariates = {str(k): column for k, column in enumerate(np.atleast_2d(array.T), start=1)}
    vectors = {}
    for key, given in covariates.items():
        values = given(mesh.points) if callable(given) else given
        vectors[str(key)] = _checks.vector(f"{name}[{key!r}]", values, mesh.n_nodes)
    for key, vector in vectors.items():
        if 0 < _FARTHEST_ZERO * np.ptp(vector) < abs(vector.mean()):
            warn(
                f"{name}[{key!r}] lies far from zero, where the parameter that it scales is given, "
                f"and that value may overflow. Subtract about {vector.mean():.6g} from it.",
                InputWarning,
            )
    return vectors


def slopes(prefix: str, covariates: Mapping[str, Array]) -> dict[str, Parameter]:
    return {f"{prefix}_{key}": real(scale=1 / (np.ptp(v) or 1)) for key, v in covariates.items()}


def log_linear(prefix: str, covariates: Mapping[str, Array], params: Params) -> Array:
    """Σ slope · covariate at each node; a plain zero if there are none."""
    return np.asarray(sum(params[f"{prefix}_{key}"] * v for key, v in covariates.items()))
