"""λ^(−f) ≈ Σⱼ rⱼ τⱼ(λ) / (λ + tⱼ), where part j lives on a mesh that passes only the share τⱼ.

The finest part follows the power over the frequencies that it alone can hold. That leaves too
little at the low ones, which each coarser part makes up in turn. The start has this in closed form,
and a fixed number of Gauss–Newton steps refines it, so the result is analytic in f and the range.
As f nears 0 or 1, or as the range nears a coarse mesh's edge, that mesh's part fades away.
"""

import numpy as np

from femspde._types import Array, Scalar

_POINTS = np.linspace(0, 1, 48)
_STEPS = 12
_TOP = 6.0  # (frequency × edge)², up to which the finest mesh serves
_HALF_PASSED = 9.0  # that at which a coarse mesh passes half
_BLUR = 0.08  # what its rounding takes off, for each unit of that
_HANDOVER = 1.0  # that below which it helps
_UNEVENNESS = 1.0  # the weight of what the coarse meshes miss between their nodes
_EVERYWHERE = 0.1  # the weight of every frequency, beside its share of the variance
_DAMPING = 1e-4  # towards the start


def coefficients(fraction: Scalar, nu: Scalar, scaled_edges: Array) -> tuple[Array, Array]:
    """The shifts t and the weights r, for meshes whose edges times κ are given, finest first."""
    squares = scaled_edges**2
    top = 1 + _TOP / squares[0]
    modes = top**_POINTS
    scaled = np.outer(modes - 1, squares)
    passed = 1 / (1 + _BLUR * scaled + (scaled / _HALF_PASSED) ** 3)
    passed[:, 0] = 1
    shares = modes**-nu / np.sum(modes**-nu)  # of the variance
    weights = np.sqrt(shares + _EVERYWHERE / len(modes))
    # Between its nodes, a coarse mesh misses about this much of each mode.
    missed = _UNEVENNESS * shares[:, None] / (1 + _HALF_PASSED / np.outer(modes, squares))
    missed[:, 0] = 0

    start = np.log(_start(fraction, top, 1 + _HANDOVER / squares[1:]))
    logs = start
    for _ in range(_STEPS):
        shifts, sizes = np.exp(logs)
        parts = modes[:, None] ** fraction * sizes / (modes[:, None] + shifts)
        changes = np.stack([-parts * shifts / (modes[:, None] + shifts), parts], axis=1)
        total = np.sum(passed * parts, axis=1)
        errors = np.append(weights * np.log(total), np.sum(missed * parts))
        of_spectrum = passed[:, None] * changes * (weights / total)[:, None, None]
        of_unevenness = np.sum(missed[:, None] * changes, axis=0, keepdims=True)
        slopes = np.concatenate([of_spectrum, of_unevenness]).reshape(len(errors), -1)
        curvature = slopes.T @ slopes + _DAMPING * np.eye(logs.size)
        pull = slopes.T @ errors + _DAMPING * (logs - start).ravel()
        step = np.linalg.solve(curvature, pull).reshape(logs.shape)
        logs = logs - step / np.sqrt(1 + np.sum(step**2))
    shifts, sizes = np.exp(logs)
    return shifts, sizes


def _start(fraction: Scalar, top: Scalar, handovers: Array) -> Array:
    """Each part meets the power at two points of its own band, less what the finer ones give."""
    ends = np.log([top, *handovers, 1])
    low, high = (np.exp(ends[1:] + share * (ends[:-1] - ends[1:])) for share in (0.15, 0.85))
    shifts = (high ** (1 - fraction) - low ** (1 - fraction)) / (low**-fraction - high**-fraction)
    sizes = (low + shifts) * low**-fraction
    at_low = sizes[:-1] / (low[1:] + shifts[:-1])  # what each band's own curve gives in the next
    sizes[1:] *= 1 - at_low * low[1:] ** fraction
    return np.array([shifts, sizes])
