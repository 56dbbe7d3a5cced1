"""Parameters, the unbounded scale on which they are estimated, and exact derivatives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Params

_STEP = 1e-40


@dataclass(frozen=True)
class Parameter:
    """One parameter of a field or a family.

    Attributes:
        value: Its value, or None to take a start value from the data in a `Model`.
        lower, upper: The open interval that it lies in.
        unit: "length", "time" or "response": which scale of the data suggests a start value.
        held: Whether `fit` leaves it alone unless it is named in `free`.
        scale: A typical change, for a parameter with no bounds.
    """

    value: float | None = None
    lower: float = 0.0
    upper: float = math.inf
    unit: str | None = None
    held: bool = False
    scale: float = 1.0

    def _check(self, name: str, value: Any) -> float:
        number = _checks.finite(name, value)
        # Zero is a proper value of a share, such as an oscillation; elsewhere the ends are open.
        if self.lower < number < self.upper or (number == self.lower == 0 and self.upper == 1):
            return number
        if (self.lower, self.upper) == (0, math.inf):
            raise InputError(f"{name} must be positive, not {number:g}.")
        raise InputError(
            f"{name} must lie between {self.lower:g} and {self.upper:g}, not {number:g}."
        )

    def _with(self, name: str, value: Any) -> "Parameter":
        return replace(self, value=None if value is None else self._check(name, value))

    def _to_free(self, value: float) -> float:
        """The position on the unbounded scale: log, logit or linear."""
        if math.isinf(self.lower):
            return value / self.scale if math.isinf(self.upper) else -math.log(self.upper - value)
        if math.isinf(self.upper):
            return math.log(value - self.lower)
        share = (value - self.lower) / (self.upper - self.lower) or 0.05
        return math.log(share / (1 - share))

    def _from_free(self, free: Any) -> Any:
        if math.isinf(self.lower):
            return free * self.scale if math.isinf(self.upper) else self.upper - np.exp(-free)
        if math.isinf(self.upper):
            return self.lower + np.exp(free)
        return self.lower + (self.upper - self.lower) * (1 + np.tanh(free / 2)) / 2

    def _slope(self, free: Any) -> Any:
        """d value / d free."""
        if math.isinf(self.lower):
            return self.scale + 0 * free if math.isinf(self.upper) else np.exp(-free)
        if math.isinf(self.upper):
            return np.exp(free)
        return (self.upper - self.lower) / (4 * np.cosh(free / 2) ** 2)


def real(value: float = 0.0, scale: float = 1.0) -> Parameter:
    return Parameter(value, lower=-math.inf, scale=scale)


def checked(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    return {name: parameter._with(name, parameter.value) for name, parameter in parameters.items()}


def derivative(function: Callable[[Params], Any], params: Params, name: str) -> Any:
    """∂function/∂name by the complex step, which is exact to rounding."""
    step = _STEP * (abs(params[name]) or 1.0)
    return np.imag(function({**params, name: params[name] + 1j * step})) / step
