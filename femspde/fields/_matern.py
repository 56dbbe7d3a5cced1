"""The Whittle–Matérn field (Lindgren, Rue and Lindström 2011, "An explicit link between Gaussian
fields and Gaussian Markov random fields")."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _rational
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._block import PrecisionFactor, structural
from femspde.fields._cascade import STEEP_FROM
from femspde.fields._covariates import Covariates
from femspde.fields._derivative import complex_step
from femspde.fields._field import block_of
from femspde.fields._nested import NESTED_FROM, Nest, NestedBlock, coarser_meshes
from femspde.fields._operator import Barrier, Mask, Operator, Tensor
from femspde.fields._parameter import Kinked, Parameter
from femspde.fields._whittle import Powers, WhittleBlock, WhittleField, off_whole
from femspde.linalg import Chebyshev, Layout
from femspde.mesh import Mesh, geometry_of, require_mesh

_INTEGER = 1e-12  # an α this close to a whole number is one
_BARELY = 1e-7  # so little beyond the start of steepness gives none, to rounding
_SMOOTHEST = 10.0
_HIGHEST_RATIONAL_ORDER = 6
_ROOT_SERIES_TOLERANCE = 1e-8  # to which the square root is resolved
_ROOT_TOLERANCE = 1e-4  # at which its series is then cut


class Matern(WhittleField):
    """The solution of (κ² − Δ)^(α/2) τu = W, with α = ν + d/2 and κ = √(8ν) / range.

    For an integer α the precision is τ² C(C⁻¹K)^α, with K = κ²C + G. For any other, the field is
    a sum of a few independent GMRFs, and `precision()` is block diagonal over them. On a plane or a
    sphere of 3,000 nodes or more, a stationary field has all but one of them on coarser meshes.

    Args:
        mesh: Any mesh. On a sphere, the variance uses the sphere's own constant.
        range: The distance at which the correlation has fallen to about 0.14.
        sigma: The marginal standard deviation, away from the boundary.
        nu: The smoothness; by default 2 − d/2. `fit` holds it unless it is named in `free`.
        anisotropy: True, or an `Anisotropy` to start from. Adds "stretch" and "shear".
        range_covariates: {name: values at the nodes}. Adds "range_<name>", a slope of log range.
            `range` is then the range where the covariates are zero.
        sigma_covariates: The same for log sigma.
        tensor: A fixed H in ∇·H∇: one matrix, one for each node or cell, or a function of points.
        barrier: Polygons, or a mask of cells, that correlation goes round.
        barrier_range: The range inside the barrier, as a share of the range outside.
        dirichlet: True, or a mask of nodes, to hold the field at zero on the boundary.
        rational_order: Puts this many parts and one more on the mesh itself, which is closer to the
            exact power and several times slower. Where that is the only form, it is by default 3 up
            to nu = 1 and 2 above it, or 4 in one dimension.

    Examples:
        >>> import numpy as np
        >>> import femspde as fs
        >>> mesh = fs.grid_mesh(np.linspace(0, 1, 41), np.linspace(0, 1, 41))
        >>> field = fs.Matern(mesh, range=0.3, sigma=1.0)
        >>> field.covariance([[0.5, 0.5]], [[0.5, 0.5], [0.8, 0.5]]).round(1).tolist()
        [[1.0, 0.1]]
        >>> field.sample(3, rng=0).shape == (3, mesh.n_nodes)
        True
    """

    range: float | None
    sigma: float | None
    nu: float

    def __init__(
        self,
        mesh: Mesh,
        *,
        range: float | None = None,
        sigma: float | None = None,
        nu: float | None = None,
        anisotropy: Anisotropy | bool | None = None,
        range_covariates: Covariates | None = None,
        sigma_covariates: Covariates | None = None,
        tensor: Tensor | None = None,
        barrier: "Barrier | None" = None,
        barrier_range: float = 0.1,
        dirichlet: Mask = False,
        rational_order: int | None = None,
    ) -> None:
        dim = require_mesh(mesh).dim
        parameters = {
            "range": Parameter(range, unit="length"),
            "sigma": Parameter(sigma, unit="response"),
            "nu": Parameter(2 - dim / 2 if nu is None else nu, upper=_SMOOTHEST, held=True),
        }
        operator = Operator(
            mesh,
            anisotropy=anisotropy,
            range_covariates=range_covariates,
            tensor=tensor,
            barrier=barrier,
            barrier_range=barrier_range,
            dirichlet=dirichlet,
        )
        self._hold(MaternBlock(operator, parameters, sigma_covariates, rational_order))


class _Form(NamedTuple):
    """What ν decides of the layout."""

    whole: int  # ⌊α⌋
    fractional: bool


class _Parts(NamedTuple):
    """Part i has the precision sᵢ (K + tᵢD)(D⁻¹K)ⁿ, and the last, with no shift, s D(D⁻¹K)ⁿ."""

    kappa: Scalar
    shifts: Array  # t, one fewer than the parts
    scales: Array  # s


class MaternBlock(WhittleBlock):
    """The weights are (parts, free nodes): one part for a whole α, and otherwise `order` + 1 that
    add up to the field (Bolin, Simas and Xiong 2024, "Covariance-based rational approximations of
    fractional SPDEs for computationally efficient Bayesian inference")."""

    def __init__(
        self,
        operator: Operator,
        parameters: dict[str, Parameter],
        sigma_covariates: Covariates | None,
        order: int | None,
    ) -> None:
        super().__init__(operator, parameters, sigma_covariates)
        nu = self.parameters["nu"].value
        assert nu is not None
        self.arguments["rational_order"] = order
        if order is None:
            order = 4 if self.mesh.dim == 1 else 3 if nu <= 1 else 2
        self.order = _checks.count("rational_order", order)
        if self._may_nest:
            self.parameters["nu"] = Kinked(**vars(self.parameters["nu"]))
        else:
            self.arguments["rational_order"] = self.order
        if self.order > _HIGHEST_RATIONAL_ORDER:
            raise InputError(
                f"rational_order must be at most {_HIGHEST_RATIONAL_ORDER}, not {order}."
            )
        self.form = self._form_for(nu, moving=False)
        self._forms: dict[tuple[_Form, bool], WhittleBlock] = {}
        self._nests: list[Nest | None] = []
        self._fixed_nu: float | None = None

    def fix_nu(self) -> None:
        """Take ν out of the parameters, for a block that is a factor of another."""
        self._fixed_nu = self.parameters.pop("nu").value

    def nu_at(self, params: Params) -> float:
        return self._fixed_nu or params["nu"]

    def _form_for(self, nu: float, *, moving: bool) -> _Form:
        alpha = nu + self.mesh.dim / 2
        if abs(alpha - round(alpha)) < _INTEGER:
            return _Form(round(alpha), fractional=moving)
        return _Form(int(alpha), fractional=True)

    @cached_property
    def _may_nest(self) -> bool:
        operator = self.operator
        stationary = not (operator.covariates or self.sigma_covariates or operator.dirichlet)
        plain = stationary and operator.tensor is None and operator.land is None
        surface = self.mesh.dim == 2 and 2 in geometry_of(self.mesh).point_widths
        chosen = self.arguments["rational_order"] is not None
        return plain and surface and not chosen and self.mesh.n_nodes >= NESTED_FROM

    def _nest(self) -> Nest | None:
        """It is made once for all copies, and its meshes are saved with the field."""
        if self._may_nest and not self._nests:
            if "coarser" not in self.arguments:
                self.arguments["coarser"] = coarser_meshes(self.mesh)
            coarser = cast(list[Mesh], self.arguments["coarser"])
            self._nests.append(Nest(self.operator, coarser) if coarser else None)
        return self._nests[0] if self._nests else None

    def resolve(self, params: Params, moving: Sequence[str]) -> WhittleBlock:
        nu = self.nu_at(params)
        form = self._form_for(nu, moving="nu" in moving)
        nest = self._nest() if form.fractional else None
        steep = nest is not None and nu + 1 - form.whole > STEEP_FROM + _BARELY
        if (form, steep) in self._forms:
            return self._forms[form, steep]
        if nest:
            nested = NestedBlock(self, self.nu_at, nest, form.whole, steep)
            return self._forms.setdefault((form, steep), nested)
        variant = self.restructured()
        variant.form = form
        variant.has_own_logdet &= not form.fractional  # whose parts a subclass cannot know
        return self._forms.setdefault((form, steep), variant)

    def highest_power(self, params: Params) -> float:
        form = self._form_for(self.nu_at(params), moving=False)
        return form.whole + form.fractional

    @structural
    def layout(self) -> Layout:
        space = self.operator.pattern(self.form.whole + self.form.fractional)
        count = self.order + 1 if self.form.fractional else 1
        each_part = [sparse.diags_array(part) for part in np.eye(count)]
        return Layout(space, each_part, neighbours=self.operator.pattern(1))

    @structural
    def node_map(self) -> Sparse | None:
        return self.operator.node_map(parts=self.layout.time.size)

    def parts(self, params: Params) -> _Parts:
        nu: Scalar = self.nu_at(params)
        half = self.mesh.dim / 2
        if self.form.fractional:
            nu, fraction = off_whole(nu, half, self.form.whole)
        kappa = np.sqrt(8 * nu) / params[self.range_name]
        scale = self.operator.variance(kappa, nu + half, params) / params["sigma"] ** 2
        if not self.form.fractional:
            return _Parts(kappa, np.zeros(0), np.array([scale]))
        top = self.operator.scales.highest_mode(kappa, self.operator.log_factors(params))
        shifts, weights = _rational.coefficients(fraction, nu, top, self.order)
        return _Parts(kappa, shifts, scale / weights)

    def unit_values(self, params: Params) -> Array:
        kappa, shifts, scales = self.parts(params)
        whole, fractional = self.form
        # (K + tD)(D⁻¹K)ⁿ = Kₙ₊₁ + tKₙ
        weights = np.zeros((len(scales), whole + fractional + 1), scales.dtype)
        weights[:, whole] = scales * np.append(shifts, 1)
        weights[:-1, -1] = scales[:-1]
        return self.operator.polynomials(kappa, params, weights)

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return _MaternFactor(self, params)


class _MaternFactor(PrecisionFactor[MaternBlock]):
    """Everything but the variances comes from K and its shifts; Q itself is not factorised."""

    def __init__(self, block: MaternBlock, params: Params) -> None:
        super().__init__(block, params)
        operator = block.operator
        kappa, self._shifts, self._scales = block.parts(params)
        mass, values = operator.pencil(kappa, params)
        self._power = block.form.whole
        self._plain = Powers(operator, mass, values)
        self._shifted = [self._plain.shifted(t) for t in self._shifts]
        self.size = operator.size * len(self._scales)

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        of_scales = self.block.operator.size * float(np.log(self._scales).sum())
        of_powers = len(self._scales) * self._plain.logdet(self._power)
        of_shifts = sum(part.logdet(1) - part.logdet(0) for part in self._shifted)
        return of_scales + of_powers + of_shifts

    def _logdet_linearised(self, params: Params) -> Scalar:
        operator = self.block.operator
        kappa, shifts, scales = self.block.parts(params)
        mass, values = operator.pencil(kappa, params)
        total = operator.size * np.log(scales).sum()
        total += len(scales) * self._plain.logdet_linearised(self._power, mass, values)
        for part, shift in zip(self._shifted, shifts, strict=True):
            shifted = operator.shifted(mass, values, shift)
            total += part.logdet_linearised(1, mass, shifted) - np.log(mass).sum()
        return total

    def logdet_derivative(self, name: str) -> float:
        return float(complex_step(self._logdet_linearised, self.params, name))

    def forcing(self, size: int, rng: np.random.Generator) -> Array:
        """With S = D^(−½) K D^(−½), the root of Q is D^½ S^(α/2): no factor is needed."""
        if self._shifted:
            return super().forcing(size, rng)
        mass = self._plain.mass
        chebyshev = Chebyshev(self.block.operator.symmetric(mass, self._plain.values), 1.0)
        draws = rng.standard_normal((len(mass), size))
        times_s = chebyshev.coefficients(chebyshev.nodes(1))
        for _ in range(self._power // 2):
            draws = chebyshev.apply([times_s], [draws])
        if self._power % 2:
            roots = chebyshev.resolve(np.sqrt, _ROOT_SERIES_TOLERANCE)
            draws = chebyshev.apply([chebyshev.truncated(roots, _ROOT_TOLERANCE)], [draws])
        return draws * np.sqrt(self._scales[0] * mass)[:, None]

    def solve(self, rhs: Array) -> Array:
        *pieces, last = np.split(rhs, len(self._scales))
        solved = [
            self._plain.smooth(part.factor.solve(piece), self._power)
            for part, piece in zip(self._shifted, pieces, strict=True)
        ]
        solved.append(self._plain.solve(self._power, last))
        return np.concatenate([x / scale for x, scale in zip(solved, self._scales, strict=True)])

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        plain = self._plain
        pairs = zip(self._shifted, self._shifts, strict=True)
        draws = [plain.draw_shifted(part, t, self._power, size, rng) for part, t in pairs]
        draws.append(plain.colour(self._power, rng.standard_normal((size, len(plain.mass))).T))
        return np.concatenate([x / np.sqrt(s) for x, s in zip(draws, self._scales, strict=True)]).T

    def variance(self, rows: Sparse) -> Array:
        part_of = np.arange(self.size) // self.block.operator.size
        masks = (sparse.diags_array(1.0 * (part_of == part)) for part in range(len(self._scales)))
        return np.sum([self.cholesky.variance(rows @ mask) for mask in masks], axis=0)


def saved_matern(*, coarser: Sequence[Mesh] | None = None, **arguments: Any) -> Matern:
    """The field of a saved fit, with the coarse meshes that it was fitted on."""
    field = Matern(**arguments)
    block = block_of(field)
    assert isinstance(block, MaternBlock)
    if coarser is not None:
        block.arguments["coarser"] = list(coarser)
    return field
