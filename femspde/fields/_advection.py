"""Advection–diffusion in space and time."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import as_days
from femspde._types import Array, Params, Scalar, Sparse, Times
from femspde.fields import _diagnosis
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._block import PrecisionFactor, structural
from femspde.fields._covariates import Covariates
from femspde.fields._factorised import FactorisedPrecision
from femspde.fields._operator import Mask, Operator, Tensor, local_axes
from femspde.fields._parameter import Parameter, real
from femspde.fields._temporal import differences
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleBlock, WhittleField
from femspde.linalg import Layout, structure
from femspde.mesh import Mesh, _simplices, geometry_of, require_mesh
from femspde.mesh._mesh import network_of


class AdvectionDiffusion(WhittleField):
    """The solution of ∂u/∂t + v·∇u + (2/range_time)(1 − κ⁻²∇·H∇)u = noise, which is white in time
    and Matérn in space. With no flow it is exactly DEMF(1, 2, noise_order).

    Args:
        mesh: Any mesh.
        times: The knots, as numbers or dates.
        velocity: In the mesh's unit of length per unit of time; (east, north) on a sphere. One
            vector is constant and estimated, as "velocity_x" and so on. A given flow is an array
            (n_nodes, d), or (n_times, n_nodes, d) in the order of `times`, or a function of the
            nodes' points.
        range_space: As for `DEMF`.
        range_time: As for `DEMF`.
        sigma: As for `DEMF`.
        noise_order: The power of the operator in the noise's precision. ν = noise_order + 1 − d/2.
        anisotropy: As for `Matern`.
        tensor: As for `Matern`.
        sigma_covariates: As for `Matern`.
        dirichlet: As for `Matern`.
    """

    range_space: float | None
    range_time: float | None
    sigma: float | None
    velocity_x: float
    velocity_y: float
    velocity_z: float

    def __init__(
        self,
        mesh: Mesh,
        times: Times,
        *,
        velocity: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        range_space: float | None = None,
        range_time: float | None = None,
        sigma: float | None = None,
        noise_order: int = 1,
        anisotropy: Anisotropy | bool | None = None,
        tensor: Tensor | None = None,
        sigma_covariates: Covariates | None = None,
        dirichlet: Mask = False,
    ) -> None:
        axis = TimeAxis.of(times)
        _checks.one_of("noise_order", noise_order, range(require_mesh(mesh).dim // 2, 5))
        flow = _in_order(_checked_flow(velocity, mesh, axis), times)
        parameters = {
            "range_space": Parameter(range_space, unit="length"),
            "range_time": Parameter(range_time, unit="time"),
            "sigma": Parameter(sigma, unit="response"),
        }
        operator = Operator(mesh, anisotropy=anisotropy, tensor=tensor, dirichlet=dirichlet)
        self._hold(AdvectionBlock(operator, parameters, sigma_covariates, axis, flow, noise_order))

    def with_times(self, times: Times) -> Self:
        """The same field on other knots. The flow must not change with time.

        Args:
            times: The new knots, as numbers or dates.

        Returns:
            A copy, which shares the spatial operator with this field.
        """
        return self._on_knots(times)


def _checked_flow(
    velocity: ArrayLike | Callable[[Array], ArrayLike] | None, mesh: Mesh, axis: TimeAxis
) -> Array:
    if network_of(mesh):
        raise InputError(
            "mesh is a network, along which a velocity has no one direction. Use DEMF."
        )
    width = geometry_of(mesh).point_widths[0]
    if velocity is None:
        return np.zeros(width)
    flow = _checks.floats("velocity", velocity(mesh.points) if callable(velocity) else velocity)
    flow = _checks.all_finite("velocity", np.array(flow, ndmin=1))
    shapes = [(width,), (mesh.n_nodes, width), (len(axis.knots), mesh.n_nodes, width)]
    if flow.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise InputError(f"velocity must have shape {allowed}, not {flow.shape}.")
    return flow


def _in_order(flow: Array, times: Times) -> Array:
    """An unsteady flow, sorted as the knots are. Times that repeat give it no order of its own."""
    if flow.ndim < 3 or isinstance(times, Mesh | TimeAxis):
        return flow
    days, _ = as_days("times", times)
    return flow[np.argsort(days)] if len(days) == len(flow) else flow


def _require_open(axis: TimeAxis) -> TimeAxis:
    if axis.period is not None:
        raise InputError("times cannot be cyclic in an advection–diffusion field.")
    return axis


class AdvectionBlock(WhittleBlock):
    """The weights are (times, free nodes), and `flow` is (d,), (nodes, d) or (times, nodes, d).

    With L = R + V, R the symmetric part, Δu a step's change and ū its mean, the energy is

        2⟨u₀, Ru₀⟩ + Σ h‖Δu/h + Lū‖² + (h/4)‖RΔu‖².

    The middle term is Crank–Nicolson's, which adds no false diffusion; the last keeps stiff modes
    from ringing.
    """

    range_name = "range_space"
    axis: TimeAxis

    def __init__(
        self,
        operator: Operator,
        parameters: Mapping[str, Parameter],
        sigma_covariates: Covariates | None,
        axis: TimeAxis,
        flow: Array,
        noise_order: int,
    ) -> None:
        self._flow = flow
        self._unsteady = flow.ndim == 3
        self._noise_order = noise_order
        self._cell_size = _simplices.edge_lengths(geometry_of(operator.mesh).spans).mean(axis=1)
        letters = "xyz"[: len(flow)] if flow.ndim == 1 else ""
        self._velocity_names = [f"velocity_{letter}" for letter in letters]
        cell_per_step = float(np.median(self._cell_size) / np.median(axis.steps))
        velocity = {n: real(flow[k], cell_per_step) for k, n in enumerate(self._velocity_names)}
        declared = {**parameters, **velocity}
        super().__init__(operator, declared, sigma_covariates, _require_open(axis))
        kept = ("mesh", "anisotropy", "tensor", "sigma_covariates", "dirichlet")
        self.arguments = {name: self.arguments[name] for name in kept}
        self.arguments |= {"times": axis, "velocity": flow, "noise_order": noise_order}

    def on_axis(self, axis: TimeAxis) -> Self:
        if self._unsteady:
            raise InputError("The flow changes with time, and is known at the field's knots only.")
        return super().on_axis(_require_open(axis))

    def highest_power(self, params: Params) -> float:
        return self._noise_order + 2

    @structural
    def layout(self) -> Layout:
        """One time matrix for each product in the energy, in the order of `unit_values`."""
        steps = self.axis.steps
        change = differences(self.axis)
        mean = abs(change) / 2
        first = sparse.eye_array(change.shape[1], format="csr")[[0]]
        matrices = [first.T @ first]
        matrices += [change.T @ sparse.diags_array(w) @ change for w in (1 / steps, steps / 4)]
        same_flow = np.eye(len(steps)) if self._unsteady else [np.ones(len(steps))]
        for group in same_flow:
            mixed = change.T @ sparse.diags_array(group) @ mean
            matrices += [mixed, mixed.T, mean.T @ sparse.diags_array(group * steps) @ mean]
        space = self.operator.pattern(self._noise_order + 4)
        ring = self.operator.pattern(1)
        return Layout(space, matrices, temporal=True, dim=self.mesh.dim, neighbours=ring)

    @structural
    def node_map(self) -> Sparse | None:
        return self.operator.node_map(times=len(self.axis.knots))

    @structural
    def _frames(self) -> tuple[Array, Array, Sparse]:
        """Basis gradients, the axes of velocities at the nodes, and which cells each node is in."""
        gradients = _simplices.basis_gradients(geometry_of(self.mesh).spans)
        axes = local_axes(self.mesh, self.mesh.vertices)
        corners = self._by_cell(np.ones(self.mesh.cells.shape))
        return gradients, axes, structure(corners).T

    def _by_cell(self, values: Array) -> Sparse:
        """Values (cells, corners), as a matrix (cells, nodes)."""
        cells = self.mesh.cells
        entries = (values.ravel(), cells.ravel(), np.arange(0, cells.size + 1, cells.shape[1]))
        return sparse.csr_array(entries, shape=(len(cells), self.mesh.n_nodes))

    def _transport(self, flow: Array, diffusivity: Scalar) -> Sparse:
        """v·∇ on the nodes, plus a damping along the streamlines of what the mesh cannot resolve.

        The damping acts on v·∇u less its projection on the mesh, so smooth patterns keep their
        shape however strong the flow (Codina 2000, "Stabilization of incompressibility and
        convection through orthogonal sub-scales in finite element methods").
        """
        geometry = geometry_of(self.mesh)
        gradients, axes, incidence = self._frames
        velocity = np.einsum("ni,nia->na", flow, axes)[self.mesh.cells].mean(axis=1)
        along = self._by_cell(np.einsum("cka,ca->ck", gradients, velocity))
        quarter = self._cell_size**2 / 4
        squared_speed = np.sum(velocity**2, axis=1)
        delay = quarter / (np.sqrt(diffusivity**2 + quarter * squared_speed) + diffusivity)
        per_node = sparse.diags_array(1 / geometry.node_measures)
        average = incidence @ sparse.diags_array(geometry.measures / (self.mesh.dim + 1))
        weighted = sparse.diags_array(np.sqrt(delay)) @ along
        projected = average @ weighted
        whole = weighted.T @ sparse.diags_array(geometry.measures) @ weighted
        damping = whole - projected.T @ per_node @ projected
        return self.operator.restrict(per_node @ (average @ along + damping))

    def _flows(self, params: Params) -> Array:
        """The velocity at the nodes: once, or in the middle of each step."""
        if self._velocity_names:
            velocity = [params[name] for name in self._velocity_names]
            return np.tile(velocity, (1, self.mesh.n_nodes, 1))
        return (self._flow[1:] + self._flow[:-1]) / 2 if self._unsteady else self._flow[None]

    def unit_values(self, params: Params) -> Array:
        operator = self.operator
        alpha = self._noise_order + 1
        kappa = np.sqrt(8 * (alpha - self.mesh.dim / 2)) / params["range_space"]
        lag = params["range_time"] / 2
        mass, values = operator.pencil(kappa, params)
        decay = sparse.diags_array(1 / (lag * mass)) @ operator.pattern(1).matrix(values)  # R
        scale = operator.variance(kappa, alpha, params) * lag / (2 * params["sigma"] ** 2)
        noise = sparse.diags_array(mass * scale)  # the matrix of the energy's norm
        for _ in range(self._noise_order):
            noise = noise @ decay * lag
        matrices = [2 * noise @ decay, noise, decay.T @ noise @ decay]
        for flow in self._flows(params):
            drift = decay + self._transport(flow, 1 / (lag * kappa**2))  # L
            weighted = noise @ drift
            matrices += [weighted, weighted.T, drift.T @ weighted]
        return np.array([self.layout.space.lay(matrix) for matrix in matrices])

    def unit_factor(self, params: Params) -> PrecisionFactor:
        return FactorisedPrecision(self, params)

    def advice(self, params: Params, nodes: Array) -> list[str]:
        range_ = params["range_space"]
        speed = float(np.median(np.linalg.norm(self._flows(params)[:, nodes], axis=2)))
        carried = speed * float(np.median(self.axis.steps))
        advice = super().advice(params, nodes)
        if carried * _diagnosis.EDGES_PER_RANGE > range_:
            step = range_ / speed / _diagnosis.ADVISED_EDGES_PER_RANGE
            advice.append(
                f"The flow carries the field {carried:.3g} in one time step, against a range "
                f"of {range_:.3g}. Use time steps of {step:.2g} or less."
            )
        return advice
