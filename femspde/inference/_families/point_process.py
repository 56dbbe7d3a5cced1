"""The likelihood of a point pattern, written as that of Poisson rows."""

import numpy as np

from femspde._types import Array, Params
from femspde.inference._families.base import Columns, Faults
from femspde.inference._families.counts import Poisson

WEIGHT = "integration_weight"


class PointProcess(Poisson):
    """Σ η at the events − ∫ exp(η). Events have y = 1 and no exposure; the quadrature's points have
    y = 0 and their weight as exposure (Simpson, Illian, Lindgren, Sørbye and Rue 2016, "Going off
    grid: computationally efficient inference for log-Gaussian Cox processes")."""

    def __init__(self) -> None:
        super().__init__(exposure=WEIGHT)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return self.log_kernel(y, eta, params)

    def check_columns(self, columns: Columns) -> Faults:
        return {}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return np.full(len(y), np.log(y.sum() / columns["exposure"].sum()))
