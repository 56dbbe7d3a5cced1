"""The exact gradient of Laplace's approximation, and a cheap estimate of its curvature.

A parameter moves log p(y) directly, through log det P, and through the mode on which W depends.
The last costs one more solve for all parameters together: the adjoint a = ΣAᵀ(½ v ⊙ ℓ‴), where
Σ = P⁻¹, v = diag(AΣAᵀ), and ℓ′, ℓ″, ℓ‴ are the derivatives of each row's log density in η. See
Kristensen, Nielsen, Berg, Skaug and Bell 2016, "TMB: automatic differentiation and Laplace
approximation".
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import derivative
from femspde.inference._laplace.density import ResponseRows
from femspde.inference._laplace.laplace import Laplace
from femspde.linalg import Constrained, serial_numpy


class Gradient:
    """`values` is (n_names,): ∂ log p(y) / ∂name, for each of the `names`."""

    def __init__(self, laplace: Laplace, names: Sequence[str]) -> None:
        self._laplace = laplace
        self._model = laplace.assembly.model
        self._column = {name: k for k, name in enumerate(names)}
        self.values = np.zeros(len(names))
        # For the curvature, one column for each parameter: the forces on each block's weights, the
        # direct changes of η, and the information in a family's own scores.
        self._forces: dict[str, Array] = {}
        self._eta_changes = np.zeros((len(laplace.eta), len(names)), order="F")
        self._own_information = np.zeros(len(names))
        with serial_numpy():
            self._compute()

    def _compute(self) -> None:
        laplace = self._laplace
        loadings = {key: name for key, name in self._model.loadings.items() if name in self._column}
        if loadings and laplace.assembly.system.probes:
            raise InputError(
                f"The iterative solver cannot estimate {', '.join(loadings.values())}. Hold it "
                "fixed, or use solver='auto'."
            )
        d_designs = [laplace.predictor.design_derivative(*key) for key in loadings]
        traces, self._variances, covariances = self._from_inverse(d_designs)

        self._first, second, third = laplace.density.derivatives(laplace.eta)
        self._weights = -second
        self._tilt = self._variances * third / 2  # ∂(−½ log det P) / ∂η
        self._adjoint = np.zeros(laplace.predictor.size)
        if not laplace.assembly.quadratic:
            self._adjoint = laplace.factor.solve(laplace.design.T @ self._tilt)
        self._eta_adjoint = laplace.design @ self._adjoint

        for block, trace in zip(laplace.assembly.blocks, traces, strict=False):
            self._add_block(block, trace)
        for prefix, response in laplace.density.responses.items():
            self._add_family(prefix, response)
        for k, ((_, block), name) in enumerate(loadings.items()):
            self._add_loading(name, block, d_designs[k], covariances[k])

    def _from_inverse(self, d_designs: Sequence[Sparse]) -> tuple[list[Array], Array, Array]:
        """From one pass over Σ: each block's traces, v, and diag(AΣ ∂Aᵀ) for each ∂A."""
        laplace = self._laplace
        design = laplace.design
        # 4 cov(a, b) = var(a + b) − var(a − b)
        shifted = [design + sign * d_design for d_design in d_designs for sign in (1, -1)]
        rows = sparse.vstack([design, *shifted], format="csr") if shifted else design
        traces, variances = laplace.assembly.system.traces_and_variances(
            laplace.unconstrained, rows
        )
        for layer in laplace.corrections:
            variances -= (rows @ layer.directions) ** 2 @ layer.signs
        variances = variances.reshape(1 + len(shifted), -1)
        return traces, variances[0], (variances[1::2] - variances[2::2]) / 4

    def _force(self, block: str) -> Array:
        if block not in self._forces:
            size = self._laplace.density.factors[block].size
            self._forces[block] = np.zeros((size, len(self.values)), order="F")
        return self._forces[block]

    def _add_block(self, block: str, trace: Array) -> None:
        """∂ log p = ½ ∂(log det Q − log det P) − ½ x̂ᵀ ∂Q x̂ − aᵀ ∂Q x̂."""
        laplace = self._laplace
        part = laplace.predictor.parts[block]
        mode = laplace.mode[part]
        adjoint = self._adjoint[part]
        q = laplace.density.factors[block]
        constrained_q = laplace.density.constrained_factors[block]
        for local, name in self._model.names[block].items():
            if name not in self._column:
                continue
            dq = q.derivative(local)
            d_q_logdet = q.logdet_derivative(local)
            if isinstance(constrained_q, Constrained):
                d_q_logdet -= constrained_q.trace_correction(dq)
            d_p_logdet = float(np.vdot(trace, dq.values))
            d_p_logdet -= sum(layer.trace_correction(dq, part) for layer in laplace.corrections)
            dq_mode = dq @ mode
            k = self._column[name]
            self.values[k] += (d_q_logdet - d_p_logdet) / 2 - mode @ dq_mode / 2 - adjoint @ dq_mode
            self._force(block)[:, k] -= dq_mode

    def _add_family(self, prefix: str, response: ResponseRows) -> None:
        """∂ log p = the sum over rows of ∂ℓ + ½ v ∂ℓ″ + (Aa) ∂ℓ′."""
        likelihood, y, rows, params = response
        eta = self._laplace.eta[rows]
        of_density = partial(likelihood.log_density, y, eta)

        def of_derivative(order: int, at: Params) -> Array:
            return likelihood.derivatives(y, eta, at)[order]

        for local, parameter in likelihood.family.parameters.items():
            if (name := f"{prefix}noise.{local}") not in self._column:
                continue
            d_density, d_first, d_second = (
                derivative(function, params, local, parameter, analytic=likelihood.analytic)
                for function in (of_density, partial(of_derivative, 0), partial(of_derivative, 1))
            )
            scores = d_density + self._variances[rows] * d_second / 2
            scores += self._eta_adjoint[rows] * d_first
            k = self._column[name]
            self.values[k] = scores.sum()
            if likelihood.quadratic:
                weights = self._weights[rows]
                self._eta_changes[rows, k] = -d_first / np.where(weights > 0, weights, 1)
            else:
                self._own_information[k] = np.sum((scores - scores.mean()) ** 2)

    def _add_loading(self, name: str, block: str, d_design: Sparse, covariances: Array) -> None:
        """∂ log p = (ℓ′ + ½ v ⊙ ℓ‴ − WAa)ᵀ ∂A x̂ − Σ W ⊙ diag(AΣ ∂Aᵀ) + aᵀ ∂Aᵀ ℓ′."""
        d_eta = d_design @ self._laplace.mode
        force = d_design.T @ self._first
        by_eta = self._first + self._tilt - self._weights * self._eta_adjoint
        k = self._column[name]
        self.values[k] = by_eta @ d_eta - self._weights @ covariances + self._adjoint @ force
        self._eta_changes[:, k] += d_eta
        self._force(block)[:, k] += force[self._laplace.predictor.parts[block]]

    def information(self) -> Array:
        """The average of the observed and the expected information, (n_names, n_names).

        It is ½ uᵢᵀV⁻¹uⱼ with uᵢ = (∂V/∂θᵢ) V⁻¹y, where V is the covariance of the (working) data,
        and so needs no traces (Gilmour, Thompson and Cullis 1995, "Average information REML").
        """
        laplace = self._laplace
        with serial_numpy():
            moves = np.zeros((laplace.predictor.size, len(self.values)))
            for block, forces in self._forces.items():
                used = np.flatnonzero(forces.any(axis=0))
                if len(used):
                    q = laplace.density.constrained_factors[block]
                    moves[laplace.predictor.parts[block], used] = q.solve(forces[:, used])
            u = self._eta_changes + laplace.design @ moves
            # V⁻¹ = W − WAΣAᵀW
            weighted = u * self._weights[:, None]
            projected = laplace.design.T @ weighted
            average = laplace.factor.unexplained(u.T @ weighted, projected) / 2
        return average + np.diag(self._own_information)
