"""Parameters, and the unbounded scale on which they are estimated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import expit

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array

Values = TypeVar("Values", float, Array)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a field or a family.

    It is estimated on an unbounded scale: the log of its distance from one bound, the logit of its
    place between two, or the value itself if it has none.

    Attributes:
        value: Its value, or None to take a start value from the data in a `Model`.
        lower: The lower end of the open interval that it lies in.
        upper: The upper end.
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


class Kinked(Parameter):
    """A parameter in which the likelihood's slope may jump at whole numbers."""


def real(value: float = 0.0, scale: float = 1.0) -> Parameter:
    """A parameter with no bounds."""
    return Parameter(value, lower=-math.inf, scale=scale)


def checked_value(parameter: Parameter, name: str, value: object) -> float:
    number = _checks.finite(name, value)
    bounds = (parameter.lower, parameter.upper)
    # Zero is a proper value of a share, such as an oscillation; elsewhere the ends are open.
    if parameter.lower < number < parameter.upper or (number == 0 and bounds == (0, 1)):
        return number
    if bounds == (0, math.inf):
        raise InputError(f"{name} must be positive, not {number:g}.")
    raise InputError(
        f"{name} must lie strictly between {bounds[0]:g} and {bounds[1]:g}, not {number:g}."
    )


def with_value(parameter: Parameter, name: str, value: object) -> Parameter:
    checked = None if value is None else checked_value(parameter, name, value)
    return replace(parameter, value=checked)


def checked_parameters(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    valid = isinstance(parameters, Mapping) and all(
        isinstance(parameter, Parameter) for parameter in parameters.values()
    )
    if not valid:
        raise InputError(
            f"parameters must be a dict such as {{'sigma': Parameter(1.0)}}, not {parameters!r}."
        )
    return {name: with_value(p, name, p.value) for name, p in parameters.items()}


def to_free(parameter: Parameter, value: float) -> float:
    """The position on the unbounded scale: linear, log or logit."""
    lower, upper = parameter.lower, parameter.upper
    if math.isinf(lower):
        return value / parameter.scale if math.isinf(upper) else -math.log(upper - value)
    if math.isinf(upper):
        return math.log(value - lower)
    share = (value - lower) / (upper - lower)
    return math.log(share / (1 - share))


def from_free(parameter: Parameter, free: Values) -> Values:
    lower, upper = parameter.lower, parameter.upper
    if math.isinf(lower):
        return free * parameter.scale if math.isinf(upper) else upper - np.exp(-free)
    if math.isinf(upper):
        return lower + np.exp(free)
    return lower + (upper - lower) * expit(free)


def jacobian(parameter: Parameter, free: Values) -> Values:
    """d value / d free."""
    lower, upper = parameter.lower, parameter.upper
    if math.isinf(lower):
        return parameter.scale + 0 * free if math.isinf(upper) else np.exp(-free)
    if math.isinf(upper):
        return np.exp(free)
    return (upper - lower) / (4 * np.cosh(free / 2) ** 2)


def log_jacobian_derivative(parameter: Parameter, free: float) -> float:
    """d log jacobian / d free."""
    if math.isinf(parameter.lower):
        return 0.0 if math.isinf(parameter.upper) else -1.0
    return 1.0 if math.isinf(parameter.upper) else -math.tanh(free / 2)


def start_value(parameter: Parameter, scales: Mapping[str, float]) -> float:
    """The data's scale for the parameter's unit, or else the middle of the unbounded scale."""
    suggested = scales.get(str(parameter.unit), math.nan)
    if parameter.lower < suggested < parameter.upper:
        return suggested
    return float(from_free(parameter, 0.0))
