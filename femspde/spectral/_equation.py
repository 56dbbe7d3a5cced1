"""The equation L u = source in the frequency domain: its spectrum and its form in time."""

from functools import cached_property

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral import _in_time
from femspde.spectral._multiplier import Frequencies, Multiplier, common_shape
from femspde.spectral._pieces import Waves
from femspde.spectral._quadrature import TIE, quietly


class Equation:
    """L u = source, whose stationary solution has the spectrum S = gain · S_source / |g|².

    `symbol` is g. Without a `source`, S_source = 1. Every `xi` holds `dim` arrays, and results
    have the shape to which these broadcast.
    """

    def __init__(self, symbol: Multiplier, source: "Equation | None", dim: int) -> None:
        self.symbol = symbol
        self.source = source
        self.dim = int(_checks.one_of("dim", dim, (1, 2, 3)))
        if source is not None and source.dim != self.dim:
            raise InputError(
                f"source is in {source.dim} dimension(s), and the model in {self.dim}."
            )
        self.isotropic: bool = symbol.isotropic and (source is None or source.isotropic)
        self.gain = 1.0

    @property
    def temporal(self) -> bool:
        return self.symbol.temporal or not self._white_in_time

    @property
    def costly(self) -> bool:
        """Whether each frequency in space needs a quadrature over those in time."""
        return self.temporal and not self.time_order

    @property
    def _white_in_time(self) -> bool:
        return self.source is None or not self.source.temporal

    def source_spectrum(self, xi: Frequencies, omega: Array | float = 0.0) -> Array | float:
        """gain · S_source."""
        if self.source is None:
            return self.gain
        return self.gain * self.source.spectrum(xi, omega)

    def spectrum(self, xi: Frequencies, omega: Array | float = 0.0) -> Array:
        """S(ξ, ω)."""
        g = self.symbol(xi, omega)
        squared_modulus = g.real**2 + g.imag**2 if np.iscomplexobj(g) else g**2
        shape = common_shape([*xi, np.asarray(omega)] if self.temporal else xi)
        return np.broadcast_to(self.source_spectrum(xi, omega) / squared_modulus, shape)

    def half_spectrum(self, xi: Frequencies, lag: float) -> Array:
        """The spectrum in space of the covariance at this lag in time."""
        return self.waves(xi, lag).total()

    def waves(self, xi: Frequencies, lag: float = 0.0) -> Waves:
        """The half spectrum, with the phases by which it oscillates kept apart."""
        if not self.temporal:
            return Waves(self.spectrum(xi)[None])
        if self.costly:
            return _in_time.by_quadrature(self.spectrum, xi, lag, self.corners[-1])
        forcing, lower = self.monic(xi)
        if self.time_order == 1:
            return _in_time.first_order(lower[0], self.symbol.exponent, lag).times(forcing)
        stiffness, damping = lower
        return _in_time.second_order(damping, stiffness, lag).times(forcing)

    def along_first_axis(self, lengths: Array) -> list[Array]:
        """Frequencies of these lengths, for an isotropic equation."""
        return [lengths, *[np.zeros(1)] * (self.dim - 1)]

    @cached_property
    def time_order(self) -> int:
        """The order in time, if the covariance in time has a closed form; otherwise 0."""
        if not (self.symbol.temporal and self.symbol.terms and self._white_in_time):
            return 0
        orders = set(self.symbol.terms)
        if not (orders <= {0, 1, 2} and _terms_hold(self.symbol, self.dim)):
            return 0
        if max(orders) == 1 and self.symbol.exponent > 0.5:
            return 1
        return 2 if max(orders) == 2 and self.symbol.exponent == 1 else 0

    def monic(self, xi: Frequencies) -> tuple[Array, list[Array]]:
        """The spectrum of the forcing, and the lower coefficients, once the highest is made 1.

        The coefficients are those of 1, iω, … in g, up to the `time_order`.
        """
        terms = self.symbol.terms or {}
        zeros = np.zeros(common_shape(xi))
        orders = range(self.time_order + 1)
        *lower, highest = (terms[k](xi) + zeros if k in terms else zeros for k in orders)
        forcing = self.source_spectrum(xi) / np.abs(highest) ** (2 * self.symbol.exponent)
        return forcing, [coefficient / highest for coefficient in lower]

    @property
    def can_step(self) -> bool:
        """Whether it is u′ + au = noise, or u″ + au = noise with a ≥ 0, at every frequency."""
        if self.time_order == 1:
            return self.symbol.exponent == 1
        if self.time_order != 2:
            return False
        probe = [np.logspace(-3, 3, 7)] * self.dim
        _, (stiffness, damping) = self.monic(probe)
        if damping.any() or np.imag(stiffness).any():
            return False
        return bool(np.all(np.real(stiffness) >= 0))

    @cached_property
    @quietly
    def corners(self) -> Array:
        """Along each axis, time last, the frequency about which the spectrum starts to fall.

        That is where a decade holds the most power, or 1 if the power has no peak.
        """
        probe = np.logspace(-12, 12, 481)
        corners = []
        for axis in range(self.dim + self.temporal):
            *xi, omega = (probe * (k == axis) for k in range(self.dim + 1))
            power = np.nan_to_num(self.spectrum(xi, omega) * probe, posinf=0.0)
            peak = int(np.argmax(power >= power.max() * (1 - TIE)))  # the first of a flat top
            corners.append(probe[peak] if 0 < peak < len(probe) - 1 else 1.0)
        return np.array(corners)


@quietly
def _terms_hold(symbol: Multiplier, dim: int) -> bool:
    """Whether the terms give |g|. A root may take another branch: √(−(iω)²) is |ω|, not ±ω."""
    rng = np.random.default_rng(0)
    *xi, omega = (
        rng.normal(size=(dim + 1, 400)) * 10 ** rng.uniform(-9, 9, (2, 400))[[0] * dim + [1]]
    )
    parts = [term(xi) * (1j * omega) ** order for order, term in (symbol.terms or {}).items()]
    size = sum(map(np.abs, parts))
    difference = np.abs(sum(parts)) - np.abs(symbol(xi, omega)) ** (1 / symbol.exponent)
    sound = np.isfinite(difference) & (symbol(xi, omega) != 0)
    return bool(np.all((np.abs(difference) <= TIE * size)[sound]))
