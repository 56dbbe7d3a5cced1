"""The spectrum of a field's values on a grid, onto which all higher frequencies are folded.

By Poisson's summation formula it is Σₖ S(ξ + 2k · nyquist), over all whole vectors k.
"""

from itertools import product

import numpy as np

from femspde._errors import ConvergenceWarning, warn
from femspde._types import Array
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Density, Frequencies, common_shape
from femspde.spectral._pieces import Waves
from femspde.spectral._polar import polar
from femspde.spectral._quadrature import finite

_RINGS = {1: 30, 2: 3, 3: 1, 4: 1}  # the largest |k| that is always summed, by the number of axes
_MOST_VALUES = 3e8  # of the density, in the sum of further rings
_PROBE = {1: 64, 2: 12, 3: 6, 4: 4}  # points per axis at which further rings are tried
_MOST_PROBED = 3e6
_AIM, _ACCURACY = 3e-3, 1e-2  # for correlations on the grid
_COARSE = 33  # points per axis at which a large grid's aliases are summed
_RUNS = (1, 1, 1, 2, 4, 8, 16, 32, 64)  # of further aliases along an axis, each by its middle one


def _near_aliases(density: Density, xi: Frequencies, nyquist: Array, rings: int) -> Array:
    """The sum over the nearest k, without k = 0."""

    def alias(shift: tuple[int, ...]) -> Array:
        moved = [x + 2 * k * edge for x, k, edge in zip(xi, shift, nyquist, strict=True)]
        return finite(density(moved))

    shifts = product(range(-rings, rings + 1), repeat=len(xi))
    return np.asarray(sum(alias(shift) for shift in shifts if any(shift)))


def _interpolated_aliases(density: Density, grid: Grid, rings: int) -> Array:
    """The same sum, by splines through its values on a coarse lattice."""
    from scipy.interpolate import CubicSpline

    lines = [np.linspace(-edge, edge, _COARSE) for edge in grid.nyquist]
    total = _near_aliases(density, np.ix_(*lines), grid.nyquist, rings)
    for line, wanted in zip(lines, grid.frequencies(), strict=True):
        weights = CubicSpline(line, np.eye(_COARSE))(wanted.ravel())
        total = np.tensordot(total, weights, (0, 1))
    return total


def _aliases_along_axes(density: Density, grid: Grid, rings: int) -> Array:
    """The sum over the further k that lie on an axis."""
    xi = grid.frequencies()
    total = np.zeros(common_shape(xi))
    first = rings + 1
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


def _colour(density: Density, grid: Grid, rings: int, *, on_axes: bool) -> float:
    """The largest correlation between points that the next rings of aliases would give."""
    dim = len(grid.shape)
    probe = Grid((_PROBE[dim],) * dim, grid.spacing)
    shifts = np.indices((4 * rings + 3,) * dim).reshape(dim, -1) - 2 * rings - 1
    shifts = shifts[:, np.abs(shifts).max(axis=0) > rings]
    axes = zip(probe.frequencies(), shifts, grid.nyquist, strict=True)
    values = finite(density([x[..., None] + 2 * k * edge for x, k, edge in axes]))
    counted = on_axes | (np.count_nonzero(shifts, axis=0) > 1)
    covariances = probe.back(values @ counted).ravel()
    return float(finite(np.abs(covariances[1:]).max() / probe.back(values.sum(axis=-1)).flat[0]))


def _enough_rings(density: Density, grid: Grid, *, smooth: bool) -> tuple[int, float, float]:
    """The rings to sum, the level of the power beyond them, and the error of calling it white."""
    dim, rings = len(grid.shape), _RINGS[len(grid.shape)]
    level = None
    while True:
        far = _beyond(density, grid.nyquist * (2 * rings + 1)) * grid.cell
        error = _colour(density, grid, rings, on_axes=smooth or dim == 1)
        if error > _AIM:
            if level is None:
                level = _beyond(density, grid.nyquist) * grid.cell
                level += grid.back(finite(density(grid.frequencies()))).flat[0]
            error *= far / level
        summed, probed = (4 * rings + 3) ** dim * grid.size, ((8 * rings + 7) * _PROBE[dim]) ** dim
        if not error > _AIM or summed > _MOST_VALUES or probed > _MOST_PROBED:
            return rings, far, error
        rings = 2 * rings + 1


def aliases(
    density: Density, grid: Grid, *, smooth: bool, tail: bool = True, warns: bool = True
) -> Array:
    """The power beyond the Nyquist frequency, folded onto the grid's own frequencies.

    The nearest aliases are summed; on a large grid, a `smooth` density's are interpolated. All
    further ones, the `tail`, are as good as white, and are integrated.
    """
    dim = len(grid.shape)
    rings, far, error = _enough_rings(density, grid, smooth=smooth) if tail else (_RINGS[dim], 0, 0)
    if warns and error > _ACCURACY:
        warn(
            "The field has ridges or waves that are much finer than the grid, so correlations "
            f"between its points may be off by {error:.1g}. Take a finer grid, and thin it.",
            ConvergenceWarning,
        )
    if smooth and grid.size > (2 * _COARSE) ** dim and _only_falls(density, grid):
        near = _interpolated_aliases(density, grid, rings)
    else:
        near = _near_aliases(density, grid.frequencies(), grid.nyquist, rings)
    if smooth or dim == 1 or not tail:
        return near + far
    # Power far out along one axis is white along that axis only.
    along_axes = _aliases_along_axes(density, grid, rings)
    white = far - grid.back(along_axes).flat[0]
    return near + along_axes + max(white, 0)


def _only_falls(density: Density, grid: Grid) -> bool:
    """Whether an isotropic density has no peak beyond the Nyquist frequency."""
    lengths = grid.nyquist.min() * np.geomspace(0.9, 100, 300)
    values = finite(density([lengths, *[np.zeros(1)] * (len(grid.shape) - 1)]))
    return bool(np.all(np.diff(values) <= 0))


def folded(model: Model, grid: Grid, *, warns: bool = True) -> Array:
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
    total = aliases(density, grid, smooth=smooth, tail=has_values, warns=warns)
    total += finite(density(grid.frequencies()))  # a pole at frequency zero only shifts the level
    return np.maximum(total, 0, out=total)
