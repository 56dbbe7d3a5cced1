"""Values of the parameters that the data's own scales suggest."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields import Block, TimeAxis, typical_edge
from femspde.inference._latent.effects import Effect
from femspde.inference._latent.observations import ObservationModel
from femspde.mesh import Mesh

_FIELDS_SHARE = 0.75  # of the variance that the covariates leave; the noise has the rest
_FEWEST_EDGES = 3  # in a range
_FEWEST_STEPS = 3  # in a range in time
_ABOVE_MIDDLE = 1.5  # a range starts at this times the geometric mean of the step and the extent
_APART = 2  # the least ratio of two fields' start ranges


def require_variation(response: ObservationModel) -> None:
    if not response.explained_exactly:
        return
    if len(response.y) <= response.coefficients.flat.sum():
        raise InputError(f"data has too few rows: {len(response.y)} observed.")
    cause = "constant" if np.ptp(response.y) == 0 else "an exact function of the covariates"
    raise InputError(f"The response of {response.formula.text!r} is {cause}: nothing to fit.")


def block_starts(
    blocks: Mapping[str, Block],
    owners: Mapping[str, ObservationModel],
    touched: Mapping[str, Array],
) -> dict[str, float]:
    """{"<block>.<parameter>": value}. `owners` holds the response that sets each block's scale."""
    values: dict[str, float] = {}
    ranges: list[float] = []
    for name, block in blocks.items():
        effect = owners[name].effects[name]
        scales = {"response": _sigma(owners[name], effect)}
        if block.mesh is not None:
            scales["length"] = _range_in_space(block.mesh, touched[name])
        if effect.spatial:
            if effect.share is None:
                scales["length"] = _apart_from(ranges, scales["length"])
            ranges.append(scales["length"])
        if block.axis is not None:
            scales["time"] = _range_in_time(block.axis)
        values |= {f"{name}.{local}": float(v) for local, v in block.start(scales).items()}
    return values


def at_slopes(
    values: Params, centres: Mapping[str, Mapping[str, float]], before: Params | None = None
) -> dict[str, float]:
    """Ranges and sigmas that suited the data with the slopes in `before`, or with none, changed so
    that they still do with the slopes in `values`."""
    moved = dict(values)
    for name, means in centres.items():
        changes = {slope: values[slope] - (before[slope] if before else 0.0) for slope in means}
        moved[name] *= float(np.exp(-sum(changes[slope] * means[slope] for slope in means)))
    return moved


def _sigma(response: ObservationModel, effect: Effect) -> float:
    multiplier = effect.multiplier(response.data)
    size = 1.0 if multiplier is None else float(np.sqrt(np.mean(multiplier**2)))
    return response.spread * math.sqrt(_FIELDS_SHARE / len(response.effects)) / (size or 1.0)


def _range_in_space(mesh: Mesh, nodes: Array) -> float:
    extent = np.linalg.norm(np.ptp(mesh.vertices[nodes], axis=0))
    edge = typical_edge(mesh, nodes)
    return max(_FEWEST_EDGES * edge, _ABOVE_MIDDLE * math.sqrt(edge * extent))


def _range_in_time(axis: TimeAxis) -> float:
    step = float(np.median(axis.steps))
    return max(_FEWEST_STEPS * step, _ABOVE_MIDDLE * math.sqrt(step * axis.steps.sum()))


def _apart_from(others: Sequence[float], length: float) -> float:
    """Fields that start alike would stay alike."""
    while any(1 / _APART < length / other < _APART for other in others):
        length *= _APART
    return length
