"""The Monte Carlo errors of a likelihood and its gradient, where the solver estimates them."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from femspde._types import Array, Params
from femspde.fields import derivative
from femspde.inference._laplace.density import JointDensity, ResponseRows
from femspde.linalg import Factor


class Estimated(float):
    """A number that rests on random probes, with its Monte Carlo standard `error`."""

    error: float

    def __new__(cls, value: float, error: float) -> Self:
        number = super().__new__(cls, value)
        number.error = float(error)
        return number

    def __getnewargs__(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self), self.error

    def __repr__(self) -> str:
        return f"{float(self):.10g} ± {self.error:.2g}"


def standard_error(replicates: Array) -> Array:
    """Of their mean along the first axis."""
    return np.sqrt(np.var(replicates, axis=0, ddof=1) / len(replicates))


def gradient_covariance(density: JointDensity, factor: Factor, names: Sequence[str]) -> Array:
    """That of the gradient's error, (n_names, n_names), for Gaussian noise and P's `factor`."""
    model = density.assembly.model
    traces, variances = density.system.replicates(factor)
    slopes = {name: np.zeros(len(variances)) for name in names}
    for (block, q), trace in zip(density.factors.items(), traces, strict=False):
        for local, name in model.names[block].items():
            if name in slopes:
                of_p = np.tensordot(trace, q.derivative(local).values)
                slopes[name] += (q.logdet_derivatives(local) - of_p) / 2
    for prefix, response in density.responses.items():
        for local, parameter in response.likelihood.family.parameters.items():
            if (name := f"{prefix}noise.{local}") in slopes:
                second = partial(_second, response, density.predictor.offset[response.rows])
                change = derivative(second, response.params, local, parameter, analytic=True)
                if variances.shape[1] == 1:
                    slopes[name] += variances[:, 0] * change.sum() / 2
                else:
                    slopes[name] += variances[:, response.rows] @ change / 2
    return np.atleast_2d(np.cov(list(slopes.values()))) / len(variances)


def _second(response: ResponseRows, eta: Array, params: Params) -> Array:
    return response.likelihood.derivatives(response.y, eta, params)[1]
