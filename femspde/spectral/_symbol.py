"""Symbols of operators, which compose as the operators do."""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array

Frequencies = Sequence[Array]  # one array for each axis; they broadcast against each other
InSpace = Callable[[Frequencies], Any]


def squared_norm(xi: Frequencies) -> Any:
    return sum(component**2 for component in xi)


class Symbol:
    """The function g by which an operator multiplies the wave exp(i(ξ·x + ωt)).

    Symbols add, subtract, multiply and take real powers, among themselves and with numbers.

    Args:
        function: g(xi), or g(xi, omega) if `temporal`. `xi` holds one array for each axis.
        isotropic: Whether g depends on ξ only through its length, which allows faster and more
            accurate covariances, and a model on the sphere.
    """

    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(
        self, function: Callable[..., Any], *, temporal: bool = False, isotropic: bool = False
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {function!r}.")
        self._function = function if temporal else lambda xi, omega: function(xi)
        self._temporal, self._isotropic = temporal, isotropic
        # Where |g| = |Σ terms[β](ξ) (iω)^β| ^ exponent is known, time can be treated exactly.
        self._terms: dict[float, InSpace] | None = None if temporal else {0: function}
        self._exponent = 1.0

    def __call__(self, xi: Frequencies, omega: Any = 0.0) -> Array:
        return np.asarray(self._function(xi, omega))

    def _joined(self, other: "Symbol", function: Callable[..., Any]) -> "Symbol":
        isotropic = self._isotropic and other._isotropic
        if self._temporal or other._temporal:
            return Symbol(function, temporal=True, isotropic=isotropic)
        return Symbol(lambda xi: function(xi, 0.0), isotropic=isotropic)

    def __add__(self, other: Any) -> "Symbol":
        other = as_symbol(other)
        result = self._joined(other, lambda xi, omega: self(xi, omega) + other(xi, omega))
        if (
            result._temporal
            and self._terms
            and other._terms
            and self._exponent == other._exponent == 1
        ):
            result._terms = _collected([*self._terms.items(), *other._terms.items()])
        return result

    def __mul__(self, other: Any) -> "Symbol":
        other = as_symbol(other)
        result = self._joined(other, lambda xi, omega: self(xi, omega) * other(xi, omega))
        if not (result._temporal and self._terms and other._terms):
            return result
        first, second = (self, other) if self._temporal else (other, self)
        if not second._temporal and first._exponent != 1:
            second = Symbol(lambda xi, factor=second: np.abs(factor(xi)) ** (1 / first._exponent))
        elif first._exponent != second._exponent:
            return result
        if not first._terms or not second._terms:
            return result
        products = [
            (p + q, _product(f, g))
            for p, f in first._terms.items()
            for q, g in second._terms.items()
        ]
        result._terms, result._exponent = _collected(products), first._exponent
        return result

    def __pow__(self, exponent: float) -> "Symbol":
        exponent = _checks.finite("A symbol's exponent", exponent)

        def power(xi: Frequencies, omega: Any) -> Any:
            base = self(xi, omega)
            negative = exponent % 1 and not np.iscomplexobj(base) and np.any(base < 0)
            return (base + 0j if negative else base) ** exponent

        result = self._joined(self, power)
        if self._temporal and self._terms:
            if len(self._terms) == 1 and self._exponent == 1:
                ((order, factor),) = self._terms.items()
                result._terms = {order * exponent: lambda xi: Symbol(factor).__pow__(exponent)(xi)}
            else:
                result._terms, result._exponent = self._terms, self._exponent * exponent
        return result

    def __neg__(self) -> "Symbol":
        return self * -1

    def __sub__(self, other: Any) -> "Symbol":
        return self + -as_symbol(other)

    def __rsub__(self, other: Any) -> "Symbol":
        return -self + other

    def __truediv__(self, other: Any) -> "Symbol":
        return self * as_symbol(other) ** -1

    __radd__, __rmul__ = __add__, __mul__


def _product(first: InSpace, second: InSpace) -> InSpace:
    return lambda xi: first(xi) * second(xi)


def _collected(terms: Sequence[tuple[float, InSpace]]) -> dict[float, InSpace]:
    def total(order: float) -> InSpace:
        return lambda xi: sum(factor(xi) for own, factor in terms if own == order)

    return {order: total(order) for order, _ in terms}


def as_symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if not isinstance(value, Number):
        raise InputError(
            f"Expected a Symbol or a number, not {value!r}. Wrap a function in Symbol."
        )
    return Symbol(lambda xi: value * 1.0, isotropic=True)  # type: ignore[operator]


def derivative(axis: int) -> Symbol:
    """∂/∂x along an axis, counted from 0."""
    axis = _checks.count("axis", axis, least=0)

    def along(xi: Frequencies) -> Any:
        if axis >= len(xi):
            raise InputError(f"derivative({axis}) needs more than {len(xi)} dimension(s).")
        return 1j * xi[axis]

    return Symbol(along)


laplacian = Symbol(lambda xi: -squared_norm(xi), isotropic=True)
dt = Symbol(lambda xi, omega: 1j * omega, temporal=True, isotropic=True)
dt._terms = {1: lambda xi: 1.0}
