"""The exact gradient of a state's likelihood, and a cheap estimate of its curvature.

log det P changes through Q, through W's own parameters, and through the mode on which W depends.
The last part is one more solve: a = Σ Aᵀ(½ v ⊙ ℓ‴), where v = diag(AΣAᵀ).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from femspde._types import Array, Params, Sparse
from femspde.fields._parameter import derivative
from femspde.inference._state import State
from femspde.linalg import Constrained, serial_numpy


class Gradient:
    """`values[k]` is ∂ log p(y) / ∂names[k]."""

    def __init__(self, state: State, names: Sequence[str]) -> None:
        self._state, self._names = state, list(names)
        self.values = np.zeros(len(names))
        # For the curvature: ∂Q x̂ for each field, direct changes of η, and families' own scores.
        self._pulls: dict[str, Array] = {}
        self._changes = np.zeros((len(state.eta), len(names)), order="F")
        self._own_information = np.zeros(len(names))
        with serial_numpy():
            self._compute()

    def _compute(self) -> None:
        state, engine = self._state, self._state.engine
        scales = {
            self._names.index(name): (key[1], engine.design_derivative(*key))
            for key, name in engine.structure.scales.items()
            if name in self._names
        }
        blocks = [
            state.design,
            *(state.design + s * d for _, d in scales.values() for s in (1, -1)),
        ]
        rows = sparse.vstack(blocks, format="csr") if scales else state.design
        traces, variances = engine.system.traces_and_variances(state.bare, rows)
        for layer in state.corrections:
            variances -= (rows @ layer.directions) ** 2 @ layer.signs
        self._variances, *polarised = variances.reshape(len(blocks), -1)

        self._first, second, third = state.derivatives(state.eta)
        self._weights, self._tilt = -second, self._variances * third / 2
        self._shift = (
            np.zeros(engine.size)
            if engine.quadratic
            else state.factor.solve(state.design.T @ self._tilt)
        )
        self._eta_shift = state.design @ self._shift

        for name, trace in zip(engine.fields, traces, strict=False):
            self._add_field(name, trace)
        for prefix in engine.responses:
            self._add_family(prefix)
        for k, (column, (name, change)) in enumerate(scales.items()):
            self._add_scale(column, name, change, (polarised[2 * k] - polarised[2 * k + 1]) / 4)

    def _pull(self, name: str) -> Array:
        if name not in self._pulls:
            self._pulls[name] = np.zeros(
                (self._state.priors[name].size, len(self._names)), order="F"
            )
        return self._pulls[name]

    def _add_field(self, name: str, trace: Array) -> None:
        state, engine = self._state, self._state.engine
        part, prior, given = engine.parts[name], state.priors[name], state.constrained_priors[name]
        for local, full in engine.structure.names[name].items():
            if full not in self._names:
                continue
            change = engine.fields[name]._derivative(prior.params, local)
            logdets = prior.logdet_derivative(local) - np.vdot(trace, change.values)
            logdets += sum(layer.trace_correction(change, part) for layer in state.corrections)
            if isinstance(given, Constrained):
                logdets -= given.trace_correction(change)
            column, pull = self._names.index(full), change @ state.mode[part]
            self.values[column] += logdets / 2 - (state.mode[part] / 2 + self._shift[part]) @ pull
            self._pull(name)[:, column] -= pull

    def _add_family(self, prefix: str) -> None:
        state = self._state
        response, rows = state.engine.responses[prefix], state.engine.rows[prefix]
        family, y, eta = response.family, response.y, state.eta[rows]
        params = response.family_params(prefix, state.params) | response.columns

        def slope(order: int, at: Params) -> Array:
            return family.derivatives(y, eta, at)[order]

        for local in family._parameters:
            if (full := f"{prefix}noise.{local}") not in self._names:
                continue
            direct = derivative(lambda p: family.log_density(y, eta, p), params, local)
            first, second = (derivative(partial(slope, k), params, local) for k in (0, 1))
            scores = direct + self._variances[rows] * second / 2 + self._eta_shift[rows] * first
            column = self._names.index(full)
            self.values[column] = scores.sum()
            if family._quadratic:
                self._changes[rows, column] = -first / self._weights[rows]
            else:
                self._own_information[column] = np.sum((scores - scores.mean()) ** 2)

    def _add_scale(self, column: int, name: str, change: Sparse, covariances: Array) -> None:
        moved, pushed = change @ self._state.mode, change.T @ self._first
        self.values[column] = (
            (self._first + self._tilt - self._weights * self._eta_shift) @ moved
            - self._weights @ covariances
            + self._shift @ pushed
        )
        self._changes[:, column] += moved
        self._pull(name)[:, column] += pushed[self._state.engine.parts[name]]

    def information(self) -> Array:
        """The average of the observed and the expected information, which needs no traces:
        ½ wᵢᵀV⁻¹wⱼ with wᵢ = (∂V/∂θᵢ) V⁻¹y, where V is the covariance of the (working) data."""
        state, engine = self._state, self._state.engine
        with serial_numpy():
            moves = np.zeros((engine.size, len(self._names)))
            for name, pulls in self._pulls.items():
                used = np.flatnonzero(pulls.any(axis=0))
                if len(used):
                    moves[engine.parts[name], used] = state.constrained_priors[name].solve(
                        pulls[:, used]
                    )
            changes = self._changes + state.design @ moves
            weighted = changes * self._weights[:, None]
            pushed = state.design.T @ weighted
            average = (changes.T @ weighted - pushed.T @ state.factor.solve(pushed)) / 2
        return average + np.diag(self._own_information)
