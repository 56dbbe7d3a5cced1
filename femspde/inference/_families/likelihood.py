"""A family as the engine uses it: with the short cuts that hold for it, and checked."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from femspde._errors import ConvergenceWarning, InputError, NumericalError, warn
from femspde._types import Array, Params
from femspde.fields import from_free, is_built_in, start_value, still_holds
from femspde.inference._families.base import Columns, Family
from femspde.inference._families.censored import Censored, Weibull, limits_of
from femspde.inference._families.shares import Beta
from femspde.inference._families.transformed import Transformed
from femspde.inference._families.zeros import ZeroInflated

T = TypeVar("T")
WEIGHTS = "the rows' weights"  # among the params of a `Weighted` likelihood
_ONE_UNIT = {"exposure": 1.0, "trials": 1.0, "sd": 0.0}
_DENSITY = ("log_density", "derivatives")  # what a short cut rests on
_LINK_PROBES = np.array([-30.0, -0.7, 0.2, 3.0, 30.0])
_NEAR_Y = 0.1  # of y's size and spread: a density that peaks so near to η = y has y's scale
_PEAKED = 0.8  # the share of y's distinct values at which it must
_SHARP = 0.01  # of y's spread
_SEARCHED = np.arange(-40.0, 41.0)  # on the unbounded scale
_WORTH_MOVING = 1.0  # gain in log density for each row, for which a start value is given up
_STEP = 1e-4  # of η's scale, for differences
_MISMATCH = 1e-3  # relative
_MISMATCHED_ROWS = 0.05  # the share that may straddle a kink
_ROUNDING = 1e3 * np.finfo(float).eps


class Likelihood:
    """p(y | η) for one response. `y` and each of the `columns` are (n_rows,).

    Attributes:
        analytic: Whether the complex step can be trusted.
        quadratic: Whether the log density is quadratic in η.
        identity_link: Whether the response is η itself.
        transformed: The family by which a transform of y is Gaussian, if there is one.
        on_response_scale: Whether η has the unit of y or of that transform, so that their spread is
            the scale of η.
        additive: Whether it has the unit of y itself, so that averages of η are those of y.
        log_concave: Whether the density is known to be so.
        normal: Whether y is η plus normal noise, whose predictions have a closed form.
    """

    def __init__(self, family: Family, y: Array, columns: Columns) -> None:
        self.family = family
        self.analytic = is_built_in(family)
        self.quadratic = bool(family.quadratic) and self._holds("quadratic")
        self.identity_link = self._has_identity_link()
        whole = family.family if isinstance(family, Censored) else family
        self.transformed = whole if isinstance(whole, Transformed) else None
        self.additive = self.transformed is None and self._has_response_scale(y, columns)
        self.on_response_scale = self.additive or self.transformed is not None
        self.log_concave = self.analytic and not (
            self.on_response_scale or isinstance(family, Beta | ZeroInflated)
        )
        own_draws = not still_holds(family, "quadratic", ("mean", "sample"))
        self.normal = self.quadratic and self.identity_link and not own_draws

    def _holds(self, short_cut: str) -> bool:
        return self.analytic or still_holds(self.family, short_cut, _DENSITY)

    def _call(self, method: Callable[..., T], *arguments: object) -> T:
        """Users' code may divide by zero in a branch that it drops, so only its results count."""
        if self.analytic:
            return method(*arguments)
        with np.errstate(all="ignore"):
            return method(*arguments)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return self._call(self.family.log_density, y, eta, params)

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        method = self.family.log_kernel if self._holds("log_kernel") else self.family.log_density
        return self._call(method, y, eta, params)

    def derivatives(self, y: Array, eta: Array, params: Params) -> list[Array]:
        """The first three in η, each of η's shape."""
        given = self._call(self.family.derivatives, y, eta, params)
        if len(given) != 3:
            raise InputError(
                f"{self._name}.derivatives() must give the first three derivatives in η, and gives "
                f"{len(given)} values."
            )
        if not self.analytic and not all(np.isfinite(values).all() for values in given):
            raise NumericalError(f"{self._name}.derivatives() is not finite at {_shown(params)}.")
        return [np.broadcast_to(values, np.shape(eta)) for values in given]

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return self.family.unbounded(y, columns) if self._holds("unbounded") else np.zeros(len(y))

    def limits(self, y: Array, columns: Columns) -> Array | None:
        """The lower and upper ones of each row, if the family has censoring."""
        return limits_of(self.family, y, columns)

    @property
    def has_log_link(self) -> bool:
        """Whether the response is known to be a multiple of exp(η)."""
        probes = self._call(self.family.inverse_link, _LINK_PROBES) if self.analytic else 0
        return np.array_equal(probes, np.exp(_LINK_PROBES))

    @property
    def response_has_parameters(self) -> bool:
        return self.transformed is not None or isinstance(self.family, Weibull | ZeroInflated)

    def response(self, eta: Array, params: Params) -> Array:
        """E(y | η) for one unit of exposure or one trial, which rises with η."""
        if self.identity_link:
            return eta
        if self.response_has_parameters:
            return self.family.mean(eta, {**params, **_ONE_UNIT})
        return self.family.inverse_link(eta)

    @property
    def _name(self) -> str:
        return type(self.family).__name__

    # The scale of η

    def _has_identity_link(self) -> bool:
        if self.family.identity_link and still_holds(
            self.family, "identity_link", ["inverse_link"]
        ):
            return True
        try:
            return np.array_equal(self._call(self.family.inverse_link, _LINK_PROBES), _LINK_PROBES)
        except NotImplementedError:
            return False

    def _has_response_scale(self, y: Array, columns: Columns) -> bool:
        family = self.family
        if self.analytic or (family.identity_link and self._holds("identity_link")):
            return family.identity_link
        # Censored and zero-inflated data repeat one value, whose rows have no peak.
        _, distinct = np.unique(y, return_index=True)
        if self._holds("inverse_link"):
            unchanged = np.isclose(self._call(family.inverse_link, y), y, atol=0)
            if self.identity_link or np.mean(unchanged[distinct]) > 0.5:
                return True
        width = _NEAR_Y * (np.abs(y) + np.std(y))
        for values in self._sharp_params(_SHARP * np.std(y)):
            below, above = (
                self._call(family.derivatives, y, y + side * width, {**values, **columns})[0]
                for side in (-1, 1)
            )
            peaked = np.broadcast_to(np.greater(below, 0) & np.less(above, 0), y.shape)
            if np.mean(peaked[distinct]) > _PEAKED:
                return True
        return False

    def _sharp_params(self, sd: float) -> Iterator[dict[str, float]]:
        """Values that may make the density narrow, so that it peaks at η = y even if it is skewed:
        the given ones, and then each as an sd, a variance or the inverse of either."""
        given = self.family.parameters.items()
        values = {name: start_value(p, {}) if p.value is None else p.value for name, p in given}
        yield values
        for (name, parameter), power in product(given, (1, 2, -1, -2)):
            if sd and parameter.lower < sd**power < parameter.upper:
                yield {**values, name: sd**power}

    # Start values

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        if type(self.family).start_predictor is Family.start_predictor:
            return y if self.on_response_scale else np.zeros(len(y))
        eta = np.broadcast_to(self._call(self.family.start_predictor, y, columns), y.shape)
        if not np.isfinite(eta).all():
            raise InputError(f"{self._name}.start_predictor() is not finite in every row.")
        return eta

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        """The values that the data suggest. A parameter with no unit keeps the one that it has,
        unless that is far from suiting noise with this sd."""
        suggested = Family.start_params(self.family, y, columns, noise)
        suggested |= self.family.start_params(y, columns, noise)
        values = {
            name: suggested[name] if p.unit or p.value is None else p.value
            for name, p in self.family.parameters.items()
        }
        if self.analytic or not self.on_response_scale or not noise:
            return values
        return self._suited_to_noise(values, y, columns, noise)

    def _suited_to_noise(
        self, values: dict[str, float], y: Array, columns: Columns, noise: float
    ) -> dict[str, float]:
        """Move one parameter at a time, for as long as that makes such noise much likelier."""
        y_scale = self.start_predictor(y, columns) if self.transformed else y
        eta = y_scale + noise * ndtri((np.arange(len(y)) + 0.5) / len(y))

        def fit(params: dict[str, float]) -> float:
            densities = self.log_density(y, eta, {**params, **columns})
            return float(np.nan_to_num(np.mean(densities), nan=-math.inf))

        def is_accurate(params: dict[str, float]) -> bool:
            """Far out, as with 10¹⁵ degrees of freedom, rounding can pass for a good fit."""
            values = {**params, **columns}
            step = _STEP * noise
            before, after = (self.log_density(y, eta + k * step, values) for k in (-1, 1))
            first = self._call(self.family.derivatives, y, eta, values)[0]
            errors = np.abs((after - before) / (2 * step) - first)
            return bool(np.median(errors) <= _MISMATCH * np.mean(np.abs(first)))

        free = {name: p for name, p in self.family.parameters.items() if not p.unit}
        for _ in free:
            candidates = [
                {**values, name: float(value)}
                for name, p in free.items()
                for value in from_free(p, _SEARCHED)
                if p.lower < value < p.upper
            ]
            least = fit(values) + _WORTH_MOVING
            better = sorted((c for c in candidates if fit(c) > least), key=fit, reverse=True)
            if (best := next(filter(is_accurate, better), None)) is None:
                break
            values = best
        return values

    # Checks of a user's family

    def faults(self, y: Array, eta: Array, params: Params) -> dict[str, Array]:
        """The rows that the family cannot hold, though its `check` let them pass."""
        if self.analytic:
            return {}
        densities = self.log_density(y, eta, params)
        if np.shape(densities) != y.shape:
            raise InputError(f"{self._name}.log_density() must give one number for each row.")
        problem = f"{self._name}.log_density() is not finite at the start, for the response"
        return {problem: ~np.isfinite(densities)}

    def compare_derivatives(self, y: Array, eta: Array, params: Params, scale: float) -> None:
        """Warn if a derivative is not the slope of the one before. `scale` is that of η."""
        if self.analytic:
            return

        def with_derivatives(at: Array) -> Array:
            return np.array([self.log_density(y, at, params), *self.derivatives(y, at, params)])

        step = _STEP * scale
        before, here, after = (with_derivatives(eta + k * step) for k in (-1, 0, 1))
        if np.any(here[3] != 0):
            self.quadratic = self.normal = False
        for order, name in enumerate(("first", "second", "third"), start=1):
            slopes = (after[order - 1] - before[order - 1]) / (2 * step)
            allowed = _MISMATCH * (np.abs(slopes) + np.mean(np.abs(slopes)))
            rounding = _ROUNDING * (np.abs(here[order - 1]) + np.abs(slopes * eta)) / step
            errors = np.abs(here[order] - slopes)
            if np.mean(errors > allowed + rounding) > _MISMATCHED_ROWS:
                row = errors.argmax()
                warn(
                    f"The {name} derivative from {self._name}.derivatives() is not that of "
                    f"log_density(): it is {here[order, row]:.6g} at y = {y[row]:.6g} and "
                    f"η = {eta[row]:.6g}, where differences give {slopes[row]:.6g}. Estimates and "
                    "sds may be wrong.",
                    ConvergenceWarning,
                )
                return


class Weighted(Likelihood):
    """Each row's log density times its weight, which is among the params."""

    def __init__(self, plain: Likelihood) -> None:
        vars(self).update(vars(plain))

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return params[WEIGHTS] * super().log_density(y, eta, params)

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        return params[WEIGHTS] * super().log_kernel(y, eta, params)

    def derivatives(self, y: Array, eta: Array, params: Params) -> list[Array]:
        return [params[WEIGHTS] * values for values in super().derivatives(y, eta, params)]


def _shown(params: Params) -> str:
    numbers = [f"{name} = {value:.4g}" for name, value in params.items() if not np.ndim(value)]
    return ", ".join([*numbers, "the η that the search reached"])
