"""The terms of the linear predictor that users give a model."""

import copy
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Times
from femspde.fields import Field, Parameter, TimeAxis, require_field, with_value
from femspde.inference._latent.effects import AR1Effect, Effect, FieldWalkEffect, Share, WalkEffect
from femspde.inference._latent.graphs import as_graph
from femspde.inference._latent.groups import GroupEffect, StationEffect
from femspde.inference._latent.regions import RegionEffect
from femspde.inference._latent.support import ColumnNames, column_names
from femspde.mesh import Mesh


class Term:
    """A field, with options for how it enters a `Model`.

    Args:
        field: Any field.
        by: A column of numbers that multiplies the field: a coefficient that varies in space. With
            categories or text, each level gets a field of its own, with the same parameters.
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
        coords: ColumnNames = None,
        replicate: str | None = None,
        share: Share = None,
        sum_to_zero: bool = False,
    ) -> None:
        self._effect = Effect(
            require_field("field", field),
            by=by,
            coords=column_names("coords", coords),
            replicate=replicate,
            share=share,
            sum_to_zero=sum_to_zero,
        )
        self._effect.arguments = {
            "field": field,
            "by": by,
            "coords": self._effect.coords or None,
            "replicate": replicate,
            "share": share,
            "sum_to_zero": sum_to_zero,
        }

    def __repr__(self) -> str:
        arguments = self._effect.arguments.items()
        given = (f"{k}={v!r}" for k, v in arguments if v is not None and v is not False)
        return f"{type(self).__name__}({', '.join(given)})"


class IID(Term):
    """An independent N(0, sigma²) effect for each level of a column. A new level is a new draw.

    Args:
        column: The column of the groups' labels.
        sigma: The effects' standard deviation.
        by: As for `Term`: it makes the effects random slopes.
        share: As for `Term`.
        sum_to_zero: Constrain the effects of the data's levels to add up to zero.
    """

    def __init__(
        self,
        column: str,
        *,
        sigma: float | None = None,
        by: str | None = None,
        share: Share = None,
        sum_to_zero: bool = False,
    ) -> None:
        self._effect = GroupEffect(
            None, sigma=sigma, by=by, replicate=column, share=share, sum_to_zero=sum_to_zero
        )
        self._effect.arguments = {
            "column": column,
            "sigma": sigma,
            "by": by,
            "share": share,
            "sum_to_zero": sum_to_zero,
        }


class Stations(Term):
    """An `IID` effect of stations, which are known by a `column` or else by their `coords`."""

    def __init__(self, coords: ColumnNames, lonlat: bool, column: str | None) -> None:
        self._effect = effect = StationEffect(None, replicate=column)
        effect.place = column_names("coords", coords)
        effect.lonlat = lonlat
        effect.arguments = {"coords": effect.place, "lonlat": lonlat, "column": column}


class AR1(Term):
    """A stationary autoregression over a column of equally spaced numbers or dates.

    Args:
        column: The column of the times. Gaps are allowed.
        rho: The correlation over one step.
        sigma: The stationary standard deviation.
        field: A field for each step to hold, in place of one number: R-INLA's `group` model.
        step: By default the smallest in the column.
        by: As for `Term`.
        share: As for `Term`.
        sum_to_zero: As for `Term`.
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
        share: Share = None,
        sum_to_zero: bool = False,
    ) -> None:
        if field is not None and sigma is not None:
            raise InputError("Give sigma to the field, not to the AR1 that repeats it.")
        self._effect = effect = AR1Effect(
            None if field is None else require_field("field", field),
            sigma=sigma,
            by=by,
            replicate=column,
            share=share,
            sum_to_zero=sum_to_zero,
        )
        effect.rho = with_value(Parameter(lower=-1.0, upper=1.0), "rho", rho)
        effect.step = None if step is None else _checks.positive("step", step)
        effect.arguments = {
            "column": column,
            "rho": rho,
            "sigma": sigma,
            "field": field,
            "step": step,
            "by": by,
            "share": share,
            "sum_to_zero": sum_to_zero,
        }


class FieldWalk(Term):
    """A random walk of fields over a column of equally spaced numbers or dates. The first time has
    one draw of the field, and each step adds another, so forecasts stay level and grow less sure.

    Args:
        column: The column of the times. Gaps are allowed.
        field: The field of one step's change.
        step: By default the smallest in the column.
        by: As for `Term`.
        share: As for `Term`.
    """

    def __init__(
        self,
        column: str,
        field: Field,
        *,
        step: float | None = None,
        by: str | None = None,
        share: Share = None,
    ) -> None:
        field = require_field("field", field)
        self._effect = effect = FieldWalkEffect(field, by=by, replicate=column, share=share)
        effect.step = None if step is None else _checks.positive("step", step)
        effect.arguments = {
            "column": column,
            "field": field,
            "step": step,
            "by": by,
            "share": share,
        }


