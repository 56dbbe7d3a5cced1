"""Derivatives with respect to a parameter: the complex step, checked against differences.

For an analytic f, f′(θ) = Im f(θ + ih) / h to rounding, however small h is (Squire and Trapp 1998,
"Using complex variables to estimate derivatives of real functions"). It is wrong in silence for
code that takes `abs` or drops the imaginary part, and much of SciPy refuses complex numbers.
"""

import math
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femspde._errors import NumericalError
from femspde._types import Array, Params
from femspde.fields._parameter import Parameter

_COMPLEX_STEP = 1e-40
_REAL_STEP = 1e-3  # of the room to the nearer bound; the five-point rule errs by its fourth power
_AGREEMENT = 1e-7
_ROUNDING = 100 * np.finfo(float).eps

Function = Callable[[Params], ArrayLike]


class _InThisThread(threading.local):
    """A warning filter's pattern that matches nothing, but in a thread that sets `match`."""

    pattern = "(?!)"
    match: Callable[[str], object] = re.compile(pattern).match

    def __reduce__(self) -> tuple[object, ...]:  # joblib sends the filters to its workers
        return re.compile, (self.pattern,)


@contextmanager
def _casts_unreported() -> Iterator[None]:
    """Ignore ComplexWarning in this thread. `catch_warnings` would swap every thread's filters,
    and on leaving undo whatever the others had changed."""
    here = _InThisThread()
    here.match = re.compile("").match
    entry = ("ignore", here, np.exceptions.ComplexWarning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del here.match
        current: Any = warnings.filters  # another thread may have made a copy
        for holder in (filters, current):
            with suppress(ValueError):
                holder.remove(entry)


def complex_step(function: Function, params: Params, name: str) -> Array:
    """∂function/∂name, for a function that is known to be analytic."""
    step = _COMPLEX_STEP * (abs(params[name]) or 1.0)
    return np.imag(function({**params, name: params[name] + 1j * step})) / step


def stepped(function: Callable[[Any], Any], slope: Callable[[Any], Any], x: Any) -> Any:
    """A real function, extended by its `slope` so that a complex step passes through it."""
    if not np.iscomplexobj(x):
        return function(x)
    return function(x.real) + 1j * x.imag * slope(x.real)


def derivative(
    function: Function, params: Params, name: str, parameter: Parameter, *, analytic: bool
) -> Array:
    """∂function/∂name. Unless the function is known to be `analytic`, the complex step counts only
    where differences confirm it. Every call checks, since a function may have branches."""
    if analytic:
        return complex_step(function, params, name)
    by_complex_step = _attempt(function, params, name)
    by_differences, rounding = _differences(function, params, name, parameter)
    if np.isfinite(by_differences).all():
        error = np.abs(by_complex_step - by_differences)
        agree = np.all(error <= _AGREEMENT * np.abs(by_differences) + rounding)
        return by_complex_step if agree else by_differences
    raise NumericalError(
        f"There is no derivative with respect to {name} at {params[name]:.6g}: the function is not "
        "finite beside that value. Give the Parameter the bounds within which it is."
    )


def _attempt(function: Function, params: Params, name: str) -> Array:
    """The complex step, or NaN if the function refuses complex numbers."""
    with _casts_unreported(), np.errstate(all="ignore"):
        try:
            return complex_step(function, params, name)
        except Exception:  # a fault that real numbers meet too is raised by the differences
            return np.array(np.nan)


def _differences(
    function: Function, params: Params, name: str, parameter: Parameter
) -> tuple[Array, Array]:
    """The five-point rule within the parameter's bounds, and how far rounding may move it."""
    value = params[name]
    room = min(value - parameter.lower, parameter.upper - value)
    if math.isinf(room):
        room = max(parameter.scale, _REAL_STEP * abs(value))
    step = _REAL_STEP * (room or _REAL_STEP)
    # A share may lie on its bound of zero, where the rule has one side only.
    weights = {-2: 1, -1: -8, 1: 8, 2: -1} if room else {0: -25, 1: 48, 2: -36, 3: 16, 4: -3}
    with np.errstate(all="ignore"):
        values = np.array([function({**params, name: value + k * step}) for k in weights], float)
        slope = np.tensordot(list(weights.values()), values - values[0], 1) / (12 * step)
        return slope, _ROUNDING * np.abs(values).max(axis=0) / step
