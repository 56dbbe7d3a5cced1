"""Covariances on flat space, each with an estimate of its error."""

from functools import partial

import numpy as np

from femspde._errors import ConvergenceWarning, InputError, NumericalError, warn
from femspde._types import Array
from femspde.spectral._hankel import hankel
from femspde.spectral._model import Model
from femspde.spectral._pieces import Waves
from femspde.spectral._polar import polar, rounding_frame

# As shares of the variance, the errors beyond which there is a warning.
RADIAL_ACCURACY = 1e-6
POLAR_ACCURACY = {2: 1e-4, 3: 1e-3}
_POLAR_MARGIN = 0.3  # the share of that at which the refinement aims
_POLAR_VARIANCE = {2: 1e-6, 3: 1e-5}
_MOST_RAYS = {2: 20_000, 3: 150_000}
_MOST_COSTLY_RAYS = {2: 400, 3: 1000}  # if each frequency needs an integral over time


def covariance(model: Model, vectors: Array, lags: Array) -> Array:
    """At vectors (..., dim) and lags that broadcast against them."""
    distances, lags = np.broadcast_arrays(np.linalg.norm(vectors, axis=-1), lags)
    if model.closed_form is not None:
        return model.gain * model.closed_form(distances)
    if not model.properties.finite_variance and not _is_radial(model):
        raise InputError("The covariance of an anisotropic model needs a finite variance.")
    if model.isotropic:
        vectors = distances[..., None]
    else:
        vectors = np.broadcast_to(vectors, (*lags.shape, model.dim))
    at_origin = (distances == 0) & (lags == 0)
    power = variance(model)
    values = np.full(lags.shape, power)
    errors = np.zeros(lags.shape)
    for lag in np.unique(lags[~at_origin]):
        wanted = (lags == lag) & ~at_origin
        distinct, which = np.unique(vectors[wanted], axis=0, return_inverse=True)
        found = transform(model, distinct, lag, power if np.isfinite(power) else 0.0)
        values[wanted], errors[wanted] = np.array(found)[:, which.ravel()]
    if np.isfinite(power):
        warn_if_rough(model, errors.max(initial=0) / power, _accuracy(model))
    else:
        share = errors.max(initial=0) / np.abs(values[np.isfinite(values)]).max(initial=0)
        warn_if_rough(model, share, RADIAL_ACCURACY, "the largest value")
    return values


def variance(model: Model) -> float:
    """(2π)⁻ᵈ ∫ S dξ."""
    if not model.properties.finite_variance:
        return np.inf
    if model.closed_form is not None:
        return float(model.gain * model.closed_form(np.zeros(())))
    if model.unit_variance is None:
        (value,), (error,) = transform(model, np.zeros((1, model.dim)), 0.0, 0.0)
        if not 0 < value < np.inf:
            raise NumericalError(
                f"The variance of {model.name} came out as {value:g}. Its spectrum may lie in too "
                "narrow a band, or overflow."
            )
        warn_if_rough(model, error / value, _accuracy(model))
        model.unit_variance = float(value) / model.gain
    return model.gain * model.unit_variance


def warn_if_rough(model: Model, error: float, accuracy: float, of: str = "the variance") -> None:
    if error > accuracy:
        warn(
            f"The covariance of {model.name} may be off by {error:.0e} of {of}, not the usual "
            f"{accuracy:.0e}: its spectrum has ridges, poles or oscillations that the quadrature "
            "could not resolve.",
            ConvergenceWarning,
        )


def _is_radial(model: Model) -> bool:
    return model.isotropic or model.dim == 1


def _accuracy(model: Model) -> float:
    return RADIAL_ACCURACY if _is_radial(model) else POLAR_ACCURACY[model.dim]


def transform(model: Model, vectors: Array, lag: float, power: float) -> tuple[Array, Array]:
    """The covariances at vectors (n, dim) and their errors. `power` is the variance, or 0."""
    costly = model.costly
    if _is_radial(model):

        def density(lengths: Array) -> Waves:
            return model.waves(model.along_first_axis(lengths), lag)

        scale = model.corners[0]
        return hankel(density, vectors[:, 0], model.dim, scale, variance=power, costly=costly)
    frame = rounding_frame(model.waves, model.corners[: model.dim])
    tolerance = _POLAR_MARGIN * _accuracy(model) if power or costly else _POLAR_VARIANCE[model.dim]
    most = (_MOST_COSTLY_RAYS if costly else _MOST_RAYS)[model.dim]
    return polar(partial(model.waves, lag=lag), frame, vectors, tolerance, most, variance=power)