class RandomWalk(Term):
    """A smooth effect of a column: a random walk that is linear between knots, and averages zero
    over the data.

    Beyond the knots, order 1 stays level and order 2 goes on straight, with a growing sd.

    Args:
        column: The column of numbers or dates.
        order: 1 or 2. Order 2 includes a free slope, so leave the column out of the formula.
        knots: Their number, spread evenly over the data, or their values.
        sigma: The root of the walk's mean variance, about its line if it has one.
        period: Makes the walk cyclic.
        scaled: With False, `sigma` is the sd of the change (of the value, or for order 2 of the
            slope) over one unit of the column.
        by: As for `Term`.
        share: As for `Term`.
    """

    def __init__(
        self,
        column: str,
        *,
        order: int = 2,
        knots: int | Times = 30,
        sigma: float | None = None,
        period: float | None = None,
        scaled: bool = True,
        by: str | None = None,
        share: Share = None,
    ) -> None:
        coords = column_names("column", [column])
        self._effect = effect = WalkEffect(None, sigma=sigma, by=by, coords=coords, share=share)
        effect.order = _checks.one_of("order", order, (1, 2))
        if np.isscalar(knots):
            effect.knots = _checks.count("knots", knots, least=3)
        else:
            effect.knots = TimeAxis.of(knots, period, least=3)
        effect.period = None if period is None else _checks.positive("period", period)
        effect.scaled = _checks.one_of("scaled", scaled, (True, False))
        effect.arguments = {
            "column": column,
            "order": order,
            "knots": effect.knots,
            "sigma": sigma,
            "period": period,
            "scaled": scaled,
            "by": by,
            "share": share,
        }


class Besag(Term):
    """An effect of regions that is like its neighbours': the intrinsic conditional autoregression.

    Each connected part of the graph sums to zero, and is scaled so that `sigma` is a typical
    region's sd. An island is independent, with that sd. Regions with no data are predicted too.

    Args:
        column: The column of the regions' labels.
        graph: Polygons, as a GeoDataFrame that is labelled by `column` or else by its index, which
            are neighbours if they touch. Or pairs of labels in two columns, where a region that is
            in no pair is an island; {label: its neighbours}; an adjacency matrix, which counts from
            0; or a graph of libpysal or NetworkX. Weights are ignored.
        sigma: The geometric mean of the regions' standard deviations.
        by: As for `Term`.
        share: As for `Term`.
    """

    def __init__(
        self,
        column: str,
        graph: object,
        *,
        sigma: float | None = None,
        by: str | None = None,
        share: Share = None,
    ) -> None:
        self._effect = effect = RegionEffect(
            None, sigma=sigma, by=by, replicate=column, share=share
        )
        effect.graph = as_graph(graph, column)
        effect.further = {}
        effect.arguments = {
            "column": column,
            "graph": effect.graph,
            "sigma": sigma,
            "by": by,
            "share": share,
        }


class BYM2(Besag):
    """An effect of regions with the sd `sigma`: a `Besag` effect with the share `mixing` of the
    variance, and independent ones with the rest. `column`, `graph`, `by` and `share` are as there.

    Args:
        mixing: Between 0 and 1. The data say little of it, so give it a `PCMixing` prior.
    """

    def __init__(
        self,
        column: str,
        graph: object,
        *,
        sigma: float | None = None,
        mixing: float | None = None,
        by: str | None = None,
        share: Share = None,
    ) -> None:
        super().__init__(column, graph, sigma=sigma, by=by, share=share)
        assert isinstance(self._effect, RegionEffect)
        start = None if mixing is None else _checks.probability("mixing", mixing)
        self._effect.further = {"mixing": Parameter(start, 0.0, 1.0)}
        self._effect.arguments["mixing"] = mixing


Terms: TypeAlias = Mapping[str, Field | Term] | Field | Term


def effect_of(term: Term) -> Effect:
    return term._effect  # noqa: SLF001  (the package's one way into a Term)


def renamed(term: Term, prefix: str) -> Term:
    """A copy for where all fields' names have this prefix."""
    effect = copy.copy(effect_of(term))
    if isinstance(effect.share, str):
        effect.share = prefix + effect.share
    elif effect.share:
        effect.share = {parameter: prefix + name for parameter, name in effect.share.items()}
    other = copy.copy(term)
    vars(other)["_effect"] = effect
    return other


def spatial_meshes(terms: Mapping[str, Term]) -> list[Mesh]:
    """The meshes on which a model's coordinates are read."""
    effects = map(effect_of, terms.values())
    return [e.field.mesh for e in effects if e.field is not None and e.spatial]


def as_terms(fields: Terms) -> dict[str, Term]:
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
        name: term if isinstance(term, Term) else Term(require_field(f"fields[{name!r}]", term))
        for name, term in fields.items()
    }
