"""Laplace's approximation at given parameters, which is exact for Gaussian noise.

With W = −∂² log p(y | η) / ∂η² at the mode x̂, and P = Q + AᵀWA,

    log p(y) ≈ log p(y | η̂) − ½ x̂ᵀQx̂ + ½ log det Q − ½ log det P

(Rue, Martino and Chopin 2009, "Approximate Bayesian inference for latent Gaussian models by using
integrated nested Laplace approximations").
"""

from functools import cached_property

import numpy as np

from femspde._types import Array, Params
from femspde.inference._laplace.assembly import Assembly
from femspde.inference._laplace.density import LOG_2PI, USUAL, JointDensity, guarded, require_finite
from femspde.inference._laplace.monte_carlo import Estimated, standard_error
from femspde.inference._laplace.newton import find_mode
from femspde.linalg import Constrained, Effort


class Laplace:
    """x | y, θ ≈ N(mode, P⁻¹). `mode` is (n_latent,), and `eta` is (n_rows,).

    `factor` is that of P within the model's constraints, and `unconstrained` is P's own. The
    `method` is "reml", which integrates the flat coefficients out, or "ml".
    """

    def __init__(
        self,
        assembly: Assembly,
        params: Params,
        method: str,
        start: Array | None = None,
        effort: Effort = USUAL,
    ) -> None:
        self.assembly = assembly
        self.predictor = assembly.predictor
        self.params = params
        self.method = method
        self.density = JointDensity(assembly, params, effort)
        self.design = self.density.design
        with guarded():
            if assembly.quadratic:  # one Newton step from zero is exact
                first, second, _ = self.density.derivatives(self.predictor.offset)
                factors = self.density.factorise(-second)
                self.mode = factors.constrained.solve_from(
                    self.design.T @ first, assembly.as_start(start)
                )
            else:
                self.mode, factors = find_mode(self.density, start)
            self.eta = self.density.eta(self.mode)
        self.unconstrained = factors.unconstrained
        self.factor = factors.constrained

    @cached_property
    def corrections(self) -> list[Constrained]:
        """What log det P is conditional on: constraints and, for ML, all with a flat prior."""
        layers = [self.factor] if isinstance(self.factor, Constrained) else []
        if self.method == "ml" and self.assembly.flat_rows.shape[0]:
            layers.append(Constrained(self.factor, self.assembly.flat_rows))
        return layers

    @cached_property
    def log_likelihood(self) -> float:
        density = self.density
        with guarded():
            p_logdet = (self.corrections[-1] if self.corrections else self.factor).logdet
            if self.method == "ml":
                p_logdet += self.assembly.flat_rows.shape[0] * LOG_2PI
            energy = self.mode @ density.q_times(self.mode)
            at_mode = density.log_likelihood(self.eta)
            value = require_finite(at_mode + (density.q_logdet() - p_logdet - energy) / 2)
        return Estimated(value, self.likelihood_error) if self.assembly.system.probes else value

    @property
    def likelihood_error(self) -> float:
        """The Monte Carlo standard error, for a solver that has probes."""
        of_q = sum(factor.logdets for factor in self.density.factors.values())
        return float(standard_error(np.asarray(of_q - self.unconstrained.logdets))) / 2

    @cached_property
    def row_variances(self) -> Array:
        """diag(AΣAᵀ)."""
        return self.factor.variance(self.design)

    @cached_property
    def tilt(self) -> Array:
        """½ row_variances ⊙ ℓ‴: the pull of each row's skewness on the mean of x."""
        _, _, third = self.density.derivatives(self.eta)
        return self.row_variances * third / 2

    @cached_property
    def skew(self) -> Array:
        """The mean of x less its mode, to first order in ℓ‴: Σ Aᵀ tilt."""
        if self.assembly.quadratic:
            return np.zeros(self.predictor.size)
        return self.factor.solve(self.design.T @ self.tilt)
