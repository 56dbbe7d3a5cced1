"""How far a field on its mesh is from the continuous model, and why."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from femspde import _checks, spectral
from femspde._errors import InputError
from femspde._types import Array, Params, Points
from femspde.fields import _diagnosis
from femspde.fields._demf import DEMF
from femspde.fields._demf_block import DemfBlock
from femspde.fields._field import Field, block_of, resolved
from femspde.fields._layered import LayeredMatern, isotropic
from femspde.fields._matern import Matern
from femspde.fields._network_check import network_error
from femspde.fields._whittle import WhittleBlock
from femspde.mesh import Mesh, _simplices, geometry_of
from femspde.mesh._charted import chart_of
from femspde.mesh._mesh import network_of
from femspde.spectral import flat_variance

_SPREAD_PROBES = 6  # beside the coarsest and the outermost node
_PROBE_DISTANCES = (0.1, 0.25, 0.5, 1)  # ranges
_FARTHEST = 2  # ranges, within which covariances are compared
_FINER_PART = 1.25  # cells up to this many times the median are where the data usually are
_LATTICE_SIDES = {1: 1024, 2: 256, 3: 64}  # by dimension
_LATTICE_RANGES = 5  # the least width of that lattice
_ADVICE = {
    "resolution": "the resolution: use a smaller max_edge",
    "margin": "the margin: make it at least the range",
    "time_steps": "the time steps: use closer knots",
}


@dataclass(frozen=True)
class MeshCheck:
    """What `check_mesh` found. Errors are shares of sigma².

    Attributes:
        error: The largest error of the covariance that was measured.
        resolution: An estimate of what the edges' length adds to it by itself.
        margin: The same for the boundary.
        time_steps: The same for the steps between the knots.
        faults: Those of the three to blame, if the error is above the tolerance.
    """

    error: float
    resolution: float
    margin: float
    time_steps: float
    faults: tuple[str, ...]

    def __str__(self) -> str:
        verdict = f"The covariance is within {self.error:.1%} of sigma² of the exact one."
        blame = [f"At fault is {_ADVICE[f]} (about {getattr(self, f):.1%})." for f in self.faults]
        return " ".join([verdict, *blame])


def check_mesh(
    field: Matern | DEMF | LayeredMatern, points: Points | None = None, *, tolerance: float = 0.05
) -> MeshCheck:
    """Compare a field's covariance on its mesh with the exact one.

    Args:
        field: A stationary, isotropic `Matern` or `DEMF` field, on flat space or a sphere; or a
            `LayeredMatern`. On a network, its covariance in space is compared with that on a far
            finer mesh.
        points: Where to check; by default in the finer part of the mesh.
        tolerance: The error, as a share of sigma², above which causes are blamed.

    Returns:
        A `MeshCheck`, which prints as advice.
    """
    field = isotropic(field)  # type: ignore[assignment]
    block = _stationary_block(field)
    _, params = resolved(field)
    mesh = field.mesh
    range_ = params[block.range_name]
    nodes = _study_nodes(mesh, points)
    if isinstance(field, Matern | DEMF) and (network := network_of(mesh)):
        nu, lost = params.get("nu", 0.0), 0.0
        if isinstance(block, DemfBlock):
            nu, lost = block.nu, abs(1 - block.retained_variance(params["range_time"]))
        error = network_error(field, network, nodes, range_, nu)
        coarseness = _lattice_error(_diagnosis.typical_edge(mesh, nodes), range_, nu, 1)
        return _verdict(error, tolerance, resolution=coarseness, margin=0.0, time_steps=lost)
    sources, targets = _probes(mesh, nodes, range_)
    if isinstance(block, DemfBlock):
        nu = block.nu
        range_time = params["range_time"]
        lost = abs(1 - block.retained_variance(range_time))
        flat = spectral.demf(block.order, range_space=range_, range_time=range_time, dim=mesh.dim)
        lags, found = _space_time_covariances(block, params, sources, targets)
    else:
        nu = params["nu"]
        lost = 0.0
        flat = spectral.matern(range=range_, nu=nu, dim=mesh.dim)
        lags = np.zeros(1)
        found = field.covariance(*map(chart_of(mesh).inverse, (sources, targets)))[None]

    distances = np.linalg.norm(sources[:, None] - targets, axis=2)
    if mesh.radius is not None:
        distances = 2 * mesh.radius * np.arcsin(np.minimum(distances / (2 * mesh.radius), 1))
    exact = flat if mesh.radius is None else flat.on_sphere(mesh.radius)
    near = distances < _FARTHEST * range_
    expected = exact.covariance(distances[near], lags[:, None])
    error = float(np.abs(found[:, near] / params["sigma"] ** 2 - expected).max())

    # A boundary acts as a mirror, and adds the covariance with a point's own image.
    to_image = min(2 * _diagnosis.clearances(mesh, nodes).min(), 100 * range_)
    causes = {
        "resolution": _lattice_error(_diagnosis.typical_edge(mesh, nodes), range_, nu, mesh.dim),
        "margin": float(spectral.matern(range=range_, nu=nu).covariance(to_image)),
        "time_steps": lost,
    }
    return _verdict(error, tolerance, **causes)


def _verdict(error: float, tolerance: float, **causes: float) -> MeshCheck:
    faults = []
    if error > _checks.positive("tolerance", tolerance):
        least = min(tolerance / 2, max(causes.values()))
        faults = [name for name, size in causes.items() if size >= least]
    return MeshCheck(error, faults=tuple(sorted(faults, key=lambda name: -causes[name])), **causes)


def _stationary_block(field: Field) -> WhittleBlock:
    if not isinstance(field, Matern | DEMF):
        raise InputError(f"field must be a Matern or DEMF field, not a {type(field).__name__}.")
    block = block_of(field)
    assert isinstance(block, WhittleBlock)
    operator = block.operator
    plain = operator.uniform and operator.tensor is None and not operator.dirichlet
    if not plain or block.sigma_covariates:
        raise InputError(
            "field must be stationary and isotropic: no other has an exact covariance here."
        )
    mesh = field.mesh
    flat = mesh.vertices.shape[1] == mesh.dim and geometry_of(mesh).period is None
    if not flat and mesh.radius is None and not network_of(mesh):
        raise InputError("The exact covariance is known only on flat space and on the sphere.")
    return block


def _study_nodes(mesh: Mesh, points: Points | None) -> Array:
    if points is not None:
        return np.unique(mesh.projector(points).indices)
    longest = _simplices.edge_lengths(geometry_of(mesh).spans).max(axis=1)
    return np.unique(mesh.cells[longest <= _FINER_PART * np.median(longest)])


def _probes(mesh: Mesh, nodes: Array, range_: float) -> tuple[Array, Array]:
    """A few nodes and cells, the outermost and the coarsest among them; and places about them."""
    geometry = geometry_of(mesh)
    chosen = list(nodes[np.linspace(0, len(nodes) - 1, _SPREAD_PROBES).astype(int)])
    chosen.append(nodes[geometry.node_measures[nodes].argmax()])
    if len(geometry.boundary):
        chosen.append(nodes[_diagnosis.clearances(mesh, nodes).argmin()])
    sources = []
    others = []
    for node in chosen:
        cell = mesh.cells[np.flatnonzero((mesh.cells == node).any(axis=1))[0]]
        sources += [mesh.vertices[node], mesh.vertices[cell].mean(axis=0)]
        distances = np.linalg.norm(mesh.vertices[nodes] - mesh.vertices[node], axis=1)
        nearest = [np.abs(distances - share * range_).argmin() for share in _PROBE_DISTANCES]
        others += list(mesh.vertices[nodes[nearest]])
    return np.array(sources), np.array(sources + others)


def _space_time_covariances(
    block: DemfBlock, params: Params, sources: Array, targets: Array
) -> tuple[Array, Array]:
    """A few lags from the middle knot, and the covariances as (lags, sources, targets)."""
    knots = block.axis.knots
    middle = (len(knots) - 1) // 2
    half_a_range_on = np.abs(knots - knots[middle] - params["range_time"] / 2).argmin()
    later = np.unique([middle, middle + 1, half_a_range_on])

    def rows(times: Array, points: Array) -> sparse.csr_array:
        points = chart_of(block.mesh).inverse(points)
        at_nodes = sparse.kron(block.axis.basis(times), block.mesh.projector(points), "csr")
        return block.weights_at(at_nodes)

    solved = block.own_factor(params).solve(rows(knots[[middle]], sources).toarray().T)
    found = (rows(knots[later], targets) @ solved).reshape(len(later), len(targets), -1)
    return knots[later] - knots[middle], found.swapaxes(1, 2)


def _lattice_error(edge: float, range_: float, nu: float, dim: int) -> float:
    """The error at a node and between two on an endless lattice, which has no boundary."""
    count = _LATTICE_SIDES[dim]
    step = max(edge / range_, _LATTICE_RANGES / count)  # in ranges
    alpha = nu + dim / 2
    kappa_step = np.sqrt(8 * nu) * step
    angles = np.ix_(*[2 * np.pi * fft.fftfreq(count)] * dim)
    operator = 1 + sum(2 - 2 * np.cos(angle) for angle in angles) / kappa_step**2
    at_and_beside = fft.ifftn(operator**-alpha).real.ravel()[:2]
    covariance = at_and_beside / (flat_variance(alpha, dim) * kappa_step**dim)
    error = max(abs(covariance[0] - 1), abs(covariance.mean() - 1))
    return float(error * (edge / range_ / step) ** min(2, 2 * nu))  # scaled to a finer lattice
