"""Advection–diffusion in space and time."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import _diagnosis
from femspde.fields._field import structural
from femspde.fields._operator import Operator, local_axes
from femspde.fields._parameter import Parameter, real
from femspde.fields._prior import FactorisedPrior, Prior
from femspde.fields._temporal import differences
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleField
from femspde.linalg import Layout, Pattern, structure
from femspde.mesh import Mesh, _simplices, geometry_of, require_mesh


class AdvectionDiffusion(WhittleField):
    """The solution of ∂u/∂t + v·∇u + (2/range_time)(1 − κ⁻²∇·H∇)u = noise, which is white in time
    and Matérn in space. With no flow it is exactly DEMF(1, 2, noise_order).

    Args:
        mesh: Any mesh.
        times: The knots, as numbers or dates.
        velocity: In the mesh's unit of length per unit of time; (east, north) on a sphere. One
            vector is constant and estimated, as "velocity_x" and so on. A given flow is an array
            (n_nodes, d) or (n_times, n_nodes, d), or a function of the nodes' points.
        noise_order: The power of the operator in the noise's precision. ν = noise_order + 1 − d/2.

    The other options are those of `DEMF`.
    """

    _range_name = "range_space"
    _axis: TimeAxis

    def __init__(
        self,
        mesh: Mesh,
        times: Any,
        *,
        velocity: Any = None,
        range_space: float | None = None,
        range_time: float | None = None,
        sigma: float | None = None,
        noise_order: int = 1,
        anisotropy: Any = None,
        tensor: Any = None,
        sigma_covariates: Any = None,
        dirichlet: Any = False,
    ) -> None:
        axis, width = TimeAxis.of(times), geometry_of(require_mesh(mesh)).point_widths[0]
        if axis.period is not None:
            raise InputError("times cannot be cyclic in an advection–diffusion field.")
        self._noise_order = _checks.one_of("noise_order", noise_order, range(mesh.dim // 2, 5))
        velocity = np.zeros(width) if velocity is None else velocity
        flow = _checks.floats("velocity", velocity(mesh.points) if callable(velocity) else velocity)
        shapes = [(width,), (mesh.n_nodes, width), (len(axis.knots), mesh.n_nodes, width)]
        flow = _checks.all_finite("velocity", np.array(flow, ndmin=1))
        if flow.shape not in shapes:
            raise InputError(
                f"velocity must have shape {' or '.join(map(str, shapes))}, not {flow.shape}."
            )
        parameters = {
            "range_space": Parameter(range_space, unit="length"),
            "range_time": Parameter(range_time, unit="time"),
            "sigma": Parameter(sigma, unit="response"),
        }
        self._flow = None if flow.ndim == 1 else flow.reshape(-1, mesh.n_nodes, width)
        self._velocity_names = [f"velocity_{letter}" for letter in "xyz"[:width] if flow.ndim == 1]
        self._cell_size = _simplices.edge_lengths(geometry_of(mesh).spans).mean(axis=1)
        typical = float(np.median(self._cell_size) / np.median(axis.steps))
        parameters |= {name: real(flow[k], typical) for k, name in enumerate(self._velocity_names)}
        operator = Operator(mesh, anisotropy=anisotropy, tensor=tensor, dirichlet=dirichlet)
        super().__init__(mesh, parameters, operator, sigma_covariates, axis)
        kept = ("mesh", "anisotropy", "tensor", "sigma_covariates", "dirichlet")
        self._arguments = {name: self._arguments[name] for name in kept}
        self._arguments |= {"times": axis, "velocity": flow, "noise_order": noise_order}

    def _highest_power(self, params: Params) -> float:
        return self._noise_order + 2

    @property
    def _unsteady(self) -> bool:
        return self._flow is not None and len(self._flow) > 1

    @structural
    def _layout(self) -> Layout:
        # With L = R + V, R the symmetric part, Δu a step's change and ū its mean, the energy is
        #   2⟨u₀, Ru₀⟩ + Σ h‖Δu/h + Lū‖² + (h/4)‖RΔu‖².
        # The middle term is Crank–Nicolson's, which adds no false diffusion; the last keeps stiff
        # modes from ringing. Each product below is one time matrix.
        change, steps = differences(self._axis), self._axis.steps
        mean = abs(change) / 2
        first = sparse.eye_array(change.shape[1], format="csr")[[0]]
        matrices = [first.T @ first]
        matrices += [change.T @ sparse.diags_array(w) @ change for w in (1 / steps, steps / 4)]
        for group in np.eye(len(steps)) if self._unsteady else [np.ones(len(steps))]:
            mixed = change.T @ sparse.diags_array(group) @ mean
            matrices += [mixed, mixed.T, mean.T @ sparse.diags_array(group * steps) @ mean]
        return Layout(
            self._space,
            matrices,
            temporal=True,
            dim=self._mesh.dim,
            neighbours=self._operator.pattern(1),
        )

    @property
    def _space(self) -> Pattern:
        return self._operator.pattern(self._noise_order + 4)

    @structural
    def _node_map(self) -> Sparse | None:
        return self._operator.node_map(times=len(self._axis.knots))

    @structural
    def _geometry(self) -> tuple[Array, Array, Sparse]:
        """Basis gradients, the axes of velocities at the nodes, and which cells each node is in."""
        mesh = self._mesh
        corners = self._by_cell(np.ones(mesh.cells.shape))
        return (
            _simplices.basis_gradients(geometry_of(mesh).spans),
            local_axes(mesh, mesh.vertices),
            structure(corners).T,
        )

    def _by_cell(self, values: Array) -> Sparse:
        cells = self._mesh.cells
        entries = (values.ravel(), cells.ravel(), np.arange(0, cells.size + 1, cells.shape[1]))
        return sparse.csr_array(entries, shape=(len(cells), self._mesh.n_nodes))

    def _transport(self, flow: Array, diffusivity: Any) -> Sparse:
        """v·∇ on the nodes, plus a damping along the streamlines of what the mesh cannot resolve.

        The damping acts on v·∇u less its projection on the mesh, so smooth patterns keep their
        shape however strong the flow.
        """
        mesh, (slopes, axes, incidence) = self._mesh, self._geometry
        velocity = np.einsum("ni,nia->na", flow, axes)[mesh.cells].mean(axis=1)
        along = self._by_cell(np.einsum("cka,ca->ck", slopes, velocity))
        quarter = self._cell_size**2 / 4
        delay = quarter / (
            np.sqrt(diffusivity**2 + quarter * np.sum(velocity**2, axis=1)) + diffusivity
        )
        per_node = sparse.diags_array(1 / geometry_of(mesh).node_measures)
        average = incidence @ sparse.diags_array(geometry_of(mesh).measures / (mesh.dim + 1))
        weighted = sparse.diags_array(np.sqrt(delay)) @ along
        projected = average @ weighted
        damping = weighted.T @ sparse.diags_array(geometry_of(mesh).measures) @ weighted
        damping = damping - projected.T @ per_node @ projected
        return self._operator.restrict(per_node @ (average @ along + damping))

    def _flows(self, params: Params) -> Array:
        """The velocity at the nodes: once, or in the middle of each step."""
        if self._flow is None:
            return np.tile(
                [params[name] for name in self._velocity_names], (1, self._mesh.n_nodes, 1)
            )
        return (self._flow[1:] + self._flow[:-1]) / 2 if self._unsteady else self._flow

    def _unit_values(self, params: Params) -> Array:
        operator, alpha = self._operator, self._noise_order + 1
        kappa = np.sqrt(8 * (alpha - self._mesh.dim / 2)) / params["range_space"]
        lag = params["range_time"] / 2
        mass, values = operator.pencil(kappa, params)
        decay = sparse.diags_array(1 / (lag * mass)) @ operator.pattern(1).matrix(values)
        noise = sparse.diags_array(
            mass * operator.variance(kappa, alpha) * lag / (2 * params["sigma"] ** 2)
        )
        for _ in range(self._noise_order):
            noise = noise @ decay * lag
        matrices = [2 * noise @ decay, noise, decay.T @ noise @ decay]
        for flow in self._flows(params):
            drift = decay + self._transport(flow, 1 / (lag * kappa**2))
            weighted = noise @ drift
            matrices += [weighted, weighted.T, drift.T @ weighted]
        return np.array([self._space.lay(matrix) for matrix in matrices])

    def _unit_prior(self, params: Params) -> Prior:
        return FactorisedPrior(self._unit, params)

    def _on_axis(self, axis: TimeAxis) -> "AdvectionDiffusion":
        if self._unsteady:  # the flow beyond the knots is not known
            return self
        longer = copy.copy(self)
        longer._axis, longer._shared = axis, {}
        return longer

    def _diagnose(self, params: Params, nodes: Array) -> list[str]:
        reach, step = params["range_space"], float(np.median(self._axis.steps))
        speed = float(np.median(np.linalg.norm(self._flows(params)[:, nodes], axis=2)))
        advice = super()._diagnose(params, nodes)
        if speed * step * _diagnosis.EDGES_PER_RANGE > reach:
            advice.append(
                f"The flow carries the field {speed * step:.3g} in one time step, against a range "
                f"of {reach:.3g}. Use time steps of {reach / speed / 5:.2g} or less."
            )
        return advice
