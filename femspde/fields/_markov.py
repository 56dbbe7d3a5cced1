"""Fields whose precision is a polynomial in the Laplacian, written as a user would write them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, NumericalError
from femspde._types import Params, Scalar, Sparse
from femspde.fields._block import structural
from femspde.fields._field import Field
from femspde.fields._mesh_block import IntrinsicBlock
from femspde.fields._operator import HIGHEST_POWER, Operator
from femspde.fields._parameter import Parameter, real
from femspde.linalg import structure
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.spectral import is_positive_polynomial, oscillating_variance


def laplacian_powers(mesh: Mesh, degree: int) -> list[Sparse]:
    """C, G, GC⁻¹G, …: the discrete (−Δ)ᵏ.

    They keep the entries that cancel, as they do opposite a right angle. Otherwise rounding would
    decide the pattern, and with it the factor's ordering and a seed's draws.
    """
    geometry = geometry_of(mesh)
    step = sparse.diags_array(1 / geometry.node_measures) @ geometry.stiffness
    powers = [mesh.mass()]
    for _ in range(degree):
        powers.append(powers[-1] @ step)
    patterns = map(Operator(mesh).pattern, range(degree + 1))
    return [p.matrix(p.lay(power)) for p, power in zip(patterns, powers, strict=True)]


class MarkovPolynomial(Field):
    """The field with precision p(−Δ), for a polynomial p(x) = Σₖ aₖxᵏ that is positive for x ≥ 0.

    Args:
        mesh: Any mesh.
        coefficients: The aₖ, in rising order. They are the parameters "a0", "a1" and so on.
    """

    def __init__(self, mesh: Mesh, coefficients: Sequence[float]) -> None:
        given = _checks.points("coefficients", coefficients, (1,))[:, 0]
        degree = len(given) - 1
        dim = require_mesh(mesh).dim
        if degree <= dim / 2:
            raise InputError(
                f"coefficients needs a degree above {dim / 2:g} for a finite variance."
            )
        if degree > HIGHEST_POWER:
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
        self._block.arguments = {"mesh": mesh, "coefficients": given}

    def matrices(self) -> Sequence[Sparse]:
        return laplacian_powers(self.mesh, len(self.params) - 1)

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        coefficients = [params[name] for name in self.params]
        if not is_positive_polynomial(np.real(coefficients)):
            raise NumericalError(
                "The coefficients give a polynomial that is not positive for x ≥ 0."
            )
        return coefficients


class Oscillating(Field):
    """The field with precision τ²(κ⁴ + 2 cos(πθ) κ²(−Δ) + Δ²).

    Args:
        mesh: Any mesh.
        range: That of the Matérn field with α = 2 and the same κ.
        sigma: The marginal standard deviation, away from the boundary.
        oscillation: θ. At 0 the field is that Matérn field. Towards 1, its covariance rings ever
            longer, with the wavelength 2π/κ.
    """

    range: float | None
    sigma: float | None
    oscillation: float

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
        self._block.arguments = {"mesh": mesh}

    def matrices(self) -> Sequence[Sparse]:
        return laplacian_powers(self.mesh, 2)

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        dim = self.mesh.dim
        theta = params["oscillation"]
        kappa = math.sqrt(8 * (2 - dim / 2)) / params["range"]
        radius = None if self.mesh.radius is None or dim == 1 else kappa * self.mesh.radius
        scale = oscillating_variance(theta, dim, radius) * kappa**dim / params["sigma"] ** 2
        return [scale, scale * 2 * np.cos(np.pi * theta) / kappa**2, scale / kappa**4]


class _LevelFreeBlock(IntrinsicBlock):
    """An intrinsic field whose level is free on each connected part of the mesh."""

    @structural
    def null_rows(self) -> Sparse:
        from scipy.sparse.csgraph import connected_components

        _, part = connected_components(structure(self.mesh.mass(lumped=False)))
        measures = geometry_of(self.mesh).node_measures
        shares = measures / np.bincount(part, measures)[part]
        return sparse.csr_array((shares, (part, np.arange(len(part)))))

    def sum_rows(self) -> Sparse:
        return self.null_rows


class Intrinsic(Field):
    """The limit κ = 0 of the Matérn field, with precision ∝ (−Δ)^order.

    Its level is not defined, so it integrates to zero over each connected part of the mesh, and
    in a `Model` the intercept carries the level.

    Args:
        mesh: Any mesh.
        order: From 1 to 4. On the plane, 2 gives a thin-plate spline.
        sigma: The root of its mean variance over the mesh.
    """

    sigma: float | None
    _block: _LevelFreeBlock

    def __init__(self, mesh: Mesh, *, order: int = 2, sigma: float | None = None) -> None:
        self._order = _checks.one_of("order", order, (1, 2, 3, 4))
        self._hold(_LevelFreeBlock(mesh, {"sigma": Parameter(sigma, unit="response")}))
        self._block.arguments = {"mesh": mesh, "order": order}

    def matrices(self) -> Sequence[Sparse]:
        return laplacian_powers(self.mesh, self._order)[-1:]

    def coefficients(self, params: Params) -> Sequence[Scalar]:
        return [self._block.scale(params["sigma"])]
