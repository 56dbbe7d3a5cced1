"""The diffusion-based extension of the Matérn field (Lindgren, Bakka, Bolin, Krainski and Rue)."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from femspde import _checks
from femspde._errors import InputError, MeshWarning, warn
from femspde._types import Times
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._covariates import Covariates
from femspde.fields._demf_block import DemfBlock, Order
from femspde.fields._demf_factors import ModalBlock
from femspde.fields._demf_separable import SeparableBlock
from femspde.fields._field import block_of, resolved
from femspde.fields._operator import HIGHEST_POWER, Barrier, Mask, Operator, Tensor
from femspde.fields._parameter import Parameter
from femspde.fields._splines import SplineAxis
from femspde.fields._times import TimeAxis
from femspde.fields._whittle import WhittleField
from femspde.mesh import Mesh, require_mesh
from femspde.spectral import demf_order

_BASES: dict[str, type[TimeAxis]] = {"linear": TimeAxis, "quadratic": SplineAxis}


def _checked_order(order: str | Sequence[float], dim: int, cyclic: bool) -> Order:
    time, space, noise = (round(a, 9) for a in demf_order(order))
    if time not in (1, 2):
        raise InputError(f"order has α_t = {time:g}; only α_t = 1 or 2 has a sparse form here.")
    terms = range(0, int(2 * time) + 1, 2 if cyclic else 1)
    powers = [space * (time - k / 2) + noise for k in terms]
    if space and any(power % 1 for power in powers):
        raise InputError(
            f"order ({time:g}, {space:g}, {noise:g}) is not sparse: it needs the powers "
            f"{', '.join(f'{p:g}' for p in powers)} of the spatial operator, and only whole ones "
            "are. Take an even α_s and a whole α_e, or α_s = 0 and any α_e, or use "
            "femspde.spectral.demf."
        )
    if powers[0] > HIGHEST_POWER:
        raise InputError(
            f"order needs the power {powers[0]:g} of the spatial operator, which rounding would "
            "swamp."
        )
    if (nu := noise + space * (time - 0.5) - dim / 2) <= 0:
        raise InputError(
            f"order ({time:g}, {space:g}, {noise:g}) has ν_s = α_e + α_s(α_t − ½) − d/2 = {nu:g} "
            f"in {dim} dimension(s), and so an infinite variance. ν_s must be positive: raise α_e."
        )
    return Order(int(time), int(space), float(noise) if noise % 1 else int(noise))


class DEMF(WhittleField):
    """The solution of (γ_t ∂/∂t + (γ_s² − Δ)^(α_s/2))^α_t u = noise, which is white in time and
    has the precision γ_e² (γ_s² − Δ)^α_e in space. At any one time it is a Matérn field.

    Args:
        mesh: Any mesh.
        times: The knots, as numbers or dates, in any steps. With the linear basis, order A is exact
            at unequal knots; all else needs knots in long gaps.
        order: (α_t, α_s, α_e), or the name "A" (1, 0, 2), "B" (1, 2, 1), "C" (2, 0, 2) or
            "D" (2, 2, 0). With α_s = 0, as in A and C, the field is separable, and any
            α_e = ν + d/2 will do. A fractional one makes it a sum of a few parts, as in `Matern`.
        range_space: The Matérn range at one time.
        range_time: The range in time of a pattern that is constant in space, in days for dates.
        sigma: The marginal standard deviation, which non-separable models reach only if the time
            steps are short.
        period: Makes time cyclic: the first knot comes again after this long.
        time_basis: "linear" between the knots, or "quadratic" B-splines, with which orders C and D
            need half as many. `precision` and `projector` are then for the splines' coefficients,
            and all else for the field's values.
        anisotropy: As for `Matern`.
        range_covariates: As for `Matern`.
        sigma_covariates: As for `Matern`.
        tensor: As for `Matern`.
        barrier: As for `Matern`.
        barrier_range: As for `Matern`.
        dirichlet: As for `Matern`.
        rational_order: As for `Matern`, where α_e is fractional.

    Examples:
        >>> import femspde as fs
        >>> mesh = fs.grid_mesh(range(6), range(6), margin=0)
        >>> field = fs.DEMF(mesh, range(4), order="A", range_space=3, range_time=8, sigma=1)
        >>> field.sample(2, rng=0).shape
        (2, 4, 36)
        >>> field.with_times(range(10)).variance().shape
        (10, 36)
    """

    range_space: float | None
    range_time: float | None
    sigma: float | None
    _block: DemfBlock

    def __init__(
        self,
        mesh: Mesh,
        times: Times,
        *,
        order: str | Sequence[float] = (1, 2, 1),
        range_space: float | None = None,
        range_time: float | None = None,
        sigma: float | None = None,
        period: float | None = None,
        time_basis: str = "linear",
        anisotropy: Anisotropy | bool | None = None,
        range_covariates: Covariates | None = None,
        sigma_covariates: Covariates | None = None,
        tensor: Tensor | None = None,
        barrier: "Barrier | None" = None,
        barrier_range: float = 0.1,
        dirichlet: Mask = False,
        rational_order: int | None = None,
    ) -> None:
        basis = _BASES[_checks.one_of("time_basis", time_basis, _BASES)]
        axis = basis.on(TimeAxis.of(times, period))
        alphas = _checked_order(order, require_mesh(mesh).dim, axis.period is not None)
        parameters = {
            "range_space": Parameter(range_space, unit="length"),
            "range_time": Parameter(range_time, unit="time"),
            "sigma": Parameter(sigma, unit="response"),
        }
        operator = Operator(
            mesh,
            anisotropy=anisotropy,
            range_covariates=range_covariates,
            tensor=tensor,
            barrier=barrier,
            barrier_range=barrier_range,
            dirichlet=dirichlet,
        )
        common = (operator, parameters, sigma_covariates, axis, alphas)
        if alphas.space and rational_order is not None:
            raise InputError("rational_order is for separable fields, with α_s = 0.")
        self._hold(ModalBlock(*common) if alphas.space else SeparableBlock(*common, rational_order))
        if range_time is not None:
            for advice in self._block.step_advice(self.params, None):
                warn(advice, MeshWarning)

    @property
    def order(self) -> tuple[int, int, float]:
        """(α_t, α_s, α_e)."""
        order = self._block.order
        return order.time, order.space, order.noise

    @property
    def smoothness(self) -> tuple[float, float, float]:
        """(ν_t, ν_s, non-separability), the last from 0 (separable) to 1."""
        order = self._block.order
        nu_space = self._block.nu
        nu_time = min(order.time - 0.5, nu_space / order.space if order.space else np.inf)
        return nu_time, nu_space, 1 - order.noise / order.alpha

    @staticmethod
    def order_for(
        nu_time: float, nu_space: float, nonseparability: float, *, dim: int = 2
    ) -> tuple[float, float, float]:
        """The order that has a given `smoothness`.

        Args:
            nu_time: The smoothness in time.
            nu_space: The smoothness in space.
            nonseparability: From 0 (separable) to 1.
            dim: The dimension of space.

        Returns:
            (α_t, α_s, α_e). Not all of these are sparse.
        """
        nu_time = _checks.positive("nu_time", nu_time)
        nu_space = _checks.positive("nu_space", nu_space)
        if not 0 <= _checks.finite("nonseparability", nonseparability) <= 1:
            raise InputError(f"nonseparability must lie from 0 to 1, not {nonseparability:g}.")
        alpha = nu_space + _checks.count("dim", dim) / 2
        critical = nonseparability * alpha / nu_space
        time = nu_time * max(1, critical) + 0.5
        space = nu_space / nu_time * min(1, critical)
        noise = alpha * (1 - nonseparability)
        return round(time, 12), round(space, 12), round(noise, 12)

    @property
    def gammas(self) -> tuple[float, float, float]:
        """(γ_t, γ_s, γ_e)."""
        order = self._block.order
        _, params = resolved(self)
        kappa, lag, in_time, in_space = np.real(self._block.scales(params))
        gamma_t = lag * kappa**order.space
        gamma_e = np.sqrt(in_time * in_space / kappa ** (2 * order.power(0) - self.mesh.dim))
        return float(gamma_t), float(kappa), float(gamma_e)

    def with_gammas(self, gamma_t: float, gamma_s: float, gamma_e: float) -> Self:
        """Set the parameters through the equation's own constants.

        Args:
            gamma_t: γ_t.
            gamma_s: γ_s.
            gamma_e: γ_e.

        Returns:
            A copy with the ranges and the sigma that they imply.
        """
        gamma_t = _checks.positive("gamma_t", gamma_t)
        gamma_s = _checks.positive("gamma_s", gamma_s)
        gamma_e = _checks.positive("gamma_e", gamma_e)
        order = self._block.order
        unit = self.with_params(
            range_space=np.sqrt(8 * self._block.nu) / gamma_s,
            range_time=gamma_t * np.sqrt(8 * order.time - 4) / gamma_s**order.space,
            sigma=1.0,
        )
        return unit.with_params(sigma=unit.gammas[2] / gamma_e)

    def with_times(self, times: Times) -> Self:
        """The same field on other knots.

        Args:
            times: The new knots, as numbers or dates.

        Returns:
            A copy, which shares all spatial matrices with this field.
        """
        return self._on_knots(times)


def with_exact_steps(field: DEMF) -> DEMF:
    """A field that was just made, exact at its knots even if they are equally spaced."""
    return _with_scheme(field, exact_steps=True, scaled_cycle=True)


def saved_demf(
    *,
    exact_steps: bool = False,
    scaled_cycle: bool = False,
    coarser: Sequence[Mesh] | None = None,
    **arguments: Any,
) -> DEMF:
    """The field of a saved fit, which treats time and space as it did when it was fitted."""
    field = DEMF(**arguments)
    if coarser is not None and isinstance(block := block_of(field), SeparableBlock):
        block.set_coarser(coarser)
    return _with_scheme(field, exact_steps, scaled_cycle)


def _with_scheme(field: DEMF, exact_steps: bool, scaled_cycle: bool) -> DEMF:
    block = block_of(field)
    assert isinstance(block, DemfBlock)
    block.set_time_scheme(exact_steps, scaled_cycle)
    return field
