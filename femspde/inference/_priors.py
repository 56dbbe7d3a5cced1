"""Priors for parameters and coefficients.

The penalised-complexity priors are those of Fuglstad, Simpson, Lindgren and Rue 2019,
"Constructing priors that penalize the complexity of Gaussian random fields".
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy.special import expit, exprel

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Scalar
from femspde.fields import Parameter, stepped

_STEEPEST = 50.0  # a rate times a distance, beyond which an exponential has no mass
_SMALL_SQUARE = 1e-7
_LOGITS = np.linspace(-8, 8, 41)


class Hyperprior:
    """The prior of one parameter. To write one, define `log_density`.

    A continuous distribution of `scipy.stats`, frozen with its arguments, serves as it is.

    Attributes:
        support: The interval outside which the density is zero. A fit stays within it.

    Examples:
        >>> import math
        >>> import femspde as fs
        >>> class HalfCauchy(fs.Hyperprior):
        ...     support = (0.0, math.inf)
        ...
        ...     def log_density(self, value, dim):
        ...         return math.log(2 / math.pi / (1 + value**2))
        >>> round(HalfCauchy().log_density(1.0, 1), 3)
        -1.145
    """

    support: tuple[float, float] = (-math.inf, math.inf)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        """The density of the parameter itself; the fit adds the Jacobian of its own scale. Any
        Python will do, as for `Field.coefficients`.

        Args:
            value: The parameter's value.
            dim: The dimension of the mesh for a range in space, and otherwise 1.

        Returns:
            The log density.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_density().")


@dataclass(frozen=True)
class _Tail(Hyperprior):
    """A prior on positive values that is set by one tail's probability."""

    limit: float
    probability: float

    def __post_init__(self) -> None:
        _checks.positive("limit", self.limit)
        _checks.probability("probability", self.probability)


@dataclass(frozen=True)
class PCRange(_Tail):
    """The penalised-complexity prior of a range: range^(−d/2) is exponential, where d is the
    mesh's dimension, or 1 for a range in time.

    Attributes:
        limit: A short range.
        probability: P(range < limit).
    """

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        scaled = -math.log(self.probability) * (self.limit / value) ** (dim / 2)
        return np.log(scaled * dim / 2 / value) - scaled


@dataclass(frozen=True)
class PCSigma(_Tail):
    """The penalised-complexity prior of a standard deviation: an exponential.

    Attributes:
        limit: A large sd.
        probability: P(sigma > limit).
    """

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        rate = -math.log(self.probability) / self.limit
        return math.log(rate) - rate * value


@dataclass(frozen=True)
class Normal(Hyperprior):
    """A normal prior, for a coefficient or a parameter.

    Attributes:
        mean: Its mean.
        sd: Its standard deviation.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _checks.finite("mean", self.mean)
        _checks.positive("sd", self.sd)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        return -(((value - self.mean) / self.sd) ** 2 + math.log(2 * math.pi * self.sd**2)) / 2


@dataclass(frozen=True)
class LogNormal(Hyperprior):
    """The prior under which a parameter's logarithm is normal.

    Attributes:
        mean: The logarithm's mean.
        sd: The logarithm's standard deviation.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        Normal(self.mean, self.sd)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        return Normal(self.mean, self.sd).log_density(np.log(value), dim) - np.log(value)


@dataclass(frozen=True)
class HalfNormal(Hyperprior):
    """The prior of a positive parameter that is the size of a normal variable with mean zero.

    Attributes:
        sd: That variable's standard deviation.
    """

    sd: float
    support = (0.0, math.inf)

    def __post_init__(self) -> None:
        _checks.positive("sd", self.sd)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        return math.log(2) + Normal(0, self.sd).log_density(value, dim)


@dataclass(frozen=True)
class GammaPrior(Hyperprior):
    """A Gamma prior, whose mean is shape / rate.

    Attributes:
        shape: Its shape.
        rate: Its rate.
        precision: It is that of 1 / sigma², as R-INLA's "loggamma", for a parameter that is an sd.
    """

    shape: float
    rate: float
    precision: bool = False
    support = (0.0, math.inf)

    def __post_init__(self) -> None:
        _checks.positive("shape", self.shape)
        _checks.positive("rate", self.rate)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        scaled = self.rate * (value**-2 if self.precision else value)
        of_log = self.shape * np.log(scaled) - scaled - math.lgamma(self.shape)
        return of_log + np.log((1 + self.precision) / value)


def truncated_rate(limit: float, end: float, probability: float) -> float:
    """That of an exponential on (0, end) which is below `limit` with this probability. It is
    negative where even a uniform gives more."""
    from scipy.optimize import brentq

    def excess(rate: float) -> float:
        below = limit * exprel(-abs(rate) * limit) / (end * exprel(-abs(rate) * end))
        return float(below * np.exp(min(rate, 0) * (end - limit)) - probability)

    return float(brentq(excess, -_STEEPEST / (end - limit), _STEEPEST / limit, xtol=1e-14))


def log_truncated(distance: Scalar, rate: float, end: float) -> Scalar:
    """The log density of that exponential."""
    return -rate * distance - np.log(end * exprel(-abs(rate) * end)) + min(rate, 0) * end


