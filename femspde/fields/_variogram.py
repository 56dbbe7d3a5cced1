"""The Matérn variogram, quickly and to a few digits."""

import numpy as np
from scipy.special import gammaln, kve

from femspde._types import Array

_TABLE = np.geomspace(1e-5, 60, 400)  # κ · distance


def variogram(distances: Array | float, range_: float, nu: float) -> Array:
    """1 − the Matérn correlation, through a table in which it is nearly a straight line."""
    log_correlation = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(_TABLE) - _TABLE
    values = -np.expm1(log_correlation + np.log(kve(nu, _TABLE)))
    scaled = np.maximum(np.sqrt(8 * nu) / range_ * np.asarray(distances), 1e-300)
    logs = np.interp(np.log(scaled), np.log(_TABLE), np.log(np.maximum(values, 1e-300)), -np.inf)
    return np.exp(logs)
