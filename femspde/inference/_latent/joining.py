"""What responses must agree on to share a field: its structure, the CRS and the time zone."""

import copy
import itertools
from collections.abc import Mapping

import pandas as pd

from femspde._errors import InputError
from femspde._types import Column
from femspde.inference._latent.effects import AR1Effect, Effect
from femspde.inference._latent.labels import sorts_of
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.reopening import reopened_version
from femspde.inference._latent.zones import as_times, in_zone, zone_of
from femspde.mesh import _placing


def shared_effect(name: str, first: Effect, later: Effect) -> Effect:
    """The effect that builds a shared block. A constraint holds if either model asks for it."""
    steps = {getattr(effect, "step", None) for effect in (first, later)} - {None}
    alike = first.structure == later.structure and len(steps) < 2
    if first.base is not later.base or not (alike or reopened_version()):
        raise InputError(
            f"Two models have different fields called {name!r}. Use one object, repeated in the "
            "same way, to share a field, and different names to keep them apart."
        )
    if first.share and later.share and first.share != later.share and not reopened_version():
        raise InputError(f"Two models give {name!r} different values of share.")
    merged = copy.copy(first)
    merged.sum_to_zero = first.sum_to_zero or later.sum_to_zero
    merged.share = first.share or later.share
    if isinstance(merged, AR1Effect) and len(steps) == 1:
        (merged.step,) = steps
    return merged


def aligned(responses: Mapping[str, ObservationModel]) -> dict[str, ObservationModel]:
    """The responses, each in the first known CRS and time zone of those it shares fields with."""
    found = dict(responses)
    for (k, prefix), (j, other) in itertools.permutations(enumerate(responses), 2):
        found[prefix] = _with_crs_of(found[prefix], found[other], first=j < k)
        found[prefix] = _with_zones_of(found[prefix], found[other])
    return found


def _with_crs_of(own: ObservationModel, other: ObservationModel, first: bool) -> ObservationModel:
    """A known CRS gives way only to that of a response which comes `first`."""
    source = own.provenance.crs
    target = other.provenance.crs
    same_mesh = any(mesh is theirs for mesh in own.meshes for theirs in other.meshes)
    if not same_mesh or target is None or source == target:
        return own
    if source is None:
        return own.with_data(own.data, target)
    if not first:
        return own
    moved = _placing.moved_table(own.data, own.support.coords, own.support.region, source, target)
    return own.with_data(moved, target)


def _shared_times(own: ObservationModel, other: ObservationModel) -> list[Column]:
    """The columns that place a response's rows in time, on the blocks that it shares."""
    columns: list[Column] = []
    for name, effect in own.effects.items():
        if name in other.effects:
            columns += effect.times + effect.groups
            columns += [] if effect.base.axis is None else [own.support.time, *own.support.span]
    return [c for c in columns if c in own.data and _holds_times(own.data[c])]


def _holds_times(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or sorts_of(pd.Index(column.dropna().unique())) == {"dates"}


def _with_zones_of(own: ObservationModel, other: ObservationModel) -> ObservationModel:
    zone = next(filter(None, (zone_of(other.data[c]) for c in _shared_times(other, own))), None)
    lacking = [c for c in _shared_times(own, other) if zone_of(own.data[c]) is None]
    if zone is None or not lacking:
        return own
    data = pd.DataFrame(own.data).copy()
    for column in dict.fromkeys(lacking):
        whole_days = pd.api.types.infer_dtype(data[column]) in ("date", "period")
        data[column] = in_zone(as_times(data[column]), zone, whole_days=whole_days)
    return own.with_data(data, own.provenance.crs)
