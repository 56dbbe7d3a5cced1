"""A Matérn field with one range along its layers and another across them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Scalar
from femspde.fields import _anisotropy, _diagnosis
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._field import Field, resolved
from femspde.fields._matern import _SMOOTHEST, Matern, MaternBlock, _Parts
from femspde.fields._operator import Operator
from femspde.fields._parameter import Parameter, real
from femspde.fields._whittle import _WORST_CONDITION, WhittleField
from femspde.linalg import spectral_bound
from femspde.mesh import Mesh, _simplices, geometry_of, require_mesh
from femspde.mesh._charted import ChartedMesh, chart_of

_RANGES = ("range", "vertical_range")
_HORIZONTAL = _anisotropy.names(2)
_START_EDGES = 4  # in a range


class LayeredMatern(WhittleField):
    """A `Matern` field whose last coordinate, a depth or a height, has a range of its own.

    Its correlation is the Matérn function of √((horizontal distance / range)² + (vertical distance
    / vertical_range)²). The two directions may be in different units.

    Args:
        mesh: A volume, or a planar mesh of a vertical section. Its cells should be about as much
            wider than high as `range` is longer than `vertical_range`.
        range: The horizontal distance at which the correlation has fallen to about 0.14.
        vertical_range: The same up and down.
        sigma: The marginal standard deviation, away from the boundary.
        nu: The smoothness; by default ½ in a volume, and 1 in a section.
        anisotropy: In a volume, True or an `Anisotropy`, for a longer range in one horizontal
            direction. Adds "stretch" and "shear", as on a plane.
        rational_order: As for `Matern`.

    Examples:
        >>> import numpy as np
        >>> import femspde as fs
        >>> mesh = fs.grid_mesh(np.linspace(0, 4000, 61), np.linspace(0, 4, 61))
        >>> field = fs.LayeredMatern(mesh, range=1000, vertical_range=1, sigma=1)
        >>> field.covariance([[2000, 2]], [[3000, 2], [2000, 3]]).round(2).tolist()
        [[0.14, 0.14]]
    """

    range: float | None
    vertical_range: float | None
    sigma: float | None
    nu: float

    def __init__(
        self,
        mesh: Mesh,
        *,
        range: float | None = None,
        vertical_range: float | None = None,
        sigma: float | None = None,
        nu: float | None = None,
        anisotropy: Anisotropy | bool | None = None,
        rational_order: int | None = None,
    ) -> None:
        dim = require_mesh(mesh).dim
        if dim == 1 or mesh.vertices.shape[1] != dim:
            raise InputError("mesh must be a volume, as from volume_mesh, or a planar section.")
        parameters = {
            "range": Parameter(range, unit="length"),
            "vertical_range": Parameter(vertical_range, unit="length"),
            "sigma": Parameter(sigma, unit="response"),
            "nu": Parameter(2 - dim / 2 if nu is None else nu, upper=_SMOOTHEST, held=True),
        }
        self._hold(LayeredBlock(LayeredOperator(mesh, anisotropy), parameters, rational_order))


def whitening(params: Params, dim: int) -> Array:
    """The symmetric matrix that takes offsets to where every range is `range`."""
    matrix = np.eye(dim)
    matrix[-1, -1] = params["range"] / params["vertical_range"]
    if _HORIZONTAL[0] in params:
        matrix[:2, :2] = _anisotropy.tensor([-params[name] / 2 for name in _HORIZONTAL], 2)
    return matrix


class LayeredOperator(Operator):
    """H is that of a plane, and (vertical_range / range)² in the last direction. Measures are
    divided by √det H, so that the variance stays sigma²."""

    def __init__(self, mesh: Mesh, anisotropy: Anisotropy | bool | None) -> None:
        super().__init__(mesh, anisotropy=anisotropy)
        self.uniform = False

    def _add_anisotropy(self, anisotropy: Anisotropy | bool | None) -> list[str]:
        if anisotropy is None or anisotropy is False:
            return []
        anisotropy = Anisotropy() if anisotropy is True else anisotropy
        if not isinstance(anisotropy, Anisotropy):
            raise InputError(f"anisotropy must be True or an Anisotropy, not {anisotropy!r}.")
        require_two_directions(self.mesh.dim)
        entries = map(real, _anisotropy.to_entries(anisotropy, 2))
        self.parameters |= dict(zip(_HORIZONTAL, entries, strict=True))
        return _HORIZONTAL

    def anisotropy(self, params: Params) -> Anisotropy | None:
        entries = [params[name] for name in self.anisotropy_names]
        return _anisotropy.from_entries(entries, 2) if entries else None

    @cached_property
    def _stiffness(self) -> Array:
        """On `pattern(1)`: the horizontal part, or its xx, xy and yy; and the vertical part."""
        cells = self.mesh.cells
        ring = self.pattern(1)
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
        positions = ring.positions(rows.ravel(), columns.ravel())
        gradients = _simplices.basis_gradients(geometry_of(self.mesh).spans)
        weighted = gradients * self.cell_measures[:, None, None]

        def part(i: int, j: int) -> Array:
            local = weighted[:, :, None, i] * gradients[:, None, :, j]
            return np.bincount(positions, local.ravel(), ring.nnz)

        *level, upright = (part(axis, axis) for axis in range(self.mesh.dim))
        if self.anisotropy_names:
            return np.array([level[0], part(0, 1) + part(1, 0), level[1], upright])
        return np.array([sum(level), upright])

    def pencil(self, kappa: Scalar, params: Params) -> tuple[Array, Array]:
        flatness = params["vertical_range"] / params["range"]
        level = np.ones(1)
        if self.anisotropy_names:
            level = _anisotropy.tensor([params[name] for name in _HORIZONTAL], 2)[
                np.triu_indices(2)
            ]
        density = kappa**self.mesh.dim / flatness
        values = (density / kappa**2 * np.append(level, flatness**2)) @ self._stiffness
        values[self._diagonal] += density * self._masses[0]
        return density * self._masses[0], values

    @cached_property
    def bounds(self) -> Array:
        """On the eigenvalues of C⁻¹G, for the horizontal and the vertical part of G."""
        parts = (self._stiffness[:-1:2].sum(axis=0), self._stiffness[-1])
        scale = sparse.diags_array(self._masses[0] ** -0.5)
        return np.array([spectral_bound(scale @ self.pattern(1).matrix(p) @ scale) for p in parts])


def require_two_directions(dim: int) -> None:
    if dim < 3:
        raise InputError(
            "anisotropy is between horizontal directions, and a section has only one. Leave it "
            "out: the vertical range is separate already."
        )


class LayeredBlock(MaternBlock):
    """Whatever judges the mesh does so where the field is isotropic."""

    operator: LayeredOperator
    _may_nest = False

    def __init__(
        self, operator: LayeredOperator, parameters: dict[str, Parameter], order: int | None
    ) -> None:
        super().__init__(operator, parameters, None, order)
        self.arguments = {k: self.arguments[k] for k in ("mesh", "anisotropy", "rational_order")}

    def parts(self, params: Params) -> _Parts:
        kappa = np.sqrt(8 * params["nu"]) / params["range"]
        if self.form.fractional:
            # The rational function suits an isotropic range with the same highest mode.
            highest = self.operator.bounds @ [params[name] ** 2 for name in _RANGES]
            range_ = np.sqrt(highest / (self.operator.scales.highest_mode(1.0, np.zeros(())) - 1))
            parts = super().parts({**params, "range": range_})
            return parts._replace(kappa=parts.kappa * range_ / params["range"])
        return super().parts(params)._replace(kappa=kappa)

    def even_mesh(self, params: Params) -> Mesh:
        """The mesh, stretched so that every range is `range`. It takes the same points."""
        vertices = self.mesh.vertices
        origin = vertices[geometry_of(self.mesh).node_measures.argmin()]
        matrix = whitening(params, self.mesh.dim)
        centre = chart_of(self.mesh).centre
        return ChartedMesh((vertices - origin) @ matrix, self.mesh.cells, centre, origin, matrix)

    def _edges(self, nodes: Array) -> Array:
        """The typical width and height of the cells at these nodes."""
        corners = self.mesh.vertices[self.mesh.cells[np.isin(self.mesh.cells, nodes).any(axis=1)]]
        sides = np.median(np.ptp(corners, axis=1), axis=0)
        return np.array([sides[:-1].mean(), sides[-1]])

    def start(self, scales: Params) -> dict[str, float]:
        """The data's own length mixes both directions, so the finer half of the mesh stands in."""
        measures = geometry_of(self.mesh).node_measures
        nodes = np.flatnonzero(measures <= np.median(measures))
        sides = np.ptp(self.mesh.vertices[nodes], axis=0)
        edges = self._edges(nodes)
        lengths = np.maximum(_START_EDGES * edges, np.sqrt(edges * [sides[:-1].max(), sides[-1]]))
        return super().start(scales) | dict(zip(_RANGES, lengths.tolist(), strict=True))

    def ceilings(self, params: Params, nodes: Array) -> dict[str, float]:
        longest = self._edges(nodes) * _WORST_CONDITION ** (0.5 / self.highest_power(params))
        return dict(zip(_RANGES, longest.tolist(), strict=True))

    def derived(self, params: Params) -> dict[str, float]:
        found = self.operator.anisotropy(params)
        values = [] if found is None else np.r_[found.ratio, found.angle].tolist()
        return dict(zip(["ratio", "angle"], values, strict=False))

    def ranges(self, params: Params) -> None:  # type: ignore[override]
        """No one range can be held against the edges."""

    def _with_aspect(self, advice: list[str], params: Params) -> list[str]:
        aspect = params["range"] / params["vertical_range"]
        return [f"{line} Vertical lengths count aspect={aspect:.3g} times." for line in advice]

    def advice(self, params: Params, nodes: Array) -> list[str]:
        advice = _diagnosis.mesh_advice(self.even_mesh(params), params["range"], nodes)
        return self._with_aspect(advice, params)

    def target_advice(self, params: Params, targets: Array, nodes: Array) -> list[str]:
        mesh = self.even_mesh(params)
        ranges = np.full(mesh.n_nodes, params["range"])
        advice = _diagnosis.coarse_targets(mesh, ranges, targets)
        advice += _diagnosis.outer_targets(mesh, ranges, targets, nodes)
        return self._with_aspect(advice, params)


def isotropic(field: Field) -> Field:
    """A layered field as the same one on its stretched mesh; any other as it is."""
    if not isinstance(field, LayeredMatern):
        return field
    block, params = resolved(field)
    assert isinstance(block, LayeredBlock)
    mesh = block.even_mesh(params)
    return Matern(
        mesh, range=field.range, sigma=field.sigma, nu=field.nu, rational_order=block.order
    )
