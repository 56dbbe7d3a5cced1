"""The family of a transformed response, and the Box–Cox power that makes it most nearly normal."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._families import Censored, Family, Gaussian, Transform, Transformed
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.reading import Reading

_LEAST_SPREAD = 1e-7  # of a transform's values, over their size, that keeps enough digits
_POWERS = np.arange(41) / 20
_MOST_ROWS = 20_000
_SEARCHED = 30  # nearest rows, among which the earlier ones are taken
_RINGS = ((0, 1), (1, 3), (3, 8))  # of those, whose means predict a row


def transformed_family(reading: Reading, table: pd.DataFrame, transform: str | float) -> Family:
    """Under a power, a zero stands for all that lies below its transform, so it is censored."""
    family = reading.family
    if transform != "boxcox" and not Transform(transform).power:
        return _transformed(family, transform)
    if transform == "boxcox" and isinstance(family, Censored):
        raise InputError("With censored values, give transform as 'log', 'sqrt' or a power.")
    response = ObservationModel(replace(reading, family=_transformed(family, "sqrt")), table)
    if transform == "boxcox":
        transform = _likeliest(response, table)
    y = response.y[response.informative]
    z = Transform(transform).forward(y)
    if np.ptp(y) > _LEAST_SPREAD * y.max() and np.ptp(z) < _LEAST_SPREAD * np.abs(z).max():
        raise InputError(
            f"Values of about {y.mean():.1g} are lost to rounding in the Box–Cox transform with "
            f"the power {transform}. Give them in a smaller unit."
        )
    return _transformed(family, transform, None if y.all() else 0.0)


def _transformed(family: Family, transform: str | float, lower: float | None = None) -> Family:
    limits = {"lower": lower, "upper": None}
    if isinstance(family, Censored):
        limits = {role: family.columns.get(role, limit) for role, limit in limits.items()}  # type: ignore[misc]
        family = family.family
    if type(family) is not Gaussian:
        raise InputError(f"transform is for Gaussian(), censored or not, and not for {family!r}.")
    plain = Transformed(family, transform)
    return plain if set(limits.values()) == {None} else Censored(plain, **limits)


def _likeliest(response: ObservationModel, table: pd.DataFrame) -> float:
    rows = response.informative
    y = response.y[rows]
    if np.unique(y[y > 0]).size < 2:
        raise InputError("transform='boxcox' needs positive values that vary.")
    data = response.data[rows]
    covariates = np.column_stack([response.formula.covariates_at(data), response.offsets(data)])
    if not y.all():
        return _likeliest_with_zeros(y, covariates)
    places = table.loc[response.provenance.used].reindex(columns=list(response.support.coords))
    points = _checks.floats("coords", places)[rows]
    located = points.size and np.isfinite(points).all()
    return _likeliest_without_zeros(y, covariates, points if located else None)


def _likeliest_with_zeros(y: Array, covariates: Array) -> float:
    """By a censored regression, in the form whose likelihood is concave (Olsen 1978, "Note on the
    uniqueness of the maximum likelihood estimator for the Tobit model")."""
    from scipy.linalg import orth
    from scipy.optimize import minimize

    kept = np.argsort(y, kind="stable")[:: 1 + len(y) // _MOST_ROWS]
    seen = y[kept] > 0
    unit = y[kept] / np.exp(np.log(y[kept][seen]).mean())
    columns = np.column_stack([np.ones(len(kept)), covariates[kept]])
    basis = orth(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)) * np.sqrt(len(kept))

    def loss(free: Array, z: Array) -> tuple[float, Array]:
        gaps = np.exp(free[0]) * z - basis @ free[1:]
        logs = np.where(seen, free[0] - gaps**2 / 2, log_ndtr(gaps))
        slopes = np.where(seen, -gaps, np.exp(-(gaps**2) / 2 - log_ndtr(gaps)) / np.sqrt(2 * np.pi))
        gradient = np.r_[seen.sum() + np.exp(free[0]) * slopes @ z, -slopes @ basis]
        return -logs.mean(), -gradient / len(z)

    losses = []
    for power in _POWERS[1:]:
        z = Transform(float(power)).forward(unit)
        found = minimize(loss, np.zeros(1 + basis.shape[1]), (z / z.std(),), jac=True)
        losses.append(found.fun + seen.mean() * np.log(z.std()))
    return float(_POWERS[1:][np.argmin(losses)])


def _likeliest_without_zeros(y: Array, covariates: Array, points: Array | None) -> float:
    """From 0 to 2, for positive values. The likelihood is that of a regression whose residuals
    each follow their nearest earlier ones, which stands in for a field."""
    kept = np.lexsort([y, *([] if points is None else points.T)])
    kept = np.random.default_rng(0).permutation(kept)[:_MOST_ROWS]
    # With the geometric mean 1, every power has the Jacobian 1.
    unit = y[kept] / np.exp(np.log(y[kept]).mean())
    z = np.column_stack([Transform(float(power)).forward(unit) for power in _POWERS])
    residuals = _left_by(np.column_stack([np.ones(len(z)), covariates[kept]]), z)
    if points is not None and len(z) > _SEARCHED:
        rings = _ring_means(points[kept], residuals)
        residuals = np.transpose(
            [_left_by(r, own) for r, own in zip(rings, residuals.T, strict=True)]
        )
    return float(_POWERS[np.sum(residuals**2, axis=0).argmin()])


def _left_by(design: Array, values: Array) -> Array:
    return values - design @ np.linalg.lstsq(design, values)[0]


def _ring_means(points: Array, values: Array) -> Array:
    """For values (n_rows, k), their means over each row's rings, as (k, n_rows, rings)."""
    from scipy.spatial import KDTree

    _, near = KDTree(points).query(points, _SEARCHED)
    earlier = near < np.arange(len(points))[:, None]
    ranks = np.cumsum(earlier, axis=1)
    means = []
    for first, last in _RINGS:
        ring = earlier & (first < ranks) & (ranks <= last)
        shares = ring / np.maximum(ring.sum(axis=1, keepdims=True), 1)
        means.append(sum(shares[:, [k]] * values[near[:, k]] for k in range(_SEARCHED)))
    return np.transpose(means)
