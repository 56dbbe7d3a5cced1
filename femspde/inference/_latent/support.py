"""Where and when a table's rows are: at points and instants, or over polygons and time spans."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._frames import latitude_first
from femspde._types import Array, Column, Sparse
from femspde.fields import TimeAxis, as_days
from femspde.inference._latent.reopening import reopened_version
from femspde.inference._latent.tables import require_columns
from femspde.mesh import Mesh, _averages, _regions

ColumnNames: TypeAlias = Column | Iterable[Column] | None
_FEW_POINTS = 5000


def column_names(name: str, columns: ColumnNames) -> tuple[Column, ...]:
    if columns is None:
        return ()
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    names: tuple[Column, ...] = tuple(columns) if several else (columns,)  # type: ignore[arg-type, assignment]
    if len(names) > 3 or not all(np.isscalar(column) for column in names):
        raise InputError(f"{name} must name up to three columns of the data, not hold values.")
    return names


def in_order(coords: tuple[Column, ...], meshes: Sequence[Mesh]) -> tuple[Column, ...]:
    """On a sphere, columns that are named as (lat, lon) are turned round."""
    if not (meshes and latitude_first(coords) and all(mesh.radius for mesh in meshes)):
        return coords
    if reopened_version():
        warn(
            f"This fit took {coords[0]!r} for the longitude and {coords[1]!r} for the latitude, "
            "and still does. Build and fit the model again.",
            InputWarning,
        )
        return coords
    warn(  # an array of new points has no names to go by
        f"coords has the latitude first, and is taken as {coords[::-1]}. Give arrays of new points "
        "in that order too.",
        InputWarning,
    )
    return coords[::-1]


def _merged(first: Sparse, second: Sparse, in_second: Array) -> Sparse:
    """The rows of both, interleaved as the mask says."""
    order = np.argsort(np.argsort(in_second, kind="stable"))
    return sparse.vstack([first, second], format="csr")[order]


def _projector(mesh: Mesh, points: pd.DataFrame) -> Sparse:
    """Tables in space and time repeat their points, which are then located once."""
    if len(points) > _FEW_POINTS and list(points.dtypes) == [float, float]:
        pairs = np.ascontiguousarray(points.to_numpy()).view(complex).ravel()
        codes, distinct = pd.factorize(pairs, use_na_sentinel=False)
        if 2 * len(distinct) <= len(points):
            with suppress(InputError):  # which is raised again below, with the rows' own labels
                return mesh.projector(np.column_stack([distinct.real, distinct.imag]))[codes]
    return mesh.projector(points)


@dataclass(frozen=True)
class Support:
    """The columns that say so. A row with no polygon is at its `coords`, and one with no span at
    its `time`. Rows stand for averages, or for integrals if `total`."""

    coords: tuple[Column, ...] = ()
    time: Column | None = None
    region: Column | None = None
    span: tuple[Column, ...] = ()
    total: bool = False

    def __post_init__(self) -> None:
        if len(self.span) not in (0, 2):
            raise InputError("span must name two columns: the start and the end.")
        if self.total and self.region is None and not self.span:
            raise InputError("total needs a region or a span to add up over.")
        for name in ("time", "region"):
            if getattr(self, name) is not None and not np.isscalar(getattr(self, name)):
                raise InputError(f"{name} must name a column of the data, not hold values.")

    def areal(self, data: pd.DataFrame) -> Array:
        """Whether each row has a polygon."""
        if self.region is None:
            return np.zeros(len(data), bool)
        return data[self.region].notna().to_numpy()

    def _points(self, data: pd.DataFrame) -> pd.DataFrame:
        """The coordinates, under names by which a mesh will not reorder them."""
        points = data.reindex(columns=list(self.coords))
        return points.set_axis(["x", "y"], axis=1) if latitude_first(self.coords) else points

    def _lasting(self, data: pd.DataFrame) -> Array:
        if not self.span:
            return np.zeros(len(data), bool)
        return data[list(self.span)].notna().all(axis=1).to_numpy()

    def needs(
        self, name: str, data: pd.DataFrame, *, space: bool, time: bool
    ) -> dict[Column, Array]:
        """{column: the rows that need a value in it}."""
        require_columns(name, data, [*self.span, *([] if self.region is None else [self.region])])
        points = ~self.areal(data)
        instants = ~self._lasting(data)
        needed: dict[Column, Array] = {}
        if space and (points.any() or self.region is None):
            if not self.coords:
                raise InputError("coords must name the columns of the coordinates, as ('x', 'y').")
            needed |= dict.fromkeys(self.coords, points)
        if time and (instants.any() or not self.span):
            if self.time is None:
                raise InputError("time must name the column of the times, for a space-time field.")
            needed[self.time] = instants
        return needed

    def in_space(self, mesh: Mesh, data: pd.DataFrame) -> tuple[Sparse, Array]:
        """Each row's weights on the nodes, and its area (1 for a point)."""
        areal = self.areal(data)
        areas = np.ones(len(data))
        if not areal.any():
            return _projector(mesh, self._points(data)), areas
        # Space-time tables repeat their polygons.
        codes, _ = pd.factorize(data.loc[areal, self.region].map(id))
        distinct = data.loc[areal, self.region].iloc[np.unique(codes, return_index=True)[1]]
        polygons = [
            _regions.as_polygons(f"region in row {k}", p, lonlat=mesh.radius is not None)
            for k, p in distinct.items()
        ]
        integrals = _averages.integrals(mesh, polygons)[codes]
        areas[areal] = integrals.sum(axis=1)
        averages = sparse.diags_array(1 / areas[areal]) @ integrals
        if areal.all():
            return averages, areas
        return _merged(mesh.projector(self._points(data)[~areal]), averages, areal), areas

    def limits(self, axis: TimeAxis, data: pd.DataFrame) -> Array:
        """The first and last time of each row, as (2, rows)."""
        lasting = self._lasting(data)
        limits = np.zeros((2, len(data)))
        if not lasting.all():
            limits[:, ~lasting] = axis.days(data.loc[~lasting, self.time])
        if lasting.any():
            limits[:, lasting] = [axis.days(data.loc[lasting, column]) for column in self.span]
            if (empty := lasting & (limits[1] <= limits[0])).any():
                raise InputError(
                    "span does not end after it starts in "
                    f"{_checks.describe_rows(empty, data.index)}."
                )
        return limits

    def in_time(self, axis: TimeAxis, data: pd.DataFrame) -> Sparse:
        """Each row's weights on the basis functions of time."""
        start, end = self.limits(axis, data)
        lasting = self._lasting(data)
        instants = axis.projector(start, data.index)
        if not lasting.any():
            return instants
        axis.projector(end, data.index)  # refuses a span that ends beyond the knots
        integrals = axis.integrals(start[lasting], end[lasting])
        averages = sparse.diags_array(1 / (end - start)[lasting]) @ integrals
        return _merged(instants[np.flatnonzero(~lasting)], averages, lasting)

    def durations(self, data: pd.DataFrame) -> Array:
        if not self.span:
            return np.ones(len(data))
        start, end = (as_days("span", data[column])[0] for column in self.span)
        return np.where(self._lasting(data), end - start, 1.0)

    def covered(self, mesh: Mesh, data: pd.DataFrame) -> Array:
        """Whether each point is on the mesh; polygons count as on it."""
        covered = self.areal(data).copy()
        if not covered.all():
            covered[~covered] = mesh.contains(self._points(data)[~covered])
        return covered


@dataclass(frozen=True)
class OneTable(Support):
    """The support of one table, whose points are located once on each mesh."""

    found: dict[int, tuple[Sparse, Array]] = field(default_factory=dict, compare=False)

    def in_space(self, mesh: Mesh, data: pd.DataFrame) -> tuple[Sparse, Array]:
        if id(mesh) not in self.found:
            self.found[id(mesh)] = super().in_space(mesh, data)
        return self.found[id(mesh)]
