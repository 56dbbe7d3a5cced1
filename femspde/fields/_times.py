"""Times: numbers, or dates counted in days."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import as_days
from femspde._types import Array, Sparse, Times
from femspde.mesh import Mesh, _averages, geometry_of, interval_mesh

_DAY = pd.Timedelta(days=1)
_MOST_ADDED_KNOTS = 5000
_EQUAL_STEPS = 1e-6  # relative
_SLIVER = 0.01  # of the other steps; an end step that is shorter is not continued
_AT_KNOT = 0.06  # of the usual step, within which a time is as good as on a knot


def as_dates(days: Array, unit: str = "ms") -> pd.DatetimeIndex:
    ticks = np.rint(days * (_DAY / pd.Timedelta(1, unit)))
    return pd.DatetimeIndex(ticks.astype("int64").astype(f"datetime64[{unit}]"))


def _end_step(steps: Array) -> float:
    """The first, unless it is a sliver: thousands of those would be slow, and lost to rounding."""
    usual = min(steps[:2].max(), np.median(steps))
    return float(usual if steps[0] < _SLIVER * usual else steps[0])


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The knots of a field in time, between which it is linear. If `dated`, they count days."""

    knots: Array
    dated: bool = False
    period: float | None = None

    @classmethod
    def of(
        cls, times: "Times | Mesh | TimeAxis", period: float | None = None, *, least: int = 2
    ) -> "TimeAxis":
        if isinstance(times, Mesh):
            if times.vertices.shape[1] > 1:
                raise InputError("times, as a mesh, must be one from interval_mesh.")
            period = geometry_of(times).period
            times = times.vertices[:, 0]
        if isinstance(times, TimeAxis):
            return times
        days, dated = as_days("times", times)
        knots = np.unique(_checks.all_finite("times", days))
        least = least if period is None else 3
        if len(knots) < least:
            raise InputError(f"times needs at least {least} distinct knots, and has {len(knots)}.")
        if period is not None and _checks.positive("period", period) <= np.ptp(knots):
            raise InputError(
                f"period must exceed the {np.ptp(knots):g} that the knots span: leave out a last "
                "knot that is the first again."
            )
        knots.flags.writeable = False
        return cls(knots, dated, None if period is None else float(period))

    @classmethod
    def on(cls, axis: "TimeAxis") -> Self:
        """This kind of basis on another's knots."""
        return cls(axis.knots, axis.dated, axis.period)

    @cached_property
    def closed(self) -> Array:
        """The knots, and on a cycle the first once more at the end."""
        if self.period is None:
            return self.knots
        return np.append(self.knots, self.knots[0] + self.period)

    @cached_property
    def mesh(self) -> Mesh:
        return interval_mesh(self.closed, cyclic=self.period is not None)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.knots)

    @property
    def at_knots(self) -> Sparse | None:
        """The matrix from their coefficients to the values at the knots, unless they are equal."""
        return None

    def basis(self, days: Array) -> Sparse:
        """The basis functions at times that the knots cover, as (n_times, size)."""
        return self.mesh.projector(days)

    def integrals(self, starts: Array, ends: Array) -> Sparse:
        """Their integrals from each start to its end."""
        return _averages.interval_integrals(self.mesh, starts, ends)

    @property
    def steps(self) -> Array:
        return np.diff(self.closed)

    @property
    def is_even(self) -> bool:
        return bool(np.ptp(self.steps) <= _EQUAL_STEPS * self.steps.min())

    @property
    def labels(self) -> Array | pd.DatetimeIndex:
        return as_dates(self.knots) if self.dated else self.knots

    @property
    def span(self) -> str:
        return f"the field's knots, which run from {self.labels[0]} to {self.labels[-1]}"

    def days(self, values: Times, name: str = "time") -> Array:
        days, dated = as_days(name, values)
        if dated != self.dated and len(days):
            kinds = ["numbers", "dates"]
            raise InputError(
                f"{name} holds {kinds[dated]}, but the field's knots are {kinds[self.dated]}."
            )
        return _checks.all_finite(name, days, _checks.row_labels(values))

    def projector(self, days: Array, labels: pd.Index | None = None, name: str = "time") -> Sparse:
        distinct, which = np.unique(days, return_inverse=True)
        outside = ~self.mesh.contains(distinct)[which]
        if outside.any():
            rows = _checks.describe_rows(outside, labels)
            raise InputError(f"{name} has {rows} outside {self.span}.")
        return self.basis(distinct)[which]

    def covering(self, days: Array) -> "TimeAxis":
        """This axis, continued in its first and last steps until it holds all these times."""
        if not len(days) or self.mesh.contains([days.min(), days.max()]).all():
            return self
        first, last = _end_step(self.steps), _end_step(self.steps[::-1])
        before = max(0, np.ceil((self.knots[0] - days.min()) / first - 1e-9))
        after = max(0, np.ceil((days.max() - self.knots[-1]) / last - 1e-9))
        self._require_near(before + after)
        earlier = self.knots[0] - first * np.arange(before, 0, -1)
        later = self.knots[-1] + last * np.arange(1, after + 1)
        return TimeAxis(np.concatenate([earlier, self.knots, later]), self.dated)

    def _require_near(self, steps: float) -> None:
        if steps > max(_MOST_ADDED_KNOTS, len(self.knots)):
            raise InputError(
                f"time lies {steps:,.0f} steps beyond {self.span}. Is it in the same unit?"
            )

    # `limits` are (2, n_rows): each row's first and last time, which for an instant are the same.

    def _entered(self, limits: Array) -> tuple[Array, Array]:
        """For each row, the first step that it reaches well into, and the one after its last."""
        slack = _AT_KNOT * np.minimum(self.steps, np.median(self.steps))
        first = np.searchsorted(self.closed[1:] - slack, limits[0], "right")
        return first, np.maximum(np.searchsorted(self.closed[:-1] + slack, limits[1]), first)

    def steps_entered(self, limits: Array) -> Array:
        """Whether some row reaches into each step. On a cycle, all count."""
        size = len(self.steps) + 1
        begun, ended = (np.bincount(steps, minlength=size) for steps in self._entered(limits))
        return (np.cumsum(begun - ended)[:-1] > 0) | (self.period is not None)

    def enters(self, limits: Array, steps: Array) -> Array:
        """Whether each row reaches into any of the marked steps."""
        marked_before = np.r_[0, np.cumsum(steps)]
        first, after = self._entered(limits)
        return marked_before[after] > marked_before[first]

    def refined(self, limits: Array, open_steps: Array) -> "TimeAxis":
        """This axis with a knot wherever the rows need one: beyond its ends, and within the open
        steps. A span gets knots all along it, at the usual step."""
        if self.period is not None:
            return self
        usual = float(np.median(self.steps))
        outside = max(self.knots[0] - limits.min(), 0) + max(limits.max() - self.knots[-1], 0)
        self._require_near(outside / usual)
        spans = np.unique(limits[:, limits[1] > limits[0]], axis=1).T
        along = [np.arange(np.ceil(a / usual), b / usual) * usual for a, b in spans]
        times = np.unique(np.concatenate([limits.ravel(), *along]))
        times = times[
            self.enters(np.array([times, times]), open_steps) | ~self.mesh.contains(times)
        ]
        # Two knots a rounding error apart would make the precision singular.
        apart = np.diff(times, append=np.inf) > _EQUAL_STEPS * usual
        if not apart.any():
            return self
        return TimeAxis(np.union1d(self.knots, times[apart]), self.dated)
