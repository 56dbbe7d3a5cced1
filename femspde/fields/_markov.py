"""Fields whose precision is a polynomial in the Laplacian."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Params, Sparse
from femspde.fields._field import Field, structural
from femspde.fields._parameter import Parameter, real
from femspde.fields._prior import FactorisedPrior, Prior
from femspde.linalg import structure
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.spectral._constants import is_positive_polynomial, oscillating_variance


def laplacian_powers(mesh: Mesh, degree: int) -> list[Sparse]:
    """C, G, GC⁻¹G, …: the discrete (−Δ)ᵏ."""
    powers = [mesh.mass()]
    step = sparse.diags_array(1 / geometry_of(mesh).node_measures) @ geometry_of(mesh).stiffness
    for _ in range(degree):
        powers.append(powers[-1] @ step)
    return powers


class MarkovPolynomial(Field):
    """The field with precision p(−Δ), for a polynomial p(x) = Σₖ aₖxᵏ that is positive for x ≥ 0.

    Its parameters are the `coefficients`, as "a0", "a1" and so on.
    """

    def __init__(self, mesh: Mesh, coefficients: Sequence[float]) -> None:
        given = _checks.points("coefficients", coefficients, (1,))[:, 0]
        degree, dim = len(given) - 1, require_mesh(mesh).dim
        if degree <= dim / 2:
            raise InputError(
                f"coefficients needs a degree above {dim / 2:g} for a finite variance."
            )
        if degree > 12:
            raise InputError(f"coefficients has the degree {degree}, which rounding would swamp.")
        if not is_positive_polynomial(given):
            raise InputError(
                f"coefficients {given.tolist()} give a polynomial that is not positive for x ≥ 0."
            )
        typical = np.geomspace(given[0], given[-1], degree + 1)
        parameters = {
            f"a{k}": real(a, typical[k]) if 0 < k < degree else Parameter(a)
            for k, a in enumerate(given)
        }
        super().__init__(mesh, parameters)
        self._arguments = {"mesh": mesh, "coefficients": given}

    def matrices(self) -> Sequence[Sparse]:
        return laplacian_powers(self._mesh, len(self._parameters) - 1)

    def coefficients(self, params: Params) -> Sequence[Any]:
        return [params[name] for name in self._parameters]

    def _prior(self, params: Params) -> Prior:
        if not is_positive_polynomial(np.array(self.coefficients(params))):
            raise NumericalError(
                "The coefficients give a polynomial that is not positive for x ≥ 0."
            )
        return super()._prior(params)


class Oscillating(Field):
    """The field with precision τ²(κ⁴ + 2 cos(πθ) κ²(−Δ) + Δ²), where θ is `oscillation`.

    At θ = 0 it is the Matérn field of α = 2, whose `range` it shares. Towards 1, its covariance
    rings ever longer, with the wavelength 2π/κ.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        range: float | None = None,
        sigma: float | None = None,
        oscillation: float = 0.5,
    ) -> None:
        parameters = {
            "range": Parameter(range, unit="length"),
            "sigma": Parameter(sigma, unit="response"),
            "oscillation": Parameter(oscillation, upper=1.0),
        }
        super().__init__(mesh, parameters)
        self._arguments = {"mesh": mesh}

    def matrices(self) -> Sequence[Sparse]:
        return laplacian_powers(self._mesh, 2)

    def coefficients(self, params: Params) -> Sequence[Any]:
        dim, radius, theta = self._mesh.dim, self._mesh.radius, params["oscillation"]
        kappa = math.sqrt(8 * (2 - dim / 2)) / params["range"]
        variance = oscillating_variance(theta, dim, None if radius is None else kappa * radius)
        scale = variance * kappa**dim / params["sigma"] ** 2
        return [scale, scale * 2 * np.cos(np.pi * theta) / kappa**2, scale / kappa**4]


class IntrinsicField(Field):
    """A field with one fixed singular precision, scaled so that sigma² is its mean variance."""

    def _structure(self) -> Sparse:
        raise NotImplementedError

    def matrices(self) -> Sequence[Sparse]:
        return [self._structure()]

    @structural
    def _mean_variance(self) -> float:
        unscaled = self.with_params()
        unscaled._shared = {**self._shared, "IntrinsicField._mean_variance": 1.0}
        variances = FactorisedPrior(unscaled, {"sigma": 1.0}).diagonal()
        return float(np.average(variances, weights=geometry_of(self._mesh).node_measures))

    def coefficients(self, params: Params) -> Sequence[Any]:
        return [self._mean_variance / params["sigma"] ** 2]


class Intrinsic(IntrinsicField):
    """The limit κ = 0 of the Matérn field, with precision ∝ (−Δ)^order.

    Its level is not defined, so it integrates to zero over each connected part of the mesh, and
    in a `Model` the intercept carries the level. `sigma`² is its mean variance over the mesh.
    """

    def __init__(self, mesh: Mesh, *, order: int = 2, sigma: float | None = None) -> None:
        self._order = _checks.one_of("order", order, (1, 2, 3, 4))
        super().__init__(mesh, {"sigma": Parameter(sigma, unit="response")})
        self._arguments = {"mesh": mesh, "order": order}

    def _structure(self) -> Sparse:
        return laplacian_powers(self._mesh, self._order)[-1]

    @structural
    def _null_rows(self) -> Sparse:
        from scipy.sparse.csgraph import connected_components

        _, part = connected_components(structure(self._mesh.mass(lumped=False)))
        weights = geometry_of(self._mesh).node_measures
        return sparse.csr_array(
            (weights / np.bincount(part, weights)[part], (part, np.arange(len(part))))
        )

    def _sums(self) -> Sparse:
        return self._null_rows
