"""The algebra of symbols, which keeps track of how each depends on time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from femspde._types import Array

Frequencies = Sequence[Array]  # one array for each axis; they broadcast against each other
Density = Callable[[Frequencies], Array]  # any function of the frequencies
Terms = dict[float, Density]  # for each power β of iω, its coefficient


def squared_norm(components: Sequence[Array]) -> Array:
    return np.asarray(sum(component**2 for component in components))


def common_shape(xi: Frequencies) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, xi))


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A Fourier multiplier g(ξ, ω): what stands behind a `Symbol`.

    Where `terms` is known, |g| = |Σ terms[β](ξ) (iω)^β| ^ exponent, and time can be treated
    exactly. In space alone the only term is g itself, at β = 0.
    """

    function: Callable[[Frequencies, Array | float], ArrayLike]
    temporal: bool
    isotropic: bool
    terms: Terms | None = None
    exponent: float = 1.0

    def __call__(self, xi: Frequencies, omega: Array | float = 0.0) -> Array:
        return np.asarray(self.function(xi, omega))

    def __add__(self, other: "Multiplier") -> "Multiplier":
        total = _joined(self, other, lambda xi, omega: self(xi, omega) + other(xi, omega))
        if not (total.temporal and self.terms and other.terms):
            return total
        if self.exponent != 1 or other.exponent != 1:
            return total
        return replace(total, terms=_collected([*self.terms.items(), *other.terms.items()]))

    def __mul__(self, other: "Multiplier") -> "Multiplier":
        product = _joined(self, other, lambda xi, omega: self(xi, omega) * other(xi, omega))
        if not product.temporal:
            return product
        in_time, factor = (self, other) if self.temporal else (other, self)
        factor_terms = _terms_under(in_time.exponent, factor)
        if not in_time.terms or not factor_terms:
            return product
        terms = [
            (p + q, _product(f, g))
            for p, f in in_time.terms.items()
            for q, g in factor_terms.items()
        ]
        return replace(product, terms=_collected(terms), exponent=in_time.exponent)

    def __pow__(self, exponent: float) -> "Multiplier":
        power = _joined(self, self, lambda xi, omega: _power(self(xi, omega), exponent))
        if not (self.temporal and self.terms):
            return power
        if len(self.terms) > 1 or self.exponent != 1:
            return replace(power, terms=self.terms, exponent=self.exponent * exponent)
        ((order, coefficient),) = self.terms.items()
        return replace(
            power, terms={order * exponent: lambda xi: _power(coefficient(xi), exponent)}
        )


def in_space(function: Callable[[Frequencies], ArrayLike], *, isotropic: bool) -> Multiplier:
    """The multiplier g(ξ), which does not depend on ω."""
    return Multiplier(
        lambda xi, omega: function(xi),
        temporal=False,
        isotropic=isotropic,
        terms={0: lambda xi: np.asarray(function(xi))},
    )


def _joined(
    first: Multiplier, second: Multiplier, function: Callable[[Frequencies, Array | float], Array]
) -> Multiplier:
    """A function of two multipliers, of whose form in time nothing is known yet."""
    isotropic = first.isotropic and second.isotropic
    if first.temporal or second.temporal:
        return Multiplier(function, temporal=True, isotropic=isotropic)
    return in_space(lambda xi: function(xi, 0.0), isotropic=isotropic)


def _terms_under(exponent: float, factor: Multiplier) -> Terms | None:
    """The terms with which |factor| = |Σ terms| ^ exponent, if there are any."""
    if factor.exponent == exponent:
        return factor.terms
    if factor.temporal:
        return None
    return {0: lambda xi: np.abs(factor(xi)) ** (1 / exponent)}


def _power(base: Array, exponent: float) -> Array:
    needs_complex = exponent % 1 and not np.iscomplexobj(base) and np.any(base < 0)
    return (base + 0j if needs_complex else base) ** exponent


def _product(first: Density, second: Density) -> Density:
    return lambda xi: first(xi) * second(xi)


def _collected(terms: Sequence[tuple[float, Density]]) -> Terms:
    """Add up the coefficients of equal powers."""

    def total(order: float) -> Density:
        return lambda xi: np.asarray(sum(term(xi) for own, term in terms if own == order))

    return {order: total(order) for order, _ in terms}
