"""λ^(−f) ≈ Σⱼ rⱼ τⱼ(λ) / (λ + tⱼ), where part j lives on a mesh that passes only the share τⱼ.

The finest part follows the power over the frequencies that it alone can hold. That leaves too
little at the low ones, which each coarser part makes up in turn. The tⱼ have a closed form, as a
fit of them would have two minima. The rⱼ come from a fixed number of Gauss–Newton steps, so all is
analytic in f and the range. As f nears 0 or 1, or as the range nears a coarse mesh's edge, that
mesh's part fades away.
"""

import numpy as np

from femspde._types import Array, Scalar

_POINTS = np.linspace(0, 1, 48)
_STEPS = 12
_TOP = 6.0  # (frequency × edge)², up to which the finest mesh serves
_HANDOVER = 1.0  # that below which a coarse mesh helps
_HALF_PASSED = 9.0  # that at which it passes about half
_BLUR = 0.08  # what its rounding takes off, for each unit of that
_FINE_POINTS = (0.6, 1.0)  # where in its band the finest part has the power's own shape
_COARSE_POINTS = (0.0, 0.2)
_EVERYWHERE = 0.1  # the weight of all modes, beside that of their variance
_MANY = 0.5  # the power of λ by which it grows
_UNEVENNESS = 1.0  # the weight of what the coarse meshes miss between their nodes
_DAMPING = 3e-4  # towards the start


def coefficients(fraction: Scalar, nu: Scalar, scaled_edges: Array) -> tuple[Array, Array]:
    """The shifts t and the weights r, for meshes whose edges times κ are given, finest first."""
    squares = scaled_edges**2
    top = 1 + _TOP / squares[0]
    shifts, first_weights = _start(fraction, top, 1 + _HANDOVER / squares[1:])
    modes = top**_POINTS
    scaled = np.outer(modes - 1, squares)
    passed = 1 / (1 + _BLUR * scaled + (scaled / _HALF_PASSED) ** 3)
    passed[:, 0] = 1

    # All errors vanish with this. The variance is then right anyway, and the likelihood's slope in
    # ν depends on the many high modes.
    between = 4 * fraction * (1 - fraction)
    shares = between * modes**-nu / np.sum(modes**-nu)
    importance = np.sqrt(shares + _EVERYWHERE * modes**_MANY / np.sum(modes**_MANY))
    missed = _UNEVENNESS * shares[:, None] / (1 + _HALF_PASSED / np.outer(modes, squares))
    missed[:, 0] = 0
    damping = _DAMPING * between**2

    at_start = modes[:, None] ** fraction * first_weights / (modes[:, None] + shifts)
    logs = np.zeros(len(shifts))
    for _ in range(_STEPS):
        parts = at_start * np.exp(logs)
        total = np.sum(passed * parts, axis=1)
        uneven = np.sum(missed * parts, axis=0)
        errors = np.append(importance * np.log(total), uneven.sum())
        slopes = np.vstack([passed * parts * (importance / total)[:, None], uneven])
        curvature = slopes.T @ slopes + damping * np.eye(len(logs))
        step = np.linalg.solve(curvature, slopes.T @ errors + damping * logs)
        logs = logs - step / np.sqrt(1 + step @ step)
    return shifts, first_weights * np.exp(logs)


def _start(fraction: Scalar, top: Scalar, handovers: Array) -> tuple[Array, Array]:
    """Each part meets the power at two points of its own band, less what the finer ones give."""
    ends = np.log([top, *handovers, 1])
    places = np.transpose([_FINE_POINTS, *[_COARSE_POINTS] * len(handovers)])
    low, high = np.exp(ends[1:] + places * (ends[:-1] - ends[1:]))
    shifts = (high ** (1 - fraction) - low ** (1 - fraction)) / (low**-fraction - high**-fraction)
    weights = (low + shifts) * low**-fraction
    of_finer = weights[:-1] / (low[1:] + shifts[:-1])
    weights[1:] *= 1 - of_finer * low[1:] ** fraction
    return shifts, weights