@dataclass(frozen=True)
class PCCorrelation(Hyperprior):
    """The penalised-complexity prior of a correlation, such as the rho of an `AR1` (Sørbye and Rue
    2017, "Penalised complexity priors for stationary autoregressive processes").

    Attributes:
        limit: A correlation.
        probability: P(|rho| > limit) for the base 0, and P(rho > limit) for the base 1.
        base: What it shrinks towards: 0 for independence, or 1 for no change.
    """

    limit: float
    probability: float
    base: int = 0
    support = (-1.0, 1.0)

    def __post_init__(self) -> None:
        lowest = -_checks.one_of("base", self.base, (0, 1))
        _checks.probability("probability", self.probability)
        if not lowest < _checks.finite("limit", self.limit) < 1:
            raise InputError(f"limit must lie between {lowest} and 1, not {self.limit:g}.")

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        if self.base:
            rate = truncated_rate(math.sqrt(1 - self.limit), math.sqrt(2), self.probability)
            distance = np.sqrt(1 - value)
            return log_truncated(distance, rate, math.sqrt(2)) - np.log(2 * distance)
        rate = -math.log(self.probability) / math.sqrt(-math.log1p(-(self.limit**2)))
        square = value**2
        small = abs(square) < _SMALL_SQUARE
        stretch = np.sqrt(1 + square / 2 if small else -np.log(1 - square) / square)
        distance = np.sign(value.real) * value * stretch
        return np.log(rate / 2 / (1 - square) / stretch) - rate * distance


@dataclass(frozen=True)
class PCMixing(Hyperprior):
    """The penalised-complexity prior of the `mixing` of a `BYM2` term, which shrinks towards
    independent regions. Its shape follows the term's graph.

    Attributes:
        limit: A share of the variance that is spatial.
        probability: P(mixing < limit).
    """

    limit: float
    probability: float
    support = (0.0, 1.0)

    def __post_init__(self) -> None:
        _checks.probability("limit", self.limit)
        _checks.probability("probability", self.probability)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        raise InputError("PCMixing has a density only as the prior of the mixing of a BYM2 term.")


class MixingPrior(Hyperprior):
    """A `PCMixing` for one graph: the `distance` from independence is exponential (Riebler, Sørbye,
    Simpson and Rue 2016, "An intuitive Bayesian spatial model for disease mapping that accounts for
    scaling"). The log density is interpolated in the logit of the share."""

    support = (0.0, 1.0)

    def __init__(self, prior: PCMixing, distance: Callable[[float], float]) -> None:
        from scipy.interpolate import make_interp_spline

        shares = expit(_LOGITS)
        distances = np.array([distance(share) for share in shares])
        end = distance(1.0)
        rate = truncated_rate(distance(prior.limit), end, prior.probability)
        slopes = make_interp_spline(_LOGITS, distances, k=7)(_LOGITS, 1) / (shares * (1 - shares))
        logs = log_truncated(distances, rate, end) + np.log(slopes)  # type: ignore[arg-type]
        self._spline = make_interp_spline(_LOGITS, logs, k=5)

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        logit = np.log(value / (1 - value))
        if abs(logit.real) > _LOGITS[-1]:  # by then it has levelled out
            return float(self._spline(np.sign(logit.real) * _LOGITS[-1]))
        return stepped(self._spline, self._spline.derivative(), logit) + 0.0


class Distribution(Protocol):
    """A frozen, continuous distribution of `scipy.stats`."""

    logpdf: Callable[..., float]
    support: Callable[..., tuple[float, float]]


Priors: TypeAlias = Mapping[str, Hyperprior | Distribution]


class SciPyPrior(Hyperprior):
    """A `Distribution`, as a prior."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        self.support = distribution.support()

    def log_density(self, value: Scalar, dim: int) -> Scalar:
        if isinstance(value, complex):
            raise TypeError("SciPy's densities are for real numbers.")
        return float(self.distribution.logpdf(value))

    def __repr__(self) -> str:
        family = getattr(self.distribution, "dist", None)
        return repr(self.distribution) if family is None else f"scipy.stats.{family.name}"


def checked_priors(priors: Priors | None) -> dict[str, Hyperprior]:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dict such as {'field.range': PCRange(0.3, 0.5)}.")
    return {name: _as_prior(f"priors[{name!r}]", prior) for name, prior in (priors or {}).items()}


def _as_prior(name: str, prior: Hyperprior | Distribution) -> Hyperprior:
    if isinstance(prior, Hyperprior):
        return prior
    from scipy import stats

    if isinstance(prior, type | stats.rv_continuous):
        raise InputError(f"{name} must be called with its arguments, as in PCSigma(1, 0.1).")
    if not (hasattr(prior, "logpdf") and hasattr(prior, "support")):
        raise InputError(
            f"{name} must be a prior such as PCRange, or a continuous distribution of scipy.stats "
            f"in one dimension, not {prior!r}."
        )
    wrapped = SciPyPrior(prior)
    if np.shape(wrapped.support) != (2,) or np.isnan(wrapped.support).any():
        raise InputError(f"{name} has arguments that are not single, valid numbers.")
    if isinstance(getattr(prior, "dist", None), type(stats.norm)):  # so it suits a coefficient too
        return Normal(float(prior.mean()), float(prior.std()))  # type: ignore[attr-defined]
    if type(prior) is getattr(stats, "Normal", None):
        return Normal(float(prior.mu), float(prior.sigma))  # type: ignore[attr-defined]
    return wrapped


def require_suitable(name: str, prior: Hyperprior, parameter: Parameter) -> None:
    if parameter.lower < 0 and isinstance(prior, PCRange | PCSigma | LogNormal):
        raise InputError(
            f"priors[{name!r}] must be Normal, or another prior that allows negative values, since "
            "the parameter can be negative."
        )
    if isinstance(prior, PCRange) and parameter.unit not in ("length", "time"):
        raise InputError(f"priors[{name!r}] is a PCRange, but the parameter is not a range.")
    lower, upper = prior.support
    if not max(lower, parameter.lower) < min(upper, parameter.upper):
        raise InputError(
            f"priors[{name!r}] lies from {lower:g} to {upper:g}, and the parameter from "
            f"{parameter.lower:g} to {parameter.upper:g}: they have no value in common."
        )
