"""Named models. Each is its symbol, and what theory says of its solutions.

Most are surveyed in Carrizo Vergara, Allard and Desassis (2018), "A general framework for
SPDE-based stationary random fields".
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._constants import flat_variance, is_positive_polynomial
from femspde.spectral._in_time import matern_correlation
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._properties import Solvability
from femspde.spectral._spde import SPDE, model_of
from femspde.spectral._symbol import Symbol, dt, laplacian

_DEMF_ORDERS = {"A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}


def require_positive(**values: float) -> None:
    for name, value in values.items():
        _checks.positive(name, value)


def named(
    name: str,
    spde: SPDE,
    *,
    finite_variance: bool,
    unique: bool = True,
    exists: bool = True,
    sigma: float | None = None,
) -> SPDE:
    """Tell a new model its name and what theory says of it under white noise, and scale it."""
    model = model_of(spde)
    model.name = name
    if model.source is None:
        model.known = Solvability(exists, unique, exists and finite_variance)
    return spde if sigma is None else spde.normalised(sigma)


def matern(*, range: float = 1.0, sigma: float = 1.0, nu: float = 1.0, dim: int = 2) -> SPDE:
    """(κ² − Δ)^(α/2) τu = W, with α = ν + d/2 and κ = √(8ν) / range.

    Args:
        range: The distance at which the correlation is about 0.14.
        sigma: The standard deviation.
        nu: The smoothness ν > 0.
        dim: The dimension d of space.

    Returns:
        The model, whose covariance has a closed form.

    Examples:
        >>> import femspde as fs
        >>> model = fs.spectral.matern(range=2, sigma=3, nu=0.5)  # 9 exp(−distance)
        >>> model.covariance([0, 1, 2]).round(2).tolist()
        [9.0, 3.31, 1.22]
    """
    require_positive(range=range, nu=nu)
    kappa = np.sqrt(8 * nu) / range
    alpha = nu + dim / 2
    spde = SPDE((1 - laplacian / kappa**2) ** (alpha / 2), dim=dim)

    def covariance(distances: Array) -> Array:
        variance = flat_variance(alpha, dim) * kappa**dim
        return variance * matern_correlation(kappa * distances, nu)

    model_of(spde).closed_form = covariance
    return named("matern", spde, finite_variance=True, sigma=sigma)


def whittle(*, kappa: float = 1.0, alpha: float = 2.0, dim: int = 2) -> SPDE:
    """(κ² − Δ)^(α/2) u = W, unscaled and for any α.

    Args:
        kappa: The inverse length κ > 0.
        alpha: The order α. At or below d/2 the variance is infinite, which a source's may be.
        dim: The dimension d of space.

    Returns:
        The model.
    """
    require_positive(kappa=kappa)
    power = _checks.finite("alpha", alpha) / 2
    spde = SPDE((kappa**2 - laplacian) ** power, dim=dim)
    return named("whittle", spde, finite_variance=alpha > dim / 2)


def markov(coefficients: Sequence[float], *, sigma: float | None = None, dim: int = 2) -> SPDE:
    """√p(−Δ) u = W, for p(x) = Σₖ aₖxᵏ positive on x ≥ 0.

    Args:
        coefficients: a₀, a₁, and so on.
        sigma: The standard deviation; by default, what the equation gives.
        dim: The dimension of space.

    Returns:
        The model.
    """
    given = _checks.points("coefficients", coefficients, (1,))[:, 0]
    if not len(given) or not is_positive_polynomial(given):
        raise InputError(
            f"coefficients {given.tolist()} give a polynomial that is not positive for x ≥ 0."
        )
    polynomial = sum(a * (-laplacian) ** k for k, a in enumerate(given.tolist()))
    degree = len(given) - 1
    spde = SPDE(polynomial**0.5, dim=dim)
    return named("markov", spde, finite_variance=degree > dim / 2, sigma=sigma)


def lim_teo(
    *,
    kappa: float = 1.0,
    alpha: float = 1.0,
    gamma: float = 2.0,
    sigma: float | None = None,
    dim: int = 2,
) -> SPDE:
    """(κ² + (−Δ)^α)^(γ/2) u = W, whose smoothness is αγ − d/2.

    Args:
        kappa: κ > 0.
        alpha: α > 0. Below 1 it gives a long memory.
        gamma: γ > 0.
        sigma: The standard deviation; by default, what the equation gives.
        dim: The dimension d of space.

    Returns:
        The model.
    """
    require_positive(kappa=kappa, alpha=alpha, gamma=gamma)
    spde = SPDE((kappa**2 + (-laplacian) ** alpha) ** (gamma / 2), dim=dim)
    return named("lim_teo", spde, finite_variance=alpha * gamma > dim / 2, sigma=sigma)


def axis_smoothness(
    alphas: Sequence[float], *, kappa: float = 1.0, sigma: float | None = None
) -> SPDE:
    """(κ² + Σₖ (−∂²/∂xₖ²)^αₖ) u = W: its own smoothness along each axis.

    Args:
        alphas: αₖ > 0, one for each axis. The variance is finite if Σₖ 1/αₖ < 4.
        kappa: κ > 0.
        sigma: The standard deviation; by default, what the equation gives.

    Returns:
        The model, in as many dimensions as there are `alphas`.
    """
    powers = [_checks.positive("alphas", alpha) for alpha in np.ravel(alphas).tolist()]
    kappa = _checks.positive("kappa", kappa)

    def roughness(xi: Frequencies) -> ArrayLike:
        return sum(np.abs(x) ** (2 * power) for x, power in zip(xi, powers, strict=True))

    spde = SPDE(kappa**2 + Symbol(roughness), dim=len(powers))
    finite_variance = sum(1 / power for power in powers) < 4
    return named("axis_smoothness", spde, finite_variance=finite_variance, sigma=sigma)


def stein(
    *,
    a: float = 1.0,
    b: float = 1.0,
    s: float = 1.0,
    kappa: float = 1.0,
    alpha: float = 1.0,
    beta: float = 1.0,
    nu: float = 2.5,
    sigma: float | None = None,
    dim: int = 2,
) -> SPDE:
    """(a (s² − ∂²/∂t²)^β + b (κ² − Δ)^α)^(ν/2) u = W.

    See Stein (2005), "Space–time covariance functions".

    Args:
        a: The weight of the part in time, above 0.
        b: The weight of the part in space, above 0.
        s: The inverse length in time.
        kappa: The inverse length κ in space. One of s and κ may be 0.
        alpha: The order α > 0 in space.
        beta: The order β > 0 in time.
        nu: The outer order ν. The variance is finite if 2ν > 1/β + d/α.
        sigma: The standard deviation; by default, what the equation gives.
        dim: The dimension d of space.

    Returns:
        The model in space and time.
    """
    require_positive(a=a, b=b, alpha=alpha, beta=beta, nu=nu)
    _checks.positive("s² + kappa²", s**2 + kappa**2)

    def by_omega(xi: Frequencies, omega: Array) -> Array:
        return (s**2 + omega**2) ** beta

    in_time = Symbol(by_omega, temporal=True, isotropic=True)
    in_space = (kappa**2 - laplacian) ** alpha
    spde = SPDE((a * in_time + b * in_space) ** (nu / 2), dim=dim)
    return named("stein", spde, finite_variance=1 / beta + dim / alpha < 2 * nu, sigma=sigma)


def demf(
    order: str | Sequence[float] = (1, 2, 1),
    *,
    range_space: float = 1.0,
    range_time: float = 1.0,
    sigma: float = 1.0,
    dim: int = 2,
) -> SPDE:
    """The continuous model of `femspde.DEMF`: (γ ∂/∂t + L^(α_s/2))^α_t L^(α_e/2) τu = W.

    Here L = 1 − Δ/κ², and the smoothness in space is ν_s = α_e + α_s (α_t − ½) − d/2. See Lindgren,
    Bakka, Bolin, Krainski and Rue, "A diffusion-based spatio-temporal extension of Gaussian Matérn
    fields".

    Args:
        order: "A" to "D", or any real (α_t, α_s, α_e) with α_t > ½ and ν_s > 0.
        range_space: √(8ν_s) / κ.
        range_time: γ √(8 (α_t − ½)).
        sigma: The standard deviation.
        dim: The dimension d of space.

    Returns:
        The model in space and time.

    Examples:
        >>> import femspde as fs
        >>> [fs.spectral.demf(order).properties.separable for order in "AB"]
        [True, False]
    """
    alpha_t, alpha_s, alpha_e = demf_order(order)
    nu = alpha_e + alpha_s * (alpha_t - 0.5) - dim / 2
    require_positive(range_space=range_space, range_time=range_time)
    _checks.positive("α_t − ½", alpha_t - 0.5)
    _checks.positive("ν_s", nu)
    operator = 1 - laplacian * range_space**2 / (8 * nu)
    gamma = range_time / np.sqrt(8 * alpha_t - 4)
    diffusion = gamma * dt + operator ** (alpha_s / 2)
    spde = SPDE(diffusion**alpha_t * operator ** (alpha_e / 2), dim=dim)
    return named("demf", spde, finite_variance=True, sigma=sigma)


def demf_order(order: str | Sequence[float]) -> tuple[float, ...]:
    """(α_t, α_s, α_e), checked, from a letter or from three numbers."""
    if isinstance(order, str):
        order = _DEMF_ORDERS[_checks.one_of("order", order.upper(), _DEMF_ORDERS)]
    if np.shape(order) != (3,):
        raise InputError(f"order must be 'A' to 'D' or (α_t, α_s, α_e), not {order!r}.")
    return tuple(_checks.positive("order", alpha, or_zero=True) for alpha in order)
