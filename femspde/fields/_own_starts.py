"""Start values for a user's field whose parameters have no unit, such as a κ and a τ.

A start of 1 may be off by many orders, and the likelihood is flat where a field has become white
noise or has vanished.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from femspde._errors import NumericalError
from femspde._types import Array, Params
from femspde.fields._block import Block

# A wave that is two ranges long has about this many times the energy of a constant.
_ENERGY_RATIO = 4.0
_PLAUSIBLE_RATIOS = (1.05, 1e3)
_FACTORS = np.exp(np.arange(-40, 40.1, 0.5))


def suit_to_scales(
    block: Block,
    coefficients: Callable[[Params], Array],
    energies: Callable[[Array], Array],
    values: dict[str, float],
    scales: Mapping[str, float],
) -> dict[str, float]:
    """The values, with one parameter moved to give the range and one to give the variance.

    `energies(u)` is uᵀMₖu for each matrix, and `coefficients` gives the cₖ.
    """
    units = {parameter.unit for parameter in block.parameters.values()}
    positive = [
        name
        for name, p in block.parameters.items()
        if (p.lower, p.upper) == (0, math.inf) and not (p.unit or p.held)
    ]
    powers = {name: _scaling_power(coefficients, values, name) for name in positive}
    if "length" not in units and block.mesh is not None:
        wave = np.resize(np.cos(np.pi * block.mesh.vertices[:, 0] / scales["length"]), block.shape)
        by_matrix = np.array([energies(u.ravel()) / np.sum(u**2) for u in (wave, wave * 0 + 1)])
        for name in positive:
            if not powers[name]:
                values = _with_range(coefficients, by_matrix, values, name)
    scaling = next((name for name in positive if powers[name]), None)
    if "response" in units or scaling is None:
        return values
    try:
        excess = np.median(block.own_factor(values).diagonal()) / scales["response"] ** 2
    except NumericalError:
        return values
    return {**values, scaling: values[scaling] * float(excess) ** (1 / powers[scaling])}


def _scaling_power(coefficients: Callable[[Params], Array], values: Params, name: str) -> float:
    """The k for which Q ∝ parameter^k, or 0 if there is none."""
    before = coefficients(values)
    after = coefficients({**values, name: 2 * values[name]})
    ratios = after[before != 0] / before[before != 0]
    alike = len(ratios) and ratios[0] > 0 and np.allclose(ratios, ratios[0])
    return round(math.log2(ratios[0]), 6) if alike else 0.0


def _with_range(
    coefficients: Callable[[Params], Array], by_matrix: Array, values: dict[str, float], name: str
) -> dict[str, float]:
    """Move one parameter, if only that makes the wave's energy plausible beside the constant's."""

    def ratio(value: float) -> float:
        try:
            with np.errstate(all="ignore"):
                of_wave, of_constant = by_matrix @ coefficients({**values, name: value})
                return of_wave / of_constant if of_constant > 0 else math.inf
        except (ArithmeticError, ValueError):  # so extreme a value need not be allowed
            return math.inf

    low, high = _PLAUSIBLE_RATIOS
    if low < ratio(values[name]) < high:
        return values
    candidates = {value: ratio(value) for value in (values[name] * _FACTORS).tolist()}
    misses = {v: abs(math.log(r / _ENERGY_RATIO)) for v, r in candidates.items() if low < r < high}
    return {**values, name: min(misses, key=misses.__getitem__)} if misses else values
