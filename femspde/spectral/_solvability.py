"""Whether an SPDE has a stationary solution, by probing its spectrum.

One exists if source / |g|² is locally integrable, it is unique if g has no zero, and its variance
is finite if the same function is integrable over all frequencies. See Theorem 1 of Carrizo Vergara,
Allard and Desassis (2018), "A general framework for SPDE-based stationary random fields".
"""

from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.spectral import _zeros
from femspde.spectral._equation import Equation
from femspde.spectral._multiplier import Frequencies, squared_norm
from femspde.spectral._properties import Solvability
from femspde.spectral._quadrature import finite

_DECADES = 10  # in each of the three bands whose masses are compared
_DECADE_STEPS = {1: 0.1, 2: 0.25, 3: 1.0, 4: 2.5}  # by the number of axes
_DYING = 0.5  # the largest ratio of one band's mass to the last's in a convergent integral
_LASTING = 0.98  # the least such ratio in a divergent one
_FAR = 10.0 ** np.arange(3, 7)  # further out, rounding hides an oblique ridge
_NEAR = 10.0 ** -np.arange(2, 6.1, 0.5)
_ACROSS = 10.0 ** np.arange(-12, -1.4, 0.3)  # angles from a ridge
# Ratios of a ridge's mass in successive decades. An uneven ridge's must plunge, to be trusted.
_PLUNGING, _SHRINKING, _LEVEL = 0.2, 0.95, 0.99
_ON_AXIS = 1e-4  # the angle within which a ridge is left to the bands
_SAME_ORDER = 0.03
_BORDERLINE = 1e-3  # of Σ 1/p from 1, within which an integral diverges as a logarithm
_GENERIC = np.array([0.53, -0.37, 0.61, 0.46])  # a direction that is nothing special


class _Verdict(NamedTuple):
    """Whether an integral converges, and whether that is more than a guess."""

    converges: bool
    sure: bool = True


def _both(*verdicts: _Verdict) -> _Verdict:
    if _Verdict(False) in verdicts:
        return _Verdict(False)
    return _Verdict(all(v.converges for v in verdicts), all(v.sure for v in verdicts))


