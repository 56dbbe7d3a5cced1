"""What one step in time does to each Fourier coefficient of a first-order or wave equation.

Each coefficient follows its own linear equation, whose transition over any step is Gaussian and
known. Its state is (u) in a first-order equation, and (u, u′) in a wave. See Carrizo Vergara
(2018), "Development of geostatistical models using stochastic partial differential equations".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from femspde._types import Array
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._quadrature import TIE, finite

_SMALL_ANGLE = 1e-3  # below which 1 − sinc cancels, and its limit is used


@dataclass(frozen=True)
class Transition:
    """state ← move · state + root · white noise + push · a force that is held over the step.

    The first one or two axes are those of the state, and the others those of the frequencies.
    `turn` is the phase of `move`, and `growth` the logarithm of its modulus.
    """

    move: Array
    root: Array
    push: Array
    turn: Array
    growth: Array


@dataclass(frozen=True)
class Schedule:
    """Increasing `times`, with the model at the first and on each step after it.

    The start is `stationary`, or else not random. If `steady`, the field stays stationary.
    """

    times: Array
    first: Model
    models: Sequence[Model]
    stationary: bool
    steady: bool

    @property
    def duration(self) -> float:
        return float(np.ptp(self.times))

    def variance(self, model: Model, xi: Frequencies, duration: float | None = None) -> Array:
        """The spectrum at the end, or after `duration`, if this model held throughout."""
        if self.stationary:
            return marginal(model, xi)
        root = transition(model, xi, self.duration if duration is None else duration).root
        return finite(np.sum(root[0] ** 2, axis=0))

    def start(self, xi: Frequencies) -> Array:
        """The standard deviations of the state's independent entries at the first time."""
        sd = np.sqrt(marginal(self.first, xi)) * self.stationary
        if self.first.time_order == 1:
            return sd[None]
        return np.array([sd, sd * np.sqrt(np.real(self.first.monic(xi)[1][0]))])

    def transitions(self, xi: Frequencies) -> Iterator[Transition]:
        """One for each step. It is the same object for as long as nothing changes."""
        last, length = None, 0.0
        for model, step in zip(self.models, np.diff(self.times).tolist(), strict=True):
            if model is not last or abs(step - length) > TIE * step:
                last, length = model, step
                current = transition(model, xi, step, steady=self.steady)
            yield current


def marginal(model: Model, xi: Frequencies) -> Array:
    """The stationary spectrum in space, with zero at a pole."""
    return finite(np.real(model.half_spectrum(xi, 0.0)))


def steady_rate(model: Model, xi: Frequencies) -> Array:
    """The rate in u′ + rate · u = noise. A growing mode is stationary as its mirror image is."""
    rate = finite(model.monic(xi)[1][0])
    return np.abs(rate.real) + 1j * rate.imag


def transition(model: Model, xi: Frequencies, step: float, *, steady: bool = False) -> Transition:
    forcing, (lowest, *_) = model.monic(xi)
    forcing = finite(forcing)
    if model.time_order == 2:
        return _swing(np.sqrt(finite(np.real(lowest))), forcing, step)
    if not steady:
        return _decay(finite(lowest), forcing, step)
    rate = steady_rate(model, xi)
    return _decay(rate, forcing * (rate.real > 0), step)  # an undamped mode would wander off


def _mean_decay(exponent: Array) -> Array:
    """∫₀¹ exp(−exponent · t) dt."""
    return np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)


def _decay(rate: Array, forcing: Array, step: float) -> Transition:
    """u′ + rate · u = white noise of the spectrum `forcing`.

    A step h multiplies u by exp(−rate · h), and adds the variance forcing · ∫₀ʰ |exp(−rate · t)|².
    """
    turning = np.iscomplexobj(rate) and rate.imag.any()
    exponent = step * (rate if turning else rate.real)
    turn = np.exp(-1j * exponent.imag) if turning else np.broadcast_to(1.0, rate.shape)
    move = np.exp(-exponent.real) * turn
    root = np.sqrt(forcing * step * _mean_decay(2 * exponent.real))
    push = step * _mean_decay(exponent)
    return Transition(move[None, None], root[None, None], push[None], turn, -exponent.real)


def _swing(rate: Array, forcing: Array, step: float) -> Transition:
    """u″ + rate² u = white noise of the spectrum `forcing`.

    A step h turns (u, u′) by the angle rate · h. With s = sin(rate · t) / rate, it adds the
    covariance forcing · ∫₀ʰ (s, s′)ᵀ(s, s′) dt.
    """
    angle = rate * step
    cosine = np.cos(angle)
    sine = step * np.sinc(angle / np.pi)  # sin(angle) / rate
    doubled = np.sinc(2 * angle / np.pi)
    cubic = np.where(angle < _SMALL_ANGLE, 1 / 3, (1 - doubled) / (2 * angle**2))
    # The speed's kick first, then the state's given that.
    speed_sd = np.sqrt(step * (1 + doubled) / 2)
    shared = sine**2 / (2 * speed_sd)
    own = np.sqrt(np.maximum(step**3 * cubic - shared**2, 0))
    return Transition(
        move=np.array([[cosine, sine], [-(rate**2) * sine, cosine]]),
        root=np.sqrt(forcing) * np.array([[shared, own], [speed_sd, np.zeros(rate.shape)]]),
        push=np.array([(step * np.sinc(angle / (2 * np.pi))) ** 2 / 2, sine]),
        turn=np.broadcast_to(1.0, rate.shape),
        growth=np.broadcast_to(0.0, rate.shape),
    )
