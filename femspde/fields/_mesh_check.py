"""How far a field on its mesh is from the continuous model, and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from femspde import _checks, spectral
from femspde._errors import InputError
from femspde._types import Array
from femspde.fields import _diagnosis
from femspde.fields._demf import DEMF
from femspde.fields._matern import Matern
from femspde.mesh import Mesh, _simplices, geometry_of

_PROBES = 8
_ADVICE = {
    "resolution": "the resolution: use a smaller max_edge",
    "margin": "the margin: make it at least the range",
    "time_steps": "the time steps: use closer knots",
}


@dataclass(frozen=True)
class MeshCheck:
    """`error` is the largest error of the covariance that was measured, as a share of sigma².
    `resolution`, `margin` and `time_steps` estimate what each adds to it by itself, and `faults`
    names those to blame if the error is above the tolerance."""

    error: float
    resolution: float
    margin: float
    time_steps: float
    faults: tuple[str, ...]

    def __str__(self) -> str:
        blame = [
            f"At fault is {_ADVICE[fault]} (about {getattr(self, fault):.1%})."
            for fault in self.faults
        ]
        return " ".join(
            [f"The covariance is within {self.error:.1%} of sigma² of the exact one.", *blame]
        )


def _lattice_error(edge: float, reach: float, nu: float, dim: int) -> float:
    """The error at a node and between two on an endless lattice, which has no boundary."""
    count = {1: 1024, 2: 256, 3: 64}[dim]
    step = max(edge / reach, 5 / count)  # a finer lattice's error is scaled from this one's
    angles = np.ix_(*[2 * np.pi * fft.fftfreq(count)] * dim)
    operator = 1 + sum(2 - 2 * np.cos(angle) for angle in angles) / (8 * nu * step**2)
    covariance = (
        fft.ifftn(operator ** -(nu + dim / 2)).real.ravel()[:2]
        * spectral.matern(nu=nu, dim=dim)._gain
        / step**dim
    )
    error = max(abs(covariance[0] - 1), abs(covariance.mean() - 1))
    return float(error * (edge / reach / step) ** min(2, 2 * nu))


def _study_nodes(mesh: Mesh, points: Any) -> Array:
    if points is not None:
        return np.unique(mesh.projector(points).indices)
    longest = _simplices.edge_lengths(geometry_of(mesh).spans).max(axis=1)
    return np.unique(mesh.cells[longest <= 1.25 * np.median(longest)])


def _probes(mesh: Mesh, nodes: Array, reach: float) -> tuple[Array, Array]:
    """A few nodes, the outermost and the coarsest among them; and places about them."""
    from scipy.spatial import KDTree

    chosen = [
        *nodes[np.linspace(0, len(nodes) - 1, _PROBES - 2).astype(int)],
        nodes[geometry_of(mesh).node_measures[nodes].argmax()],
    ]
    if len(geometry_of(mesh).boundary):
        chosen.append(
            nodes[
                KDTree(mesh.vertices[np.unique(geometry_of(mesh).boundary)])
                .query(mesh.vertices[nodes])[0]
                .argmin()
            ]
        )
    sources, others = [], []
    for node in chosen:
        cell = mesh.cells[np.flatnonzero((mesh.cells == node).any(axis=1))[0]]
        sources += [mesh.vertices[node], mesh.vertices[cell].mean(axis=0)]
        distances = np.linalg.norm(mesh.vertices[nodes] - mesh.vertices[node], axis=1)
        others += [
            mesh.vertices[nodes[np.abs(distances - share * reach).argmin()]]
            for share in (0.1, 0.25, 0.5, 1)
        ]
    return np.array(sources), np.array(sources + others)


def check_mesh(field: Any, points: Any = None, *, tolerance: float = 0.05) -> MeshCheck:
    """Compare a stationary, isotropic `Matern` or `DEMF` field's covariance with the exact one.

    It is checked round `points`, by default in the finer part of the mesh.
    """
    if not isinstance(field, Matern | DEMF):
        raise InputError(f"field must be a Matern or DEMF field, not a {type(field).__name__}.")
    mesh, operator, params = field.mesh, field._operator, field._ready()[1]
    if (
        not operator.uniform
        or operator.tensor is not None
        or operator.dirichlet
        or field._sigma_covariates
    ):
        raise InputError(
            "field must be stationary and isotropic: no other has an exact covariance here."
        )
    if geometry_of(mesh).period is not None or (
        mesh.radius is None and mesh.vertices.shape[1] != mesh.dim
    ):
        raise InputError("The exact covariance is known only on flat space and on the sphere.")
    reach = params[field._range_name]
    nodes = _study_nodes(mesh, points)
    lost = 0.0
    sources, targets = _probes(mesh, nodes, reach)
    distances = np.linalg.norm(sources[:, None] - targets, axis=2)
    lags = np.zeros(1)
    if isinstance(field, DEMF):
        nu = field.smoothness[1]
        knots = field._axis.knots
        lost = 1 - field._retained(params["range_time"])
        exact: Any = spectral.demf(
            field.order, range_space=reach, range_time=params["range_time"], dim=mesh.dim
        )
        middle = (len(knots) - 1) // 2
        later = np.unique(
            [middle, middle + 1, np.abs(knots - knots[middle] - params["range_time"] / 2).argmin()]
        )
        rows = field._axis.mesh.projector
        resolved, lags = field._prior(params), knots[later] - knots[middle]
        right = sparse.kron(rows(knots[[middle]]), mesh.projector(sources), "csr")
        found = sparse.kron(rows(knots[later]), mesh.projector(targets), "csr") @ resolved.solve(
            right.toarray().T
        )
        found = found.reshape(len(later), len(targets), -1).swapaxes(1, 2)
    else:
        nu = params["nu"]
        exact = spectral.matern(range=reach, nu=nu, dim=mesh.dim)
        found = field.covariance(sources, targets)[None]
    if mesh.radius is not None:
        exact = exact.on_sphere(mesh.radius)
        distances = 2 * mesh.radius * np.arcsin(np.minimum(distances / (2 * mesh.radius), 1))
    near = distances < 2 * reach
    error = float(
        np.abs(
            found[:, near] / params["sigma"] ** 2 - exact.covariance(distances[near], lags[:, None])
        ).max()
    )

    # A boundary acts as a mirror, and adds the covariance with a point's own image.
    mirrored = 2 * _diagnosis.clearance(mesh, nodes)
    causes = {
        "resolution": _lattice_error(_diagnosis.typical_edge(mesh, nodes), reach, nu, mesh.dim),
        "margin": float(spectral.matern(range=reach, nu=nu).covariance(min(mirrored, 100 * reach))),
        "time_steps": lost,
    }
    floor = (
        min(tolerance / 2, max(causes.values()))
        if error > _checks.positive("tolerance", tolerance)
        else np.inf
    )
    faults = tuple(
        sorted(
            (name for name, size in causes.items() if size >= floor), key=lambda name: -causes[name]
        )
    )
    return MeshCheck(error, faults=faults, **causes)