class _Probe:
    """A spectrum in units of the corner frequencies. Time is integrated out if that is exact."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self.axes = equation.dim + equation.costly
        self._corners = equation.corners[: self.axes]

    def _density(self, lines: Frequencies) -> Array:
        equation = self._equation
        xi = [line * corner for line, corner in zip(lines, self._corners, strict=True)]
        in_space = xi[: equation.dim]
        if equation.isotropic:
            in_space = equation.along_first_axis(np.sqrt(squared_norm(in_space)))
        if equation.costly:
            return equation.spectrum(in_space, xi[-1])
        return equation.half_spectrum(in_space, 0.0).real

    def density(self, points: Array) -> Array:
        lines = np.reshape(points, (-1, self.axes)).T
        return self._density(list(lines)).reshape(np.shape(points)[:-1])

    def height(self, points: Array) -> Array:
        heights = np.log(self.density(points))
        return np.where(np.isnan(heights), -np.inf, heights)

    def _band_ratio(self, *, outwards: bool) -> float:
        """At one end, the mass that a further ten decades add, over that of the ten before."""
        dim = self._equation.dim
        widths = [dim] if self._equation.isotropic else [1] * dim  # the dimensions of each line
        widths += [1] * (self.axes - dim)
        powers = np.arange(-3 * _DECADES, 3 * _DECADES + 0.1, _DECADE_STEPS[len(widths)])
        if not outwards:
            powers = powers[powers <= 0]
        # The density is even, so the first axis needs only one sign.
        exponents = np.ix_(powers, *[np.r_[powers, powers]] * (len(widths) - 1))
        lines = []
        for exponent, width, offset in zip(exponents, widths, _GENERIC, strict=False):
            signs = np.where(np.arange(exponent.size) < len(powers), offset, -offset)
            lines += [signs.reshape(exponent.shape) * 10.0**exponent, *[np.zeros(1)] * (width - 1)]
        mass = np.nan_to_num(self._density(lines), nan=0.0, posinf=np.inf)
        for exponent, width in zip(exponents, widths, strict=True):
            mass = mass * 10.0 ** (exponent * width)
        depths = [exponent if outwards else -exponent for exponent in exponents]
        depth = np.maximum.reduce(np.broadcast_arrays(*depths))
        bands = [(depth > k * _DECADES) & (depth <= (k + 1) * _DECADES) for k in range(3)]
        near, middle, far = (mass[band].sum() for band in bands)
        if not np.isfinite(near + middle + far):
            return np.inf
        return float(far / middle) if far else 0.0

    def at_end(self, *, outwards: bool) -> _Verdict:
        """Far out, or at the origin. The bands see any powers, but only ridges along the axes."""
        ratio = self._band_ratio(outwards=outwards)
        by_bands = _Verdict(ratio <= _DYING, not _DYING < ratio < _LASTING)
        if by_bands == _Verdict(False):
            return by_bands
        origin, radii = np.zeros(self.axes), _FAR if outwards else 1 / _FAR
        orders = np.array([self._order(origin, axis, radii) for axis in np.eye(self.axes)])
        if self.axes > 1 and (self._equation.costly or not self._equation.isotropic):
            principal, frame = _zeros.principal_orders(self.height, origin, radii)
            if not np.allclose(np.sort(principal), np.sort(orders), 0, _SAME_ORDER, True):
                straight = not np.isnan(principal[0])
                on_ridge = self._along_ridge(frame, radii, straight=straight)
                if on_ridge != _Verdict(True) and outwards and self._falls_in_space(frame[0]):
                    on_ridge = _Verdict(True)
                return _both(by_bands, on_ridge)
        if by_bands.sure:
            return by_bands
        return self._by_orders(np.sort(orders)[:: 1 if outwards else -1], origin, radii)

    def _along_ridge(self, frame: Array, radii: Array, *, straight: bool) -> _Verdict:
        """By the mass in a narrow cone round frame[0], from the last but one radius to the last."""
        across = np.stack(np.meshgrid(*[np.r_[_ACROSS, -_ACROSS]] * (self.axes - 1)), axis=-1)
        rays, weights = frame[0] + across @ frame[1:], np.abs(across).prod(axis=-1)
        before, last = (
            np.sum(finite(self.density(r * rays)) * weights) * r**self.axes for r in radii[-2:]
        )
        ratio = last / before
        if not straight:
            return _Verdict(bool(ratio < 1), bool(ratio < _PLUNGING))
        return _Verdict(bool(ratio < _SHRINKING), bool(ratio < _SHRINKING or ratio > _LEVEL))

    def _falls_in_space(self, ridge: Array) -> bool:
        """Whether the power dies out beneath a ridge, once time is integrated out.

        A resonance keeps its frequency in time, so it passes for a ridge that the rays miss.
        """
        equation, dim = self._equation, self._equation.dim
        if not equation.costly:
            return False
        oblique = np.sum(np.abs(ridge[:dim]) > _ON_AXIS * np.abs(ridge[:dim]).max()) > 1
        lines = np.array([_GENERIC[:dim], ridge[:dim]])[: 1 + oblique]
        lines *= self._corners[:dim] / np.linalg.norm(lines, axis=1, keepdims=True)
        waves = equation.waves(list(lines.T[..., None] * _FAR))
        masses = waves.total().real * _FAR**dim
        sound = np.isfinite(masses) & (waves.error * _FAR**dim <= _SAME_ORDER * masses)
        return bool(sound.all() and np.all(masses[:, -2:] <= _SHRINKING * masses[:, -3:-1]))

    def at_pole(self, pole: Array) -> _Verdict:
        for closer in (1, 1e-4):  # far out along a set of poles, the powers settle late
            radii = _NEAR * closer * np.linalg.norm(pole)
            orders, _ = _zeros.principal_orders(self.height, pole, radii)
            if (verdict := self._by_orders(orders, pole, radii)).sure:
                break
        return verdict

    def _order(self, centre: Array, direction: Array, radii: Array) -> float:
        return _zeros.order_along(self.height, centre, direction, radii)

    def _by_orders(self, orders: Array, centre: Array, radii: Array) -> _Verdict:
        """1 / Σ|xᵢ|^pᵢ is integrable far out if Σ 1/pᵢ < 1, and at its pole if Σ 1/pᵢ > 1.

        Its order in a generic direction is the last pᵢ. Other spectra have only a bound.
        """
        outwards = radii[-1] > radii[0]

        def converges(powers: Array) -> bool:
            total = np.sum(1 / np.maximum(powers, 0))
            return bool(total < 1 - _BORDERLINE if outwards else total > 1 + _BORDERLINE)

        generic = self._order(centre, _GENERIC[: self.axes], radii)
        if np.isclose(generic, orders[-1], 0, _SAME_ORDER) and not np.isnan(orders).any():
            return _Verdict(converges(orders))
        across = self.axes - (0 if outwards else np.isinf(orders).sum())
        possible = bool(np.isnan(generic)) or converges(np.full(across, generic))
        return _Verdict(possible, sure=not possible)


def solvability(equation: Equation) -> Solvability:
    """Existence, uniqueness and finite variance."""
    probe = _Probe(equation)
    points = _zeros.candidates(probe.axes)
    if np.isinf(probe.density(points)).any():  # poles fill a region, or it outgrows every power
        return Solvability(exists=False, unique=False, finite_variance=False)
    poles = _zeros.poles(probe.height, points)
    exists = _Verdict(True)
    for pole in poles:
        exists = _both(exists, probe.at_pole(pole))
        if exists == _Verdict(False):
            break
    at_origin = _Verdict(True)
    if not np.isfinite(level := probe.density(np.zeros(probe.axes))):
        at_origin = probe.at_end(outwards=False)
        # If only the highest derivative in time vanishes there, the mass lies at high ω.
        if np.isinf(level) or not np.isfinite(equation.spectrum([np.zeros(1)] * equation.dim)):
            exists = _both(exists, at_origin)
    bounded = _both(exists, at_origin)
    if bounded != _Verdict(False):
        bounded = _both(bounded, probe.at_end(outwards=True))
    verdicts = {"exists": exists, "finite_variance": bounded}
    undecided = tuple(name for name, verdict in verdicts.items() if not verdict.sure)
    unique = _has_no_zero(equation, None if equation.source else poles)
    return Solvability(exists.converges, unique, bounded.converges, undecided)


def _has_no_zero(equation: Equation, poles: list[Array] | None) -> bool:
    """`poles` are those of 1 / |g|² away from the origin, if they are known."""
    probe = _Probe(Equation(equation.symbol, None, equation.dim))
    if poles is None:
        poles = _zeros.poles(probe.height, _zeros.candidates(probe.axes))
    at_origin = equation.symbol([np.zeros(1)] * equation.dim, np.zeros(1))
    return not (poles or (at_origin == 0).any() or np.isinf(probe.density(np.zeros(probe.axes))))
