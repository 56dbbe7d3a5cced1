"""Symbols of operators, which compose as the operators do."""

from collections.abc import Callable
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._multiplier import Frequencies, Multiplier, in_space, squared_norm


class Symbol:
    """The function g by which an operator multiplies the wave exp(i(ξ·x + ωt)).

    Symbols add, subtract, multiply and take real powers, among themselves and with numbers.

    Args:
        function: g(xi), or g(xi, omega) if `temporal`. `xi` holds one array for each axis.
        temporal: Whether g depends on the frequency ω in time.
        isotropic: Whether g depends on ξ only through its length, which allows faster and more
            accurate covariances, and a model on the sphere.

    Examples:
        >>> import femspde as fs
        >>> damping = fs.spectral.Symbol(lambda xi: abs(xi[0]))
        >>> operator = 1 - fs.spectral.laplacian + damping
        >>> float(operator([3.0, 4.0]))
        29.0
    """

    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(
        self, function: Callable[..., ArrayLike], *, temporal: bool = False, isotropic: bool = False
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {function!r}.")
        if isinstance(function, Multiplier):  # the result of arithmetic, which knows its own kind
            self._multiplier = function
        elif temporal:
            self._multiplier = Multiplier(function, temporal=True, isotropic=isotropic)
        else:
            self._multiplier = in_space(function, isotropic=isotropic)

    def __call__(self, xi: Frequencies, omega: Array | float = 0.0) -> Array:
        """Evaluate g.

        Args:
            xi: Angular frequencies in space, one array for each axis.
            omega: Angular frequencies in time. All the arrays broadcast against each other.

        Returns:
            g(ξ, ω), real or complex.
        """
        return self._multiplier(xi, omega)

    def __add__(self, other: "Symbol | complex") -> "Symbol":
        return Symbol(self._multiplier + multiplier_of(other))

    def __mul__(self, other: "Symbol | complex") -> "Symbol":
        return Symbol(self._multiplier * multiplier_of(other))

    def __pow__(self, exponent: float) -> "Symbol":
        return Symbol(self._multiplier ** _checks.finite("A symbol's exponent", exponent))

    def __neg__(self) -> "Symbol":
        return self * -1

    def __sub__(self, other: "Symbol | complex") -> "Symbol":
        return self + -Symbol(multiplier_of(other))

    def __rsub__(self, other: "Symbol | complex") -> "Symbol":
        return -self + other

    def __truediv__(self, other: "Symbol | complex") -> "Symbol":
        return self * Symbol(multiplier_of(other)) ** -1

    __radd__ = __add__
    __rmul__ = __mul__


def multiplier_of(value: Symbol | complex) -> Multiplier:
    """What stands behind a symbol. A number is a constant one."""
    if isinstance(value, Symbol):
        return value._multiplier  # noqa: SLF001 - the one way from a Symbol to its Multiplier
    if not isinstance(value, Number):
        raise InputError(
            f"Expected a Symbol or a number, not {value!r}. Wrap a function in Symbol."
        )
    return in_space(lambda xi: value * 1.0, isotropic=True)


def derivative(axis: int) -> Symbol:
    """∂/∂x along an axis.

    Args:
        axis: The axis of space, counted from 0.

    Returns:
        The symbol iξ of that axis.
    """
    axis = _checks.count("axis", axis, least=0)

    def along(xi: Frequencies) -> Array:
        if axis >= len(xi):
            raise InputError(f"derivative({axis}) needs more than {len(xi)} dimension(s).")
        return 1j * xi[axis]

    return Symbol(along)


laplacian = Symbol(lambda xi: -squared_norm(xi), isotropic=True)
"""Δ, whose symbol is −|ξ|²."""

dt = Symbol(
    Multiplier(
        lambda xi, omega: 1j * omega,
        temporal=True,
        isotropic=True,
        terms={1: lambda xi: np.ones(())},
    )
)
"""∂/∂t, whose symbol is iω."""
