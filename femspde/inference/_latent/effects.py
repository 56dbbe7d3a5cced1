"""How a field, or an effect of a column, meets the rows of a table: the inside of a `Term`."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Column, Sparse
from femspde.fields import (
    Block,
    Field,
    Parameter,
    Repeated,
    TimeAxis,
    Unit,
    Walk,
    Walked,
    as_dates,
    as_days,
    block_of,
    row_products,
)
from femspde.inference._latent.labels import label_codes, levels_of
from femspde.inference._latent.steps import Steps, learn_steps
from femspde.inference._latent.support import Support

Share: TypeAlias = str | Mapping[str, str] | None


class Effect:
    """A `field`, or with None one normal variable, that may be repeated at each level of the column
    `replicate`. `build` makes the block for a model's data, and the other methods take that block.

    The options are those of `Term`.
    """

    placed = False  # whether it reads the model's coordinates without being `spatial`

    def __init__(
        self,
        field: Field | None,
        *,
        sigma: float | None = None,
        by: Column | None = None,
        coords: tuple[Column, ...] = (),
        replicate: Column | None = None,
        share: Share = None,
        sum_to_zero: bool = False,
    ) -> None:
        for name, column in (("by", by), ("replicate", replicate)):
            if column is not None and not np.isscalar(column):
                raise InputError(f"{name} must name a column of the data, not hold values.")
        self.field = field
        self.base: Block = Unit(sigma) if field is None else block_of(field)
        self.by = by
        self.multiplies = False  # even by labels that spell numbers, as in old saved fits
        self.coords = coords
        self.replicate = replicate
        self.share = share
        self.sum_to_zero = sum_to_zero
        self.arguments: dict[str, object] = {}  # what rebuilds the term, for saving

    @property
    def spatial(self) -> bool:
        """Whether it reads the model's coordinates."""
        return self.field is not None and not self.coords

    @property
    def columns(self) -> list[Column]:
        """Those that it reads, beside the model's coordinates and times."""
        return [*self.coords, *(c for c in (self.by, self.replicate) if c is not None)]

    @property
    def optional(self) -> list[Column]:
        """Further columns, which the data must have and new rows need not."""
        return []

    @property
    def groups(self) -> list[Column]:
        """Those of its columns that hold labels."""
        return [] if self.replicate is None else [self.replicate]

    @property
    def times(self) -> list[Column]:
        """Those of its columns that may hold dates."""
        return []

    @property
    def follows_data(self) -> bool:
        """Whether its nodes are laid where the data are, rather than given."""
        return False

    @property
    def structure(self) -> tuple[object, ...]:
        """What decides, beside `base`, which block it builds."""
        return (type(self), self.replicate)

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        """The block, with whatever levels the data define."""
        if self.replicate is None:
            return self.base
        levels = levels_of([table[self.replicate] for table in tables])
        self._require_few(len(levels))
        return Repeated(self.base, levels)

    def _require_few(self, levels: int) -> None:
        if self.field is not None:
            subject = f"The field at the {levels:,} levels of {self.replicate!r}"
            _limits.enforce("mesh_nodes", levels * np.prod(self.base.shape, dtype=float), subject)

    def _codes(self, block: Repeated, data: pd.DataFrame) -> Array:
        """Each row's level, or −1 for one that the block lacks."""
        return label_codes(block.levels, data[self.replicate])

    def _more_levels(self, block: Repeated, data: pd.DataFrame) -> pd.Index:
        new = data.loc[self._codes(block, data) < 0, self.replicate].astype(object).unique()
        return block.levels.append(pd.Index(new, name=self.replicate)) if len(new) else block.levels

    def _own(self, support: Support) -> Support:
        return Support(self.coords, support.time, span=support.span) if self.coords else support

    def node_rows(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        """Each row's weights on the block's basis, as (n_rows, levels · times · nodes)."""
        if block.mesh is None:
            rows = sparse.csr_array(np.ones((len(data), 1)))
        else:
            rows, _ = self._own(support).in_space(block.mesh, data)
        if block.axis is not None:
            rows = row_products(support.in_time(block.axis, data), rows)
        if isinstance(block, Repeated):
            at_level = sparse.eye_array(len(block.levels), format="csr")[self._codes(block, data)]
            rows = row_products(at_level, rows)
        return rows

    def fresh(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        """F, such that these rows get sigma F z beside the block, for standard normal z."""
        return sparse.csr_array((len(data), 0))

    def multiplier(self, data: pd.DataFrame) -> Array | None:
        if self.by is None:
            return None
        name = str(self.by)
        return _checks.all_finite(name, _checks.floats(name, data[self.by]), data.index)

    def covered(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        """Whether each row is on the mesh."""
        if block.mesh is None:
            return np.ones(len(data), bool)
        return self._own(support).covered(block.mesh, data)

    def beyond(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Array:
        """Whether each row is at a level or a time that the block does not reach. `busy` marks
        the steps that hold data, for a block that can take further knots in the others."""
        beyond = np.zeros(len(data), bool)
        if isinstance(block, Repeated):
            beyond |= self._codes(block, data) < 0
        if block.axis is not None:
            limits = support.limits(block.axis, data)
            for times in limits:
                beyond |= ~block.axis.mesh.contains(times)
            if busy is not None:
                beyond |= block.axis.enters(limits, ~busy)
        return beyond

    def covering(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Block:
        """The block, continued to the levels and times of these rows."""
        base = block.base if isinstance(block, Repeated) else block
        if base.axis is not None:
            limits = support.limits(base.axis, data)
            longer = (
                base.axis.covering(limits.ravel())
                if busy is None
                else base.axis.refined(limits, ~busy)
            )
            if longer is not base.axis:
                base = self._continued(longer, base.axis, limits, data.index)
        if isinstance(block, Repeated):
            return block.over(base, self._more_levels(block, data))
        return base

    def _continued(self, longer: TimeAxis, axis: TimeAxis, limits: Array, rows: pd.Index) -> Block:
        """The field's block on the `longer` axis, for rows with these first and last times."""
        assert self.field is not None
        # Whole milliseconds could move an end knot past the last observation.
        times = as_dates(longer.knots, "us") if longer.dated else longer.knots
        try:
            field = self.field.with_times(times)
        except (NotImplementedError, InputError) as error:
            outside = ~(axis.mesh.contains(limits[0]) & axis.mesh.contains(limits[1]))
            raise InputError(
                f"time has {_checks.describe_rows(outside, rows)} outside {axis.span}, and the "
                f"field cannot forecast. {error}"
            ) from error
        block = block_of(field) if isinstance(field, type(self.field)) else None
        if (
            block is None
            or block.shape != (len(times), self.field.mesh.n_nodes)
            or block.parameters.keys() != self.base.parameters.keys()
        ):
            raise InputError(
                f"{type(self.field).__name__}.with_times() must return a field on the times that "
                "it is given, of its own class and with the same mesh and parameters."
            )
        return block


class _Stepped(Repeated):
    """A block whose levels are consecutive `steps`."""

    steps: Steps


class AR1Effect(Effect):
    """Its levels are equal steps of the column, with the correlation `rho` over one step."""

    rho: Parameter
    step: float | None  # by default the smallest in the data

    @property
    def groups(self) -> list[Column]:
        return []

    @property
    def times(self) -> list[Column]:
        return [self.replicate]

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        columns = [table[self.replicate] for table in tables]
        steps = learn_steps(columns, self.step)
        count = max(steps.numbers(column).max() for column in columns) + 1
        self._require_few(count)
        block = self._block(steps.labels(np.arange(count)).rename(self.replicate))
        block.steps = steps
        return block

    def _block(self, levels: pd.Index) -> _Stepped:
        return _Stepped(self.base, levels, self.rho)

    def _positions(self, block: Repeated, data: pd.DataFrame) -> tuple[Array, int]:
        """Each row's steps from the block's first level, and the number of that level."""
        assert isinstance(block, _Stepped)
        first = -int(block.counted.argmax())
        return block.steps.numbers(data[self.replicate]) - first, first

    def _codes(self, block: Repeated, data: pd.DataFrame) -> Array:
        positions, _ = self._positions(block, data)
        return np.where((positions >= 0) & (positions < len(block.levels)), positions, -1)

    def _more_levels(self, block: Repeated, data: pd.DataFrame) -> pd.Index:
        assert isinstance(block, _Stepped)
        positions, first = self._positions(block, data)
        reach = np.arange(
            positions.min(initial=0), positions.max(initial=len(block.levels) - 1) + 1
        )
        return block.steps.labels(first + reach).rename(self.replicate)


class _WalkedSteps(Walked, _Stepped):
    """A walk over consecutive `steps`."""


class FieldWalkEffect(AR1Effect):
    """Its levels are equal steps of the column, from the first that has data."""

    def _block(self, levels: pd.Index) -> _Stepped:
        return _WalkedSteps(self.base, levels)

    def covered(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        assert isinstance(block, Repeated)
        return super().covered(block, data, support) & (self._positions(block, data)[0] >= 0)

    def _require_begun(self, block: Repeated, data: pd.DataFrame) -> None:
        if (early := self._positions(block, data)[0] < 0).any():
            start = block.levels[0]
            raise InputError(
                f"{self.replicate!r} has {_checks.describe_rows(early, data.index)} before "
                f"{start:{'.12g' if isinstance(start, float) else ''}}, where the walk starts."
            )

    def _codes(self, block: Repeated, data: pd.DataFrame) -> Array:
        self._require_begun(block, data)
        return super()._codes(block, data)


class WalkEffect(Effect):
    """A random walk along the one column in `coords`."""

    order: int
    knots: TimeAxis | int  # or their number, to spread over the data
    period: float | None
    scaled: bool
    centred = True  # on the data; old saved fits have it on the knots

    @property
    def times(self) -> list[Column]:
        return list(self.coords)

    @property
    def follows_data(self) -> bool:
        return not isinstance(self.knots, TimeAxis)

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        knots = self.knots if isinstance(self.knots, TimeAxis) else self._spread(self.knots, tables)
        (name,) = self.coords
        # This also refuses data beyond given knots, whose own noise the walk could not hold.
        sums = [
            knots.projector(knots.days(table[name], str(name)), table.index, str(name)).sum(axis=0)
            for table in tables
        ]
        level = np.sum(sums, axis=0) / sum(map(len, tables)) if self.centred else None
        return Walk(knots, self.order, self.base.parameters, level, scaled=self.scaled)

    def _spread(self, count: int, tables: Sequence[pd.DataFrame]) -> TimeAxis:
        (name,) = self.coords
        column = pd.concat([table[name] for table in tables])
        days, dated = as_days(str(name), column)
        width = self.period or np.ptp(_checks.all_finite(str(name), days, column.index))
        if not width:
            raise InputError(f"A RandomWalk needs {name!r} to vary.")
        _limits.enforce("mesh_nodes", count, "The random walk")
        knots = days.min() + np.linspace(0, width, count, endpoint=self.period is None)
        return TimeAxis(knots, dated, self.period)

    def _values(self, block: Walk, data: pd.DataFrame) -> Array:
        (name,) = self.coords
        return block.knots.days(data[name], str(name))

    def node_rows(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        assert isinstance(block, Walk)
        return block.continued(self._values(block, data))

    def fresh(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        assert isinstance(block, Walk)
        return block.innovations(self._values(block, data))

    def covered(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        return np.ones(len(data), bool)
