"""Families whose rows may give only a bound: detection limits, and lifetimes that go on."""

import numpy as np
from scipy.special import gammaln

from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields import Parameter
from femspde.inference._families.base import Columns, Derivatives, Family, Faults, require_family
from femspde.inference._families.links import PROBIT
from femspde.inference._families.real import Gaussian
from femspde.inference._families.transformed import LogGaussian, Transformed

NO_LIMITS = {"lower": -np.inf, "upper": np.inf}
_AT_LIMIT = 1e-6  # relative; a limit of 0.1 is not 0.1 in a column of single precision


class Censored(Family):
    """Values that are known only between limits. A response at or below its row's `lower` limit
    says "at most that", as for a detection limit, and one at or above `upper` says "at least that".

    Predictions are of the true values, and need no limits. Scores are of the values as recorded.

    Args:
        family: `Gaussian()` or `LogGaussian()`, with its parameters.
        lower: A column, or one number. An empty cell is no limit.
        upper: Likewise.
    """

    def __init__(
        self, family: Family, *, lower: str | float | None = None, upper: str | float | None = None
    ) -> None:
        if type(require_family(family)) not in (Gaussian, LogGaussian, Transformed):
            raise InputError(f"Censored takes Gaussian() or LogGaussian(), not {family!r}.")
        limits = {k: v for k, v in (("lower", lower), ("upper", upper)) if v is not None}
        if not limits:
            raise InputError("Censored needs lower, upper or both: the columns of the limits.")
        super().__init__(family.parameters, family.columns | limits)
        self.family = family
        self.identity_link = family.identity_link

    def _limits(self, columns: Columns | Params) -> list[Array]:
        """The lower and the upper ones. A power of y cannot go below that of zero."""
        lower, upper = (np.asarray(columns.get(role, none)) for role, none in NO_LIMITS.items())
        floored = isinstance(self.family, Transformed) and self.family.scale.power
        return [np.maximum(lower, 0) if floored else lower, upper]

    def _bounds(self, y: Array, eta: Array, params: Params) -> tuple[Array, Array, Array]:
        """y within its limits. For a censored row, log p = log Φ(x): x, and dx/dη or else 0."""
        y = np.clip(y, *self._limits(params))
        noise = self.family.family if isinstance(self.family, Transformed) else self.family
        slope = self.unbounded(y, params) / np.sqrt(noise.variance(eta, params))
        return y, slope * (eta - self.family.start_predictor(y, {})), slope

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        y, x, slope = self._bounds(y, eta, params)
        return np.where(slope == 0, self.family.log_density(y, eta, params), PROBIT.log_p(x))

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        y, x, slope = self._bounds(y, eta, params)
        pairs = zip(self.family.derivatives(y, eta, params), PROBIT.p_slopes(x), strict=True)
        first, second, third = (
            np.where(slope == 0, seen, bound * slope**order)
            for order, (seen, bound) in enumerate(pairs, start=1)
        )
        return first, second, third

    def inverse_link(self, eta: Array) -> Array:
        return self.family.inverse_link(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return self.family.mean(eta, params)

    def variance(self, eta: Array, params: Params) -> Array:
        return self.family.variance(eta, params)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return self.family.sample(eta, params, rng)

    def check(self, y: Array, columns: Columns) -> Faults:
        lower, upper = self._limits(columns)
        is_floor = isinstance(self.family, Transformed) & (lower == 0) & (y < 0)
        return self.family.check(np.where(is_floor, y, np.clip(y, lower, upper)), columns)

    def check_columns(self, columns: Columns) -> Faults:
        lower, upper = self._limits(columns)
        problem = "The limits within which a value can be measured have lower at or above upper"
        return self.family.check_columns(columns) | {problem: lower >= upper}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return self.family.start_predictor(np.clip(y, *self._limits(columns)), columns)

    def unbounded(self, y: Array, columns: Columns) -> Array:
        lower, upper = self._limits(columns)
        return 1.0 * (y >= upper) - (y <= lower)


class Weibull(Family):
    """Times to an event, which exceed t with the probability exp(−(t / exp η)^shape).

    A greater η means a longer time, and a coefficient β multiplies the hazard by exp(−shape · β).
    Predictions are of whole lifetimes, and need no `event`.

    Args:
        shape: Above 1 the hazard rises with time, and below 1 it falls.
        event: A column that is 1 where the event was seen, and 0 where it had not yet happened.
    """

    def __init__(self, shape: float | None = None, *, event: str | float = 1) -> None:
        super().__init__({"shape": Parameter(shape)}, {"event": event})

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        log_hazard = params["shape"] * (np.log(y) - eta)  # the cumulative one
        return params["event"] * (np.log(params["shape"] / y) + log_hazard) - np.exp(log_hazard)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        shape = params["shape"]
        hazard = np.exp(shape * (np.log(y) - eta))
        return shape * (hazard - params["event"]), -(shape**2) * hazard, shape**3 * hazard

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return np.exp(eta + gammaln(1 + 1 / params["shape"]))

    def variance(self, eta: Array, params: Params) -> Array:
        excess = gammaln(1 + 2 / params["shape"]) - 2 * gammaln(1 + 1 / params["shape"])
        return self.mean(eta, params) ** 2 * np.expm1(excess)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return np.exp(eta) * rng.weibull(params["shape"], np.shape(eta))

    def check(self, y: Array, columns: Columns) -> Faults:
        return {"The time is not positive": y <= 0}

    def check_columns(self, columns: Columns) -> Faults:
        return {"event is neither 1 (seen) nor 0 (censored)": ~np.isin(columns["event"], (0, 1))}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return np.log((y + y.sum() / max(columns["event"].sum(), 1)) / 2)

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        return {"shape": 1.0}

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return 1.0 - columns["event"]


def uncensored(family: Family) -> dict[str, float]:
    """The family's columns that only say how y was recorded, with the values that censor none."""
    if isinstance(family, Censored):
        return {role: value for role, value in NO_LIMITS.items() if role in family.columns}
    return {"event": 1.0} if isinstance(family, Weibull) else {}


def limits_of(family: Family, y: Array, columns: Columns) -> Array | None:
    """Between which the rows' values could be seen, as (2, n_rows); None for other families."""
    if isinstance(family, Censored):
        return np.array([np.broadcast_to(limit, y.shape) for limit in family._limits(columns)])  # noqa: SLF001
    if isinstance(family, Weibull):
        return np.array([np.full(len(y), -np.inf), np.where(columns["event"], np.inf, y)])
    return None


def as_recorded(family: Family, y: Array, columns: Columns) -> Array:
    """y, with the limit itself in each censored row."""
    if not isinstance(family, Censored) or (limits := limits_of(family, y, columns)) is None:
        return y
    for limit in limits:
        y = np.where(np.isclose(y, limit, _AT_LIMIT, 0), limit, y)
    return np.clip(y, *limits)
