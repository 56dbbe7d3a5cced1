"""Named models. Each is its symbol, and what theory says of its solutions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde.spectral._constants import flat_variance, is_positive_polynomial
from femspde.spectral._in_time import matern_correlation
from femspde.spectral._spde import SPDE
from femspde.spectral._symbol import Symbol, derivative, dt, laplacian


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        _checks.positive(name, value)


def _named(
    name: str,
    model: SPDE,
    finite: bool,
    sigma: float | None = None,
    *,
    unique: bool = True,
    exists: bool = True,
) -> SPDE:
    model._name = name
    if model._source is None:
        model._known = (exists, unique, exists and finite)
    return model if sigma is None else model.normalised(sigma)


def matern(*, range: float = 1.0, sigma: float = 1.0, nu: float = 1.0, dim: int = 2) -> SPDE:
    """(κ² − Δ)^(α/2) τu = W, with α = ν + d/2 and κ = √(8ν) / range."""
    _require_positive(range=range, nu=nu)
    kappa, alpha = np.sqrt(8 * nu) / range, nu + dim / 2
    model = SPDE((1 - laplacian / kappa**2) ** (alpha / 2), dim=dim)
    model._closed_form = lambda h: (
        flat_variance(alpha, dim) * kappa**dim * matern_correlation(kappa * h, nu)
    )
    return _named("matern", model, True, sigma)


def whittle(*, kappa: float = 1.0, alpha: float = 2.0, dim: int = 2) -> SPDE:
    """(κ² − Δ)^(α/2) u = W, unscaled and for any α: as a source, α may be at or below d/2."""
    _require_positive(kappa=kappa)
    model = SPDE((kappa**2 - laplacian) ** (_checks.finite("alpha", alpha) / 2), dim=dim)
    return _named("whittle", model, alpha > dim / 2)


def markov(coefficients: Sequence[float], *, sigma: float | None = None, dim: int = 2) -> SPDE:
    """√p(−Δ) u = W, for p(x) = Σₖ aₖxᵏ positive on x ≥ 0."""
    given = _checks.points("coefficients", coefficients, (1,))[:, 0]
    if not len(given) or not is_positive_polynomial(given):
        raise InputError(
            f"coefficients {given.tolist()} give a polynomial that is not positive for x ≥ 0."
        )
    symbol = sum(a * (-laplacian) ** k for k, a in enumerate(given.tolist())) ** 0.5
    return _named("markov", SPDE(symbol, dim=dim), len(given) - 1 > dim / 2, sigma)


def lim_teo(
    *,
    kappa: float = 1.0,
    alpha: float = 1.0,
    gamma: float = 2.0,
    sigma: float | None = None,
    dim: int = 2,
) -> SPDE:
    """(κ² + (−Δ)^α)^(γ/2) u = W. The smoothness is αγ − d/2, and α < 1 gives a long memory."""
    _require_positive(kappa=kappa, alpha=alpha, gamma=gamma)
    model = SPDE((kappa**2 + (-laplacian) ** alpha) ** (gamma / 2), dim=dim)
    return _named("lim_teo", model, alpha * gamma > dim / 2, sigma)


def axis_smoothness(
    alphas: Sequence[float], *, kappa: float = 1.0, sigma: float | None = None
) -> SPDE:
    """(κ² + Σₖ (−∂²/∂xₖ²)^αₖ) u = W: its own smoothness along each axis."""
    powers = [_checks.positive("alphas", alpha) for alpha in np.ravel(alphas).tolist()]
    symbol = Symbol(lambda xi: sum(np.abs(x) ** (2 * a) for x, a in zip(xi, powers, strict=True)))
    model = SPDE(_checks.positive("kappa", kappa) ** 2 + symbol, dim=len(powers))
    return _named("axis_smoothness", model, sum(1 / a for a in powers) < 4, sigma)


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
    """(a (s² − ∂²/∂t²)^β + b (κ² − Δ)^α)^(ν/2) u = W."""
    _require_positive(a=a, b=b, alpha=alpha, beta=beta, nu=nu, **{"s² + kappa²": s**2 + kappa**2})
    in_time = Symbol(lambda xi, omega: (s**2 + omega**2) ** beta, temporal=True, isotropic=True)
    model = SPDE((a * in_time + b * (kappa**2 - laplacian) ** alpha) ** (nu / 2), dim=dim)
    return _named("stein", model, 1 / beta + dim / alpha < 2 * nu, sigma)


def demf(
    order: Any = (1, 2, 1),
    *,
    range_space: float = 1.0,
    range_time: float = 1.0,
    sigma: float = 1.0,
    dim: int = 2,
) -> SPDE:
    """The continuous model of `femspde.DEMF`, for any real (α_t, α_s, α_e)."""
    time, space, noise = demf_order(order)
    nu = noise + space * (time - 0.5) - dim / 2
    _require_positive(
        range_space=range_space, range_time=range_time, **{"α_t − ½": time - 0.5, "ν_s": nu}
    )
    operator = 1 - laplacian * range_space**2 / (8 * nu)
    symbol = (
        range_time / np.sqrt(8 * time - 4) * dt + operator ** (space / 2)
    ) ** time * operator ** (noise / 2)
    return _named("demf", SPDE(symbol, dim=dim), True, sigma)


def demf_order(order: Any) -> tuple[float, ...]:
    named = {"A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}
    if isinstance(order, str):
        order = named[_checks.one_of("order", order.upper(), named)]
    if np.shape(order) != (3,):
        raise InputError(f"order must be 'A' to 'D' or (α_t, α_s, α_e), not {order!r}.")
    return tuple(_checks.positive("order", a, or_zero=True) for a in order)


def evolution(
    symbol: Symbol, *, order: float = 1.0, source: SPDE | None = None, dim: int | None = None
) -> SPDE:
    """∂ᵝu/∂tᵝ + L u = source, for any order β > 0 and the spatial operator L with this symbol."""
    model = SPDE(dt ** _checks.positive("order", order) + symbol, source=source, dim=dim)
    model._name = "evolution"
    return model


def evolving_matern(
    *,
    kappa: float = 1.0,
    alpha: float = 4.0,
    a: float = 1.0,
    order: float = 1.0,
    source: SPDE | None = None,
    sigma: float | None = None,
    dim: int = 2,
) -> SPDE:
    """∂ᵝu/∂tᵝ ± a (κ² − Δ)^(α/2) u = source, which is a Matérn field at any one time.

    The sign is that of cos(βπ/2), and + at β = 1, so that the symbol stays away from zero.
    """
    _require_positive(kappa=kappa, alpha=alpha, a=a, order=order)
    sign = 1 if np.cos(order * np.pi / 2) > -1e-12 else -1
    model = evolution(
        sign * a * (kappa**2 - laplacian) ** (alpha / 2), order=order, source=source, dim=dim
    )
    return _named("evolving_matern", model, alpha * (2 - 1 / order) > dim, sigma)


def advection_diffusion(
    velocity: Sequence[float],
    *,
    kappa: float = 1.0,
    diffusion: Any = 1.0,
    source: SPDE | None = None,
    sigma: float | None = None,
) -> SPDE:
    """∂u/∂t + κ²u + v·∇u − ∇·H∇u = source, where `diffusion` is H, a number or a matrix."""
    flow = _checks.points("velocity", velocity, (1,))[:, 0].tolist()
    tensor = _checks.floats("diffusion", diffusion)
    tensor = tensor * np.eye(len(flow)) if tensor.ndim == 0 else tensor
    if (
        tensor.shape != (len(flow),) * 2
        or not np.allclose(tensor, tensor.T)
        or np.linalg.eigvalsh(tensor)[0] <= 0
    ):
        raise InputError(
            "diffusion must be positive, or a positive definite matrix of the velocity's size."
        )
    transport = sum(speed * derivative(k) for k, speed in enumerate(flow))
    spreading = Symbol(
        lambda xi: sum(h * xi[i] * xi[j] for (i, j), h in np.ndenumerate(tensor) if h)
    )
    model = evolution(
        _checks.positive("kappa", kappa) ** 2 + transport + spreading, source=source, dim=len(flow)
    )
    return _named("advection_diffusion", model, len(flow) == 1, sigma)


def langevin(
    *,
    diffusion: float = 1.0,
    k: float = 1.0,
    eta0: float = 1.0,
    eta1: float = 1.0,
    nu: float = 1.0,
    sigma: float | None = None,
    dim: int = 2,
) -> SPDE:
    """∂u/∂t + D / (2kᵈη₀) (1 − η₁k²Δ + νk⁴Δ²) u = W (Hristopulos and Tsantili)."""
    _require_positive(diffusion=diffusion, k=k, eta0=eta0)
    eta1 = _checks.positive("eta1", eta1, or_zero=True)
    nu = _checks.positive("nu", nu, or_zero=True)
    symbol = (
        diffusion / (2 * k**dim * eta0) * (1 - eta1 * k**2 * laplacian + nu * k**4 * laplacian**2)
    )
    return _named("langevin", evolution(symbol, dim=dim), nu > 0 or (eta1 > 0 and dim == 1), sigma)


def heat(*, diffusivity: float = 1.0, source: SPDE | None = None, dim: int = 2) -> SPDE:
    """∂u/∂t − aΔu = source. With white noise it is stationary only from three dimensions up."""
    model = evolution(
        -_checks.positive("diffusivity", diffusivity) * laplacian, source=source, dim=dim
    )
    return _named("heat", model, False, unique=False, exists=dim >= 3)


def wave(*, speed: float = 1.0, source: SPDE | None = None, dim: int = 2) -> SPDE:
    """∂²u/∂t² − c²Δu = source. With white noise it is never stationary; start it at zero."""
    model = evolution(
        -(_checks.positive("speed", speed) ** 2) * laplacian, order=2, source=source, dim=dim
    )
    return _named("wave", model, False, unique=False, exists=False)
