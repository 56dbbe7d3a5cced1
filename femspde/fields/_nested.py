"""A Matérn field of any ν as a sum of whole-order parts, of which only one needs the fine mesh."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array, Params, Scalar, Sparse
from femspde.fields import _anisotropy, _cascade
from femspde.fields._block import PrecisionFactor, structural
from femspde.fields._derivative import complex_step
from femspde.fields._diagnosis import node_edges
from femspde.fields._operator import Operator
from femspde.fields._whittle import Powers, WhittleBlock, off_whole
from femspde.linalg import Layout, Pattern, SparseFactor, factorise, structure
from femspde.mesh import Mesh, coarsened

NESTED_FROM = 3000  # nodes; on fewer, all parts on the one mesh cost little
_FINE_SHARE = 0.25  # of the nodes, whose edges are shorter than the one that stands for the mesh
_FINEST_NODES = 25  # make a refined patch, whose edges must not be far shorter than that either
_PATCH_SLACK = 2.0
_FACTORS = (3, 12, 48, 192)  # of the coarser meshes' edges over that
_STRETCH_POWERS = np.array([0.5, *[0.8] * len(_FACTORS)])  # fitted, for ratios of 2 to 5
_FEWEST_EDGES = 4  # across the mesh's fine part, for a further coarse one to be of use
_ROUNDED_WITHIN = (0.4, 0.8)  # edges, as shares of the coarse one, over which the rounding fades
_MOST_NODES = 1.8  # in all coarse meshes, for each of the fine one's


def fine_edge(mesh: Mesh) -> float:
    edges = node_edges(mesh)
    patch = np.partition(edges, _FINEST_NODES)[_FINEST_NODES]
    return float(min(np.quantile(edges, _FINE_SHARE), _PATCH_SLACK * patch))


def coarser_meshes(mesh: Mesh) -> list[Mesh]:
    """Those of the parts, or none where they cannot be made or would save nothing."""
    edge = fine_edge(mesh)
    edges = node_edges(mesh)
    width = np.ptp(mesh.vertices[edges <= 2 * np.quantile(edges, _FINE_SHARE)], axis=0).max()
    meshes = [mesh]
    for factor in _FACTORS:
        if len(meshes) > 1 and factor * edge * _FEWEST_EDGES > width:
            break
        if (coarse := coarsened(meshes[-1], factor * edge)) is None:
            break
        meshes.append(coarse)
    saves = sum(coarse.n_nodes for coarse in meshes[1:]) <= _MOST_NODES * mesh.n_nodes
    return meshes[1:] if saves else []


def _rounding(mesh: Mesh, coarse_edge: float) -> Sparse:
    """Gives each node its neighbours' mean, where the mesh is finer than a coarse one. That takes
    the corners off a coarse field, which would have too much variance at its own nodes."""
    shares = np.interp(node_edges(mesh) / coarse_edge, _ROUNDED_WITHIN, (1, 0))
    pairs = np.stack([mesh.cells.ravel(), np.roll(mesh.cells, 1, axis=1).ravel()])
    beside = sparse.csr_array((np.ones(pairs.size), tuple(np.hstack([pairs, pairs[::-1]]))))
    return sparse.diags_array(1 - shares) + sparse.diags_array(shares / beside.sum(axis=1)) @ beside


class Nest:
    """The `operators` on a mesh and its `coarser` ones, with their nominal `edges`. `node_map` adds
    up their fields at the fine nodes."""

    def __init__(self, fine: Operator, coarser: Sequence[Mesh]) -> None:
        anisotropy = bool(fine.anisotropy_names)
        self.operators = [fine, *(Operator(mesh, anisotropy=anisotropy) for mesh in coarser)]
        self.edges = fine_edge(fine.mesh) * np.array([1, *_FACTORS])[: len(self.operators)]
        maps = [sparse.eye_array(fine.size, format="csr")]
        for finer, coarse, edge in zip(
            [fine.mesh, *coarser], coarser, self.edges[1:], strict=False
        ):
            rounded = _rounding(finer, edge) @ coarse.projector(finer.vertices)
            plain = maps[0] if finer is fine.mesh else finer.projector(fine.mesh.vertices)
            maps.append(plain @ rounded)
        self.node_map = sparse.hstack(maps, "csr")
        ends = np.cumsum([0, *(operator.size for operator in self.operators)])
        self.parts = [slice(*ends[k : k + 2]) for k in range(len(self.operators))]

    def pattern(self, powers: Sequence[int]) -> Pattern:
        patterns = map(Operator.pattern, self.operators, powers)
        return Pattern(sparse.block_diag([p.matrix(np.ones(p.nnz, bool)) for p in patterns], "csc"))

    def cell_rows(self) -> Sparse:
        """For each cell of the fine mesh, the weights that a point in it has."""
        cells = self.operators[0].mesh.cells
        corners = (np.ones(cells.size, np.float32), cells.ravel(), np.arange(0, cells.size + 1, 3))
        return sparse.csr_array(corners) @ structure(self.node_map).tocsr()


class _Parts(NamedTuple):
    """Part j has the precision cⱼ (K + tⱼD)(I + sⱼD⁻¹K)(D⁻¹K)ⁿ on its own mesh."""

    kappa: Scalar
    shifts: Array  # t
    steepness: Array  # s
    scales: Array  # c


class NestedBlock(WhittleBlock):
    """A stationary Matérn block with ⌊α⌋ = `whole`. The weights are those of each mesh in turn.
    Where it is `steep`, the coarse parts have one power more."""

    def __init__(
        self,
        plain: WhittleBlock,
        nu_at: Callable[[Params], float],
        nest: Nest,
        whole: int,
        steep: bool,
    ) -> None:
        vars(self).update(vars(plain))
        self.shared = {}
        self.has_own_logdet = False  # a subclass cannot know the parts
        self._plain = plain
        self._nu_at = nu_at
        self.nest = nest
        self.whole = whole
        self.steep = [steep and part > 0 for part in range(len(nest.parts))]

    def resolve(self, params: Params, moving: Sequence[str]) -> WhittleBlock:
        return self._plain.resolve(params, moving)  # type: ignore[return-value]

    def highest_power(self, params: Params) -> float:
        return self.whole + 1

    @structural
    def layout(self) -> Layout:
        nest = self.nest
        pattern = nest.pattern([self.whole + 1 + steep for steep in self.steep])
        neighbours = nest.pattern([1] * len(self.steep))
        return Layout(pattern, neighbours=neighbours, new_rows=nest.cell_rows)

    @property
    def node_map(self) -> Sparse:
        return self.nest.node_map

    def _edges(self, params: Params) -> Array:
        """Anisotropy makes them count as longer, across the short range."""
        if not (names := self.operator.anisotropy_names):
            return self.nest.edges
        stretch = np.trace(_anisotropy.tensor([params[name] for name in names], 2)) / 2
        return self.nest.edges * stretch ** _STRETCH_POWERS[: len(self.nest.edges)]

    def parts(self, params: Params) -> _Parts:
        nu, fraction = off_whole(self._nu_at(params), 1.0, self.whole)
        kappa = np.sqrt(8 * nu) / params[self.range_name]
        scale = self.operator.variance(kappa, nu + 1, params) / params["sigma"] ** 2
        shifts, steepness, weights = _cascade.coefficients(
            fraction, nu, kappa * self._edges(params)
        )
        return _Parts(kappa, shifts, steepness * self.steep, scale / weights)

    def unit_values(self, params: Params) -> Array:
        kappa, t, s, scales = self.parts(params)
        # (K + tD)(I + sD⁻¹K)(D⁻¹K)ⁿ = tKₙ + (1 + st)Kₙ₊₁ + sKₙ₊₂
        weights = np.pad(np.array([t, 1 + s * t, s]) * scales, ((self.whole, 0), (0, 0))).T
        pieces = zip(self.nest.operators, weights, self.steep, strict=True)
        return np.hstack(
            [
                operator.polynomials(kappa, params, own[None, : self.whole + 2 + steep])
                for operator, own, steep in pieces
            ]
        )

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return _NestedFactor(self, params)


class _PartFactor:
    """One part, through the factors of K, K + tD and, where it is steep, K + D/s."""

    def __init__(self, block: NestedBlock, params: Params, parts: _Parts, index: int) -> None:
        operator = block.nest.operators[index]
        self._index = index
        self._power = block.whole
        self._plain = Powers(operator, *operator.pencil(parts.kappa, params))
        self._scale, self._shifts = self._product(parts)
        self._shifted = [self._plain.shifted(shift) for shift in self._shifts]

    def _product(self, parts: _Parts) -> tuple[Scalar, Array]:
        """The c and the t for which the precision is c Π (D⁻¹K + t) times Kₙ."""
        t, s, c = (values[self._index] for values in parts[1:])
        return (c * s, np.array([t, 1 / s])) if s.real else (c, np.array([t]))

    def logdet(self) -> float:
        of_shifts = sum(shifted.logdet(1) - shifted.logdet(0) for shifted in self._shifted)
        of_scale = len(self._plain.mass) * float(np.log(self._scale))
        return of_scale + self._plain.logdet(self._power) + of_shifts

    def logdet_linearised(self, parts: _Parts, params: Params) -> Scalar:
        operator = self._plain.operator
        mass, values = operator.pencil(parts.kappa, params)
        scale, shifts = self._product(parts)
        total = len(mass) * np.log(scale) + self._plain.logdet_linearised(self._power, mass, values)
        for shifted, shift in zip(self._shifted, shifts, strict=True):
            total += shifted.logdet_linearised(1, mass, operator.shifted(mass, values, shift))
            total -= np.log(mass).sum()
        return total

    def solve(self, rhs: Array) -> Array:
        solved = self._plain.solve(self._power, rhs)
        for shifted in self._shifted:
            solved = shifted.smooth(solved, 1)
        return solved / self._scale

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        def draw_with(power: int) -> Array:
            shifted, shift = self._shifted[0], self._shifts[0]
            return self._plain.draw_shifted(shifted, shift, power, size, rng, sparing=True)

        draws = draw_with(self._power)
        if len(self._shifts) > 1:  # 1 / (λ + u) = (λ + u) / (λ + u)²
            rough = draw_with(self._power - 1) + np.sqrt(self._shifts[1]) * draws
            draws = self._shifted[1].smooth(rough, 1)
        return draws / np.sqrt(self._scale)


class _NestedFactor(PrecisionFactor[NestedBlock]):
    """Each part through its own factors."""

    def __init__(self, block: NestedBlock, params: Params) -> None:
        super().__init__(block, params)
        self.size = block.node_map.shape[1]

    def _new_parts(self) -> Iterator[_PartFactor]:
        parts = self.block.parts(self.params)
        return (_PartFactor(self.block, self.params, parts, k) for k in range(len(parts.scales)))

    @cached_property
    def _parts(self) -> list[_PartFactor]:
        return list(self._new_parts())

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return sum(part.logdet() for part in self._parts)

    def _logdet_linearised(self, params: Params) -> Scalar:
        parts = self.block.parts(params)
        return sum(part.logdet_linearised(parts, params) for part in self._parts)

    def logdet_derivative(self, name: str) -> float:
        return float(complex_step(self._logdet_linearised, self.params, name))

    def solve(self, rhs: Array) -> Array:
        pairs = zip(self._parts, self.block.nest.parts, strict=True)
        return np.concatenate([part.solve(rhs[rows]) for part, rows in pairs])

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        parts = vars(self).get("_parts") or self._new_parts()  # new ones are not kept
        return np.concatenate([part.draw(size, rng) for part in parts]).T

    def variance(self, rows: Sparse) -> Array:
        pairs = zip(self._factors, self.block.nest.parts, strict=True)
        return np.sum([factor.variance(rows[:, part]) for factor, part in pairs], axis=0)

    @cached_property
    def _factors(self) -> list[SparseFactor]:
        matrix = self.precision.tocsc()
        return [factorise(matrix[part, part]) for part in self.block.nest.parts]
