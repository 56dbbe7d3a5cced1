"""Priors for parameters and coefficients.

The penalised-complexity priors are those of Fuglstad, Simpson, Lindgren and Rue 2019,
"Constructing priors that penalize the complexity of Gaussian random fields".
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Scalar


class Hyperprior:
    """The prior of one parameter. To write one, define `log_density`.

    A continuous distribution of `scipy.stats`, frozen with its arguments, serves as it is.

    Attributes:
        support: The interval outside which the density is zero. A fit stays within it.

    Examples:
        >>> import math
        >>> import femspde as fs
        >>> class HalfNormal(fs.Hyperprior):
        ...     support = (0.0, math.inf)
        ...
        ...     def log_density(self, value, dim):
        ...         return (math.log(2 / math.pi) - value**2) / 2
        >>> round(HalfNormal().log_density(1.0, 1), 3)
        -0.726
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
