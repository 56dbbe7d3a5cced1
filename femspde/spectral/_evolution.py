"""Named evolution equations, ∂ᵝu/∂tᵝ + L u = source.

See Carrizo Vergara, Allard and Desassis (2018), "A general framework for SPDE-based stationary
random fields".
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._named import named, require_positive
from femspde.spectral._properties import Solvability
from femspde.spectral._spde import SPDE, model_of
from femspde.spectral._symbol import Symbol, derivative, dt, laplacian

_ROUNDING = 1e-12  # of cos(βπ/2), which is zero at odd β


def evolution(
    symbol: Symbol, *, order: float = 1.0, source: SPDE | None = None, dim: int | None = None
) -> SPDE:
    """∂ᵝu/∂tᵝ + L u = source.

    Args:
        symbol: That of the spatial operator L.
        order: Any order β > 0 in time.
        source: A model; by default white noise.
        dim: The dimension of space. By default the source's, or else 2.

    Returns:
        The model in space and time.
    """
    spde = SPDE(dt ** _checks.positive("order", order) + symbol, source=source, dim=dim)
    model_of(spde).name = "evolution"
    return spde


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

    Args:
        kappa: The inverse length κ > 0.
        alpha: The order α > 0 in space.
        a: The weight of the part in space, above 0.
        order: The order β > 0 in time.
        source: A model; by default white noise.
        sigma: The standard deviation; by default, what the equation gives.
        dim: The dimension of space.

    Returns:
        The model in space and time.
    """
    require_positive(kappa=kappa, alpha=alpha, a=a, order=order)
    sign = 1 if np.cos(order * np.pi / 2) > -_ROUNDING else -1
    symbol = sign * a * (kappa**2 - laplacian) ** (alpha / 2)
    spde = evolution(symbol, order=order, source=source, dim=dim)
    finite_variance = alpha * (2 - 1 / order) > dim
    return named("evolving_matern", spde, finite_variance=finite_variance, sigma=sigma)


def advection_diffusion(
    velocity: Sequence[float],
    *,
    kappa: float = 1.0,
    diffusion: ArrayLike = 1.0,
    source: SPDE | None = None,
    sigma: float | None = None,
) -> SPDE:
    """∂u/∂t + κ²u + v·∇u − ∇·H∇u = source.

    Args:
        velocity: v, with one entry for each axis.
        kappa: κ > 0, whose square is the rate of decay.
        diffusion: H, a positive number or a positive definite matrix.
        source: A model; by default white noise, which gives a finite variance only on a line.
        sigma: The standard deviation; by default, what the equation gives.

    Returns:
        The model in space and time.
    """
    flow = _checks.points("velocity", velocity, (1,))[:, 0].tolist()
    dim = len(flow)
    tensor = _checked_diffusion(diffusion, dim)
    kappa = _checks.positive("kappa", kappa)

    def spreading(xi: Frequencies) -> ArrayLike:
        return sum(h * xi[i] * xi[j] for (i, j), h in np.ndenumerate(tensor) if h)

    transport = sum(speed * derivative(k) for k, speed in enumerate(flow))
    spde = evolution(kappa**2 + transport + Symbol(spreading), source=source, dim=dim)
    if source is not None:
        # Damping keeps a variance finite. Knowing so spares each step of a fit a numerical check.
        known = model_of(source).known
        if known and known.finite_variance and not source.temporal:
            model_of(spde).known = Solvability(True, True, True)
    return named("advection_diffusion", spde, finite_variance=dim == 1, sigma=sigma)


def _checked_diffusion(diffusion: ArrayLike, dim: int) -> Array:
    tensor = _checks.floats("diffusion", diffusion)
    if tensor.ndim == 0:
        tensor = tensor * np.eye(dim)
    symmetric = tensor.shape == (dim, dim) and np.allclose(tensor, tensor.T)
    if not symmetric or np.linalg.eigvalsh(tensor)[0] <= 0:
        raise InputError(
            "diffusion must be positive, or a positive definite matrix of the velocity's size."
        )
    return tensor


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
    """∂u/∂t + D / (2kᵈη₀) (1 − η₁k²Δ + νk⁴Δ²) u = W.

    See Hristopulos and Tsantili (2016), "Space-time models based on random fields with local
    interactions".

    Args:
        diffusion: D > 0.
        k: The length k > 0.
        eta0: The scale η₀ > 0.
        eta1: The weight η₁ ≥ 0 of the gradient.
        nu: The weight ν ≥ 0 of the curvature.
        sigma: The standard deviation; by default, what the equation gives.
        dim: The dimension d of space.

    Returns:
        The model in space and time.
    """
    require_positive(diffusion=diffusion, k=k, eta0=eta0)
    eta1 = _checks.positive("eta1", eta1, or_zero=True)
    nu = _checks.positive("nu", nu, or_zero=True)
    rate = diffusion / (2 * k**dim * eta0)
    operator = 1 - eta1 * k**2 * laplacian + nu * k**4 * laplacian**2
    spde = evolution(rate * operator, dim=dim)
    finite_variance = nu > 0 or (eta1 > 0 and dim == 1)
    return named("langevin", spde, finite_variance=finite_variance, sigma=sigma)


def heat(*, diffusivity: float = 1.0, source: SPDE | None = None, dim: int = 2) -> SPDE:
    """∂u/∂t − aΔu = source. With white noise it is stationary only from three dimensions up.

    Args:
        diffusivity: a > 0.
        source: A model; by default white noise.
        dim: The dimension of space.

    Returns:
        The model in space and time.
    """
    diffusivity = _checks.positive("diffusivity", diffusivity)
    spde = evolution(-diffusivity * laplacian, source=source, dim=dim)
    return named("heat", spde, finite_variance=False, unique=False, exists=dim >= 3)


def wave(*, speed: float = 1.0, source: SPDE | None = None, dim: int = 2) -> SPDE:
    """∂²u/∂t² − c²Δu = source. With white noise it is never stationary; start it at zero.

    Args:
        speed: c > 0.
        source: A model; by default white noise.
        dim: The dimension of space.

    Returns:
        The model in space and time.
    """
    speed = _checks.positive("speed", speed)
    spde = evolution(-(speed**2) * laplacian, order=2, source=source, dim=dim)
    return named("wave", spde, finite_variance=False, unique=False, exists=False)
