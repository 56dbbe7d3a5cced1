"""The spectrum of a field's values on a grid, onto which all higher frequencies are folded.

By Poisson's summation formula it is Σₖ S(ξ + 2k · nyquist), over all whole vectors k.
"""

from itertools import product

import numpy as np

from femspde._types import Array
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Density, Frequencies
from femspde.spectral._pieces import Waves
from femspde.spectral._polar import polar
from femspde.spectral._quadrature import finite

_RINGS = {1: 30, 2: 3, 3: 1, 4: 1}  # the largest |k| that is summed, by the number of axes
_COARSE = 33  # points per axis at which a large grid's aliases are summed
_RUNS = (1, 1, 1, 2, 4, 8, 16, 32, 64)  # of further aliases along an axis, each by its middle one


def _near_aliases(density: Density, xi: Frequencies, nyquist: Array) -> Array:
    """The sum over the nearest k, without k = 0."""
    rings = _RINGS[len(xi)]

    def alias(shift: tuple[int, ...]) -> Array:
        moved = [x + 2 * k * edge for x, k, edge in zip(xi, shift, nyquist, strict=True)]
        return finite(density(moved))

    shifts = product(range(-rings, rings + 1), repeat=len(xi))
    return np.asarray(sum(alias(shift) for shift in shifts if any(shift)))


def _interpolated_aliases(density: Density, grid: Grid) -> Array:
    """The same sum, by splines through its values on a coarse lattice."""
    from scipy.interpolate import CubicSpline

    lines = [np.linspace(-edge, edge, _COARSE) for edge in grid.nyquist]
    total = _near_aliases(density, np.ix_(*lines), grid.nyquist)
    for line, wanted in zip(lines, grid.frequencies(), strict=True):
        weights = CubicSpline(line, np.eye(_COARSE))(wanted.ravel())
        total = np.tensordot(total, weights, (0, 1))
    return total


def _aliases_along_axes(density: Density, grid: Grid, shape: tuple[int, ...]) -> Array:
    """The sum over the further k that lie on an axis."""
    xi = grid.frequencies()
    total = np.zeros(shape)
    first = _RINGS[len(xi)] + 1
    for run in _RUNS:
        for axis, sign in product(range(len(xi)), (-1, 1)):
            shift = sign * (2 * first + run - 1) * grid.nyquist[axis]
            moved = [x + shift * (k == axis) for k, x in enumerate(xi)]
            total = total + run * finite(density(moved))
        first += run
    return total


def _beyond(density: Density, box: Array) -> float:
    """(2π)⁻ᴰ ∫ density over all ξ outside the box with these half-widths."""
    origin = np.zeros((1, len(box)))
    (power,), _ = polar(
        lambda xi: Waves(density(xi)[None]), np.diag(box), origin, 1e-3, 30_000, outside=1
    )
    return float(power)


def aliases(density: Density, grid: Grid, *, smooth: bool, tail: bool = True) -> Array:
    """The power beyond the Nyquist frequency, folded onto the grid's own frequencies.

    The nearest aliases are summed; on a large grid, a `smooth` density's are interpolated. All
    further ones, the `tail`, are as good as white, and are integrated.
    """
    dim = len(grid.shape)
    if smooth and grid.size > (2 * _COARSE) ** dim:
        near = _interpolated_aliases(density, grid)
    else:
        near = _near_aliases(density, grid.frequencies(), grid.nyquist)
    if not tail:
        return near
    summed_box = grid.nyquist * (2 * _RINGS[dim] + 1)
    far = _beyond(density, summed_box) * grid.cell
    if smooth or dim == 1:
        return near + far
    # Power far out along one axis is white along that axis only.
    along_axes = _aliases_along_axes(density, grid, near.shape)
    white = far - grid.back(along_axes).flat[0]
    return near + along_axes + max(white, 0)


def folded(model: Model, grid: Grid) -> Array:
    """The spectrum of the values on this grid, whose last axis is time in space-time.

    A field of infinite variance has no values, so its averages over the cells stand for them.
    """
    has_values = model.properties.finite_variance

    def density(xi: Frequencies) -> Array:
        values = model.spectrum(xi[: model.dim], xi[-1])
        if not has_values:
            for x, h in zip(xi, grid.spacing, strict=True):
                values = values * np.sinc(x * h / (2 * np.pi)) ** 2
        return values

    smooth = model.isotropic and not model.temporal and has_values
    total = aliases(density, grid, smooth=smooth, tail=has_values)
    total += finite(density(grid.frequencies()))  # a pole at frequency zero only shifts the level
    return np.maximum(total, 0, out=total)
