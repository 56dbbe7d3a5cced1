"""The protocol of observation families."""

import inspect
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields import Parameter, checked_parameters, is_built_in, start_value

Columns: TypeAlias = Mapping[str, Array]  # what a family reads beside y, each (n_rows,)
Faults: TypeAlias = dict[str, Array]
Derivatives: TypeAlias = tuple[Array | float, Array | float, Array | float]


class Family:
    """The distribution of an observation y, given its linear predictor η.

    To write one, define `log_density` and `derivatives`; for predictions of the response and of
    observations also `inverse_link`, `variance` and `sample`. The other members are optional. Any
    NumPy or SciPy function will do, as for `Field.coefficients`.

    Args:
        parameters: {name: `Parameter`}, estimated with the rest of the model as "noise.<name>".
        columns: {name in `params`: a column of the data, or one number for all rows}.

    Attributes:
        identity_link: Whether η is on the scale of y. Left False, it is found out.
        quadratic: Whether the log density is quadratic in η, so that one solve finds the mode. A
            subclass that overrides `log_density` or `derivatives` loses it, unless it sets it anew.

    Examples:
        >>> import numpy as np
        >>> import femspde as fs
        >>> class Exponential(fs.Family):
        ...     def log_density(self, y, eta, params):
        ...         return -eta - y * np.exp(-eta)
        ...
        ...     def derivatives(self, y, eta, params):
        ...         ratio = y * np.exp(-eta)
        ...         return ratio - 1, -ratio, ratio
        >>> posterior = fs.Model("y ~ 1", {"y": [1.0, 2.0, 6.0]}, family=Exponential()).fit()
        >>> print(np.exp(posterior.coefficients["mean"]["Intercept"]).round(6))
        3.0
    """

    identity_link: bool = False
    quadratic: bool = False

    def __init__(
        self,
        parameters: Mapping[str, Parameter] | None = None,
        columns: Mapping[str, str | float] | None = None,
    ) -> None:
        self.parameters = checked_parameters(parameters or {})
        self.columns = dict(columns or {})
        for role, column in self.columns.items():
            if not isinstance(column, str) and np.ndim(column):
                raise InputError(f"{role} must be the name of a column of the data, or one number.")

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        """log p(y | η), with all constants.

        Args:
            y: The observations, (n_rows,).
            eta: (n_rows,), or with more axes in front.
            params: The parameters' values and the rows' `columns`, by name.

        Returns:
            An array of η's shape.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_density().")

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        """The first three derivatives of `log_density` in η. A model compares them with
        differences, and warns if they disagree.

        Args:
            y: As for `log_density`.
            eta: Likewise.
            params: Likewise.

        Returns:
            Three arrays of η's shape, or numbers.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define derivatives().")

    def inverse_link(self, eta: Array) -> Array:
        """An increasing function of η.

        Args:
            eta: An array of any shape.

        Returns:
            The mean of y, per unit of exposure or per trial.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define inverse_link().")

    def mean(self, eta: Array, params: Params) -> Array:
        """E(y | η).

        Args:
            eta: As for `log_density`.
            params: Likewise.

        Returns:
            By default, the inverse link.
        """
        return self.inverse_link(eta)

    def variance(self, eta: Array, params: Params) -> Array:
        """Var(y | η).

        Args:
            eta: As for `log_density`.
            params: Likewise.

        Returns:
            An array of η's shape, or a number.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define variance().")

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        """Draw observations.

        Args:
            eta: As for `log_density`.
            params: Likewise.
            rng: The only source of randomness.

        Returns:
            One y for each η.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define sample().")

    def check(self, y: Array, columns: Columns) -> Faults:
        """Find observations that the family cannot hold. The model's error names their rows.

        Args:
            y: The observations.
            columns: The rows' values of the family's `columns`.

        Returns:
            {what is wrong, as "The count is negative": a mask of the rows where it is}.
        """
        return {}

    def check_columns(self, columns: Columns) -> Faults:
        """Find faults in the columns alone. It also sees the rows to predict, which have no y.

        Args:
            columns: As for `check`.

        Returns:
            As for `check`.
        """
        return {}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        """Where the search for the mode starts.

        Args:
            y: As for `check`.
            columns: Likewise.

        Returns:
            A rough η for each row. By default y itself if η is on its scale, and otherwise zero.
        """
        return y if self.identity_link else np.zeros(len(y))

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        """Start values for the parameters that were given none.

        Args:
            y: As for `check`.
            columns: Likewise.
            noise: A guess of the noise's sd, on the scale of η.

        Returns:
            {name: value}. By default `noise` for a parameter whose unit is "response".
        """
        return {name: start_value(p, {"response": noise}) for name, p in self.parameters.items()}

    def unbounded(self, y: Array, columns: Columns) -> Array:
        """Find the rows that would send η to infinity, such as counts of zero. A model uses them
        to refuse complete separation.

        Args:
            y: As for `check`.
            columns: Likewise.

        Returns:
            +1 or −1 where a row's likelihood rises for ever as η goes that way, and otherwise 0.
        """
        return np.zeros(len(y))

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        """`log_density` without costly terms that are free of η. A subclass that overrides
        `log_density` or `derivatives` loses it.

        Args:
            y: As for `log_density`.
            eta: Likewise.
            params: Likewise.

        Returns:
            By default, all of `log_density`.
        """
        return self.log_density(y, eta, params)

    def __repr__(self) -> str:
        given = arguments_of(self).items()
        shown = (f"{name}={value!r}" for name, value in given if value not in (None, "logit"))
        return f"{type(self).__name__}({', '.join(shown)})"


def arguments_of(family: Family) -> dict[str, object]:
    """Those that rebuild one of femspde's families; of any other, its parameters and columns."""
    given = {name: p.value for name, p in family.parameters.items()} | family.columns
    if not is_built_in(family):
        return dict(given)
    known = vars(family) | given
    return {
        name: known[name] for name in inspect.signature(type(family)).parameters if name in known
    }


def require_family(family: object) -> Family:
    if isinstance(family, type) and issubclass(family, Family):
        raise InputError(f"family must be an instance: write {family.__name__}().")
    if not isinstance(family, Family):
        raise InputError(
            f"family must be a family such as Gaussian() or Poisson(), not {family!r}."
        )
    if not {"parameters", "columns"} <= vars(family).keys():
        raise InputError(f"{type(family).__name__}.__init__ must call super().__init__(…).")
    return family


def report_faults(faults: Faults | None, labels: pd.Index) -> None:
    for problem, rows in (faults or {}).items():
        if np.any(rows):
            raise InputError(f"{problem} in {_checks.describe_rows(rows, labels)}.")
