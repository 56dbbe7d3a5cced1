"""The preconditioner M of a space-time precision P: one sparse spatial factor for each group of
frequencies, and one for all that lasts.

In a `TimeBasis` V, M keeps P's block for the lasting unknowns and the multipliers as it is. Each
other frequency keeps its own block, averaged over its group. So tr(M⁻¹P) is P's size, and

    log det M = Σ log det of the blocks − 2 · width · log |det V|
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._factor import require_memory
from femspde.linalg._iterative.panel import Panel, PanelGram
from femspde.linalg._iterative.products import outer
from femspde.linalg._iterative.time_basis import TimeBasis
from femspde.linalg._kronecker import KroneckerSum
from femspde.linalg._sparse import BareFactor
from femspde.linalg._threads import in_threads, serial_blas

_PANEL = 32  # right-hand sides of one triangular solve
_SHARED_FROM = 50_000  # numbers in the vectors
_THREADED_FROM = 1000  # times
_TIME_BYTES = 100.0  # for each pair of times
_FACTOR_BYTES = 12.0


class Spectrum(NamedTuple):
    """Vectors in the basis: `moving` is (times, width, lanes), and `joint` (joint_size, lanes)
    takes the place of its first times."""

    moving: Array
    joint: Array


class _Group(NamedTuple):
    """Some `frequencies`, their factor, and the weight of each Tₖ in it, by moving layout."""

    frequencies: slice
    factor: BareFactor
    weights: dict[int, Array]

    @property
    def length(self) -> int:
        return self.frequencies.stop - self.frequencies.start


class Preconditioner:
    """M, for P of these precisions and this data's term."""

    def __init__(self, panel: Panel, precisions: Sequence[KroneckerSum], gram: PanelGram) -> None:
        self._panel = panel
        require_memory(_TIME_BYTES * panel.times**2, "The iterative solver's basis of time")
        moving = [precisions[k] for k in panel.moving]
        with serial_blas(panel.times < _THREADED_FROM):
            self._basis = basis = TimeBasis(moving, gram.at_times, panel.multipliers)
        needed = _FACTOR_BYTES * panel.frequency.factor_entries * len(basis.groups)
        require_memory(needed, f"The preconditioner's {len(basis.groups)} factors")
        pairs = np.flatnonzero(np.diff(gram.by_times.indptr))
        by_times = gram.by_times[pairs]
        self._groups = [self._group(g, precisions, pairs, by_times) for g in basis.groups]
        self.logdet = sum(group.length * group.factor.logdet for group in self._groups)
        self.logdet -= 2 * panel.width * basis.logdet

        # For each moving layout, (m², terms): each Tₖ between the multipliers.
        self._couplings = {
            k: np.column_stack(
                [
                    (basis.lasting.T @ (time @ basis.lasting)).ravel()
                    for time in q.layout.time_matrices
                ]
            )
            for k, q in zip(panel.moving, moving, strict=True)
        }
        self._joint = None
        if panel.joint is not None:
            own = [
                KroneckerSum(layout, self._couplings[k] @ precisions[k].values)
                if k in panel.moving
                else precisions[k]
                for k, layout in zip(panel.in_joint, panel.joint_layouts, strict=True)
            ]
            self._joint = panel.joint.factorise(own, gram.joint)
            self.logdet += self._joint.logdet

    def _group(
        self, frequencies: slice, precisions: Sequence[KroneckerSum], pairs: Array, by_times: Sparse
    ) -> _Group:
        panel = self._panel
        weights = {}
        own = []
        for k, spatial in zip(panel.moving, panel.frequency_layouts, strict=True):
            layout = panel.layouts[k]
            means = self._basis.means(frequencies, layout.time.rows, layout.time.columns)
            weights[k] = means @ layout.weights
            own.append(KroneckerSum(spatial, weights[k][None] @ precisions[k].values))
        gram = self._basis.means(frequencies, *np.divmod(pairs, panel.times)) @ by_times
        return _Group(frequencies, panel.frequency.factorise(own, gram).bare(), weights)

    def _into_basis(self, x: Array, matrix: Array | None) -> Spectrum:
        """x, with this matrix applied along time."""
        panel = self._panel
        lanes = x.shape[1]
        pieces = [x[panel.parts[k]].reshape(panel.times, -1) for k in panel.moving]
        flat = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        moving = (flat.copy() if matrix is None else matrix @ flat).reshape(panel.times, -1, lanes)
        first = moving[: panel.multipliers.shape[1]]
        joint = np.empty((panel.joint_size, lanes))
        for k, part in panel.joint_parts.items():
            own = first[:, panel.within[k]] if k in panel.moving else x[panel.parts[k]]
            joint[part] = own.reshape(-1, lanes)
        return Spectrum(moving, joint)

    def _from_basis(self, spectrum: Spectrum, matrix: Array) -> Array:
        panel = self._panel
        moving, joint = spectrum
        lanes = moving.shape[2]
        first = moving[: panel.multipliers.shape[1]]
        x = np.empty((panel.size, lanes))
        for k, part in panel.joint_parts.items():
            if k in panel.moving:
                first[:, panel.within[k]] = joint[part].reshape(len(first), -1, lanes)
            else:
                x[panel.parts[k]] = joint[part]
        for k, within in panel.within.items():
            own = x[panel.parts[k]].reshape(panel.times, -1)
            np.matmul(matrix, moving[:, within].reshape(panel.times, -1), out=own)
        return x

    def _solve(self, spectrum: Spectrum, *, forward: bool) -> None:
        """In place: solve with each block, or if not `forward` colour white noise."""
        from femspde.linalg._iterative.kernels import triangular_solves

        moving, joint = spectrum
        step = max(_PANEL // moving.shape[2], 1)
        tasks: list[tuple[BareFactor, Array] | None] = [None] if self._joint else []
        for frequencies, factor, _ in self._groups:
            own = moving[frequencies]
            tasks += [(factor, own[start : start + step]) for start in range(0, len(own), step)]

        def work(task: tuple[BareFactor, Array] | None) -> None:
            if task is not None:
                triangular_solves(task[0].lower, task[0].order, task[1], forward)
            elif self._joint is not None:
                joint[:] = self._joint.solve(joint) if forward else self._joint.colour(joint)

        in_threads(work, tasks) if moving.size >= _SHARED_FROM else list(map(work, tasks))

    def solve(self, residual: Array) -> Array:
        """M⁻¹ residual."""
        spectrum = self._into_basis(residual, self._basis.vectors.T)
        self._solve(spectrum, forward=True)
        return self._from_basis(spectrum, self._basis.vectors)

    def draw(self, white: Array) -> tuple[Array, Array, Spectrum]:
        """z ~ N(0, M), M⁻¹z, and that in the basis."""
        drawn = self._into_basis(white, None)
        self._solve(drawn, forward=False)
        forced = np.empty(drawn.moving.shape)

        def force(group: _Group) -> None:
            matrix = group.factor.matrix()
            for j in range(group.frequencies.start, group.frequencies.stop):
                forced[j] = matrix @ drawn.moving[j]

        in_threads(force, self._groups)
        joint = self._joint.matrix() @ drawn.joint if self._joint else drawn.joint
        z = self._from_basis(Spectrum(forced, joint), self._basis.inverse.T)
        return z, self._from_basis(drawn, self._basis.vectors), drawn

    def _from_joint(self, traces: list[Array], of_joint: Sequence[Array]) -> None:
        for k, own in zip(self._panel.in_joint, of_joint, strict=True):
            traces[k] += self._couplings[k].T @ own if k in self._couplings else own

    def _no_traces(self, *leading: int) -> list[Array]:
        layouts = self._panel.layouts
        return [np.zeros((*leading, a.weights.shape[1], a.space.nnz)) for a in layouts]

    @cached_property
    def traces(self) -> list[Array]:
        """For each Qᵢ an array Zᵢ with tr(M⁻¹ dM) = sum(Zᵢ * dQᵢ.values), V being held."""
        panel = self._panel
        traces = self._no_traces()
        of_groups = in_threads(
            lambda g: panel.frequency.traces(g.factor.inverse_values()), self._groups
        )
        for group, found in zip(self._groups, of_groups, strict=True):
            for (k, weights), own in zip(group.weights.items(), found, strict=True):
                traces[k] += group.length * weights[:, None] * own
        if panel.joint is not None and self._joint is not None:
            self._from_joint(traces, panel.joint.traces(self._joint.bare().inverse_values()))
        return traces

    def probed_traces(self, drawn: Spectrum) -> list[Array]:
        """The same for bᵀ dM b, whose mean they are, for each vector b that was `drawn`."""
        panel = self._panel
        traces = self._no_traces(drawn.moving.shape[2])
        for group in self._groups:
            for k, weights in group.weights.items():
                own = np.ascontiguousarray(drawn.moving[group.frequencies, panel.within[k]])
                found = outer([sparse.eye_array(group.length)], panel.layouts[k].space, own, own)
                for term in np.flatnonzero(weights):
                    traces[k][:, term] += weights[term] * found[:, 0]
        pieces = zip(panel.joint_layouts, panel.joint_parts.values(), strict=True)
        own_parts = [(layout, drawn.joint[part]) for layout, part in pieces]
        self._from_joint(traces, [outer(a.time_matrices, a.space, b, b) for a, b in own_parts])
        return traces
