"""Terms of the linear predictor: how a field, or an effect of a column, meets a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.fields._discrete import Repeated, Unit, Walk
from femspde.fields._field import Field, row_products
from femspde.fields._parameter import Parameter
from femspde.fields._times import TimeAxis, as_dates, as_days
from femspde.inference._support import Support, column_names

_MOST_STEPS = 1_000_000


def _require_field(name: str, field: Any) -> Field:
    if not isinstance(field, Field):
        raise InputError(
            f"{name} must be a field such as Matern(mesh), not a {type(field).__name__}."
        )
    return field


class Term:
    """A field, with options for how it enters a `Model`.

    Args:
        field: Any field.
        by: A column that multiplies the field: a coefficient that varies in space.
        coords: Columns to read in place of the model's. With an interval mesh, this makes the field
            a smooth effect of a covariate.
        replicate: A column whose levels each get an independent copy with the same parameters.
        share: The name of another field whose parameters this one uses, or {parameter: that
            field's name} for only some.
        sum_to_zero: Constrain the field's integral to zero, at each time and in each replicate.
    """

    def __init__(
        self,
        field: Field,
        *,
        by: str | None = None,
        coords: Any = None,
        replicate: str | None = None,
        share: str | Mapping[str, str] | None = None,
        sum_to_zero: bool = False,
    ) -> None:
        self._field = _require_field("field", field)
        for name, column in (("by", by), ("replicate", replicate)):
            if column is not None and not np.isscalar(column):
                raise InputError(f"{name} must name a column of the data, not hold values.")
        self._by = by
        self._coords = column_names("coords", coords)
        self._levels = replicate
        self._share, self._sum_to_zero = share, sum_to_zero
        self._arguments: dict[str, Any] = {
            "field": field,
            "by": by,
            "coords": self._coords or None,
            "replicate": replicate,
            "share": share,
            "sum_to_zero": sum_to_zero,
        }

    def __repr__(self) -> str:
        given = (
            f"{k}={v!r}" for k, v in self._arguments.items() if v is not None and v is not False
        )
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _spatial(self) -> bool:
        """Whether it reads the model's coordinates."""
        return not self._coords and not isinstance(self._field, Unit)

    @property
    def _columns(self) -> list[Any]:
        return [*self._coords, *(c for c in (self._by, self._levels) if c is not None)]

    def _build(self, tables: Sequence[pd.DataFrame]) -> Field:
        """The field itself, with whatever levels the data define."""
        if self._levels is None:
            return self._field
        levels = pd.Index(
            pd.concat([table[self._levels] for table in tables]).astype(object).unique()
        )
        try:
            levels = levels.infer_objects().sort_values()
        except TypeError as error:
            raise InputError(f"The column {self._levels!r} mixes numbers and text.") from error
        return Repeated(self._field, levels.rename(self._levels))

    def _codes(self, field: Repeated, data: pd.DataFrame) -> Array:
        """Each row's level, or −1 for one that the field lacks."""
        return field.levels.get_indexer(data[self._levels].astype(object).infer_objects())

    def _more_levels(self, field: Repeated, data: pd.DataFrame) -> pd.Index:
        new = data.loc[self._codes(field, data) < 0, self._levels].astype(object).unique()
        return field.levels.append(pd.Index(new, name=self._levels)) if len(new) else field.levels

    def _own(self, support: Support) -> Support:
        return Support(self._coords, support.time, span=support.span) if self._coords else support

    def _node_rows(self, field: Field, data: pd.DataFrame, support: Support) -> Sparse:
        base = field.base if isinstance(field, Repeated) else field
        if isinstance(base, Unit):
            rows = sparse.csr_array(np.ones((len(data), 1)))
        else:
            rows = self._own(support).in_space(base.mesh, data)[0]
            if base._axis is not None:
                rows = row_products(support.in_time(base._axis, data), rows)
        if isinstance(field, Repeated):
            levels = sparse.eye_array(len(field.levels), format="csr")[self._codes(field, data)]
            rows = row_products(levels, rows)
        return rows

    def _multiplier(self, data: pd.DataFrame) -> Array | None:
        if self._by is None:
            return None
        return _checks.all_finite(self._by, _checks.floats(self._by, data[self._by]), data.index)

    def _covered(self, field: Field, data: pd.DataFrame, support: Support) -> Array:
        """Whether each row is on the mesh."""
        if isinstance(self._field, Unit):
            return np.ones(len(data), bool)
        return self._own(support).covered(field.mesh, data)

    def _beyond(self, field: Field, data: pd.DataFrame, support: Support) -> Array:
        """The rows at a level or time that the field does not reach."""
        beyond = (
            self._codes(field, data) < 0
            if isinstance(field, Repeated)
            else np.zeros(len(data), bool)
        )
        if field._axis is not None:
            for times in support.limits(field._axis, data):
                beyond |= ~field._axis.mesh.contains(times)
        return beyond

    def _covering(self, field: Field, data: pd.DataFrame, support: Support) -> Field:
        """The field, continued to the levels and times of these rows."""
        base = longer = field.base if isinstance(field, Repeated) else field
        if base._axis is not None:
            axis = base._axis.covering(support.limits(base._axis, data).ravel())
            longer = base if axis is base._axis else base._on_axis(axis)
        return (
            field.over(longer, self._more_levels(field, data))
            if isinstance(field, Repeated)
            else longer
        )


class IID(Term):
    """An independent N(0, sigma²) effect for each level of a column. A new level is a new draw."""

    def __init__(
        self,
        column: str,
        *,
        sigma: float | None = None,
        by: str | None = None,
        share: str | Mapping[str, str] | None = None,
        sum_to_zero: bool = False,
    ) -> None:
        super().__init__(Unit(sigma), by=by, replicate=column, share=share, sum_to_zero=sum_to_zero)
        self._arguments = {
            "column": column,
            "sigma": sigma,
            "by": by,
            "share": share,
            "sum_to_zero": sum_to_zero,
        }


class AR1(Term):
    """A stationary autoregression over a column of equally spaced numbers or dates.

    It has the correlation `rho` per `step` (by default the column's smallest) and the sd `sigma`.
    Given a `field`, each step holds such a field: R-INLA's `group` model. Gaps are allowed.
    """

    def __init__(
        self,
        column: str,
        *,
        rho: float | None = None,
        sigma: float | None = None,
        field: Field | None = None,
        step: float | None = None,
        by: str | None = None,
        share: str | Mapping[str, str] | None = None,
        sum_to_zero: bool = False,
    ) -> None:
        if field is not None and sigma is not None:
            raise InputError("Give sigma to the field, not to the AR1 that repeats it.")
        base = Unit(sigma) if field is None else field
        super().__init__(base, by=by, replicate=column, share=share, sum_to_zero=sum_to_zero)
        self._rho = Parameter(lower=-1.0, upper=1.0)._with("rho", rho)
        self._step = None if step is None else _checks.positive("step", step)
        self._arguments = {
            "column": column,
            "rho": rho,
            "sigma": sigma,
            "field": field,
            "step": step,
        }
        self._arguments |= {"by": by, "share": share, "sum_to_zero": sum_to_zero}

    def _steps(self, values: Any, start: float, step: float) -> Array:
        steps = (as_days(str(self._levels), values)[0] - start) / step
        if (uneven := ~(np.abs(steps - np.rint(steps)) < 1e-4)).any():
            raise InputError(
                f"{self._levels!r} is not a whole number of steps of {step:g} in "
                f"{_checks.describe_rows(uneven, values.index)}. Number the periods, or give a "
                "step."
            )
        if np.abs(steps).max(initial=0) > _MOST_STEPS:
            raise InputError(f"{self._levels!r} spans over {_MOST_STEPS:,} steps of {step:g}.")
        return np.rint(steps).astype(int)

    def _index(self, days: Array, dated: bool) -> pd.Index:
        return (as_dates(days) if dated else pd.Index(days)).rename(self._levels)

    def _build(self, tables: Sequence[pd.DataFrame]) -> Field:
        column = pd.concat([table[self._levels] for table in tables])
        days, dated = as_days(str(self._levels), column)
        distinct = np.unique(_checks.all_finite(str(self._levels), days, column.index))
        if len(distinct) < 2:
            raise InputError(f"An AR1 needs at least two distinct values of {self._levels!r}.")
        step = self._step or float(np.diff(distinct).min())
        steps = np.arange(self._steps(column, distinct[0], step).max() + 1)
        return Repeated(self._field, self._index(distinct[0] + step * steps, dated), self._rho)

    def _grid(self, field: Repeated) -> tuple[float, float, bool]:
        days, dated = as_days("levels", field.levels)
        return days[0], np.ptp(days) / (len(days) - 1), dated

    def _codes(self, field: Repeated, data: pd.DataFrame) -> Array:
        steps = self._steps(data[self._levels], *self._grid(field)[:2])
        return np.where((steps >= 0) & (steps < len(field.levels)), steps, -1)

    def _more_levels(self, field: Repeated, data: pd.DataFrame) -> pd.Index:
        start, step, dated = self._grid(field)
        steps = self._steps(data[self._levels], start, step)
        earlier = np.arange(steps.min(), 0)
        later = np.arange(len(field.levels), steps.max() + 1)
        before, after = (self._index(start + step * added, dated) for added in (earlier, later))
        return before.append([field.levels, after])


class RandomWalk(Term):
    """A smooth effect of a column: a random walk of `order` 1 or 2, linear between `knots`.

    `knots` is their number, spread evenly over the data, or their values. The effect averages zero,
    and for order 2 it includes a free slope, so leave the column out of the formula. `sigma`² is
    its mean variance about that line. With a `period` it is cyclic. Beyond the knots it is unknown.
    """

    def __init__(
        self,
        column: str,
        *,
        order: int = 2,
        knots: Any = 30,
        sigma: float | None = None,
        period: float | None = None,
        by: str | None = None,
        share: str | Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(Unit(sigma), by=by, coords=column, share=share)
        self._order = _checks.one_of("order", order, (1, 2))
        self._knots = (
            _checks.count("knots", knots, least=3)
            if np.isscalar(knots)
            else TimeAxis.of(knots, period, least=3)
        )
        self._period = None if period is None else _checks.positive("period", period)
        self._arguments = {"column": column, "order": order, "knots": self._knots, "sigma": sigma}
        self._arguments |= {"period": period, "by": by, "share": share}

    def _build(self, tables: Sequence[pd.DataFrame]) -> Field:
        axis = self._knots
        if not isinstance(axis, TimeAxis):
            column = pd.concat([table[self._coords[0]] for table in tables])
            days, dated = as_days(self._coords[0], column)
            width = self._period or np.ptp(_checks.all_finite(self._coords[0], days, column.index))
            if not width:
                raise InputError(f"A RandomWalk needs {self._coords[0]!r} to vary.")
            _limits.enforce("mesh_nodes", axis, "The random walk")
            knots = days.min() + np.linspace(0, width, axis, endpoint=self._period is None)
            axis = TimeAxis(knots, dated, self._period)
        return Walk(axis, self._order, self._field.params["sigma"])

    def _node_rows(self, field: Any, data: pd.DataFrame, support: Support) -> Sparse:
        column = self._coords[0]
        return field.knots.projector(field.knots.days(data[column], column), data.index, column)

    def _covered(self, field: Any, data: pd.DataFrame, support: Support) -> Array:
        return field.mesh.contains(field.knots.days(data[self._coords[0]], self._coords[0]))


def as_terms(fields: Any) -> dict[str, Term]:
    if isinstance(fields, Field | Term):
        fields = {"field": fields}
    if not isinstance(fields, Mapping):
        raise InputError("fields must be a dict such as {'field': Matern(mesh)}.")
    for name in fields:
        if not isinstance(name, str) or "." in name or name in ("", "noise"):
            raise InputError(
                f"fields: {name!r} cannot be a name. Use text without '.', other than 'noise'."
            )
    return {
        name: term if isinstance(term, Term) else Term(_require_field(f"fields[{name!r}]", term))
        for name, term in fields.items()
    }
