"""The spectrum of a field's values on a grid, onto which all higher frequencies are folded.

By Poisson's summation formula it is Σₖ S(ξ + 2k · nyquist), over all whole vectors k.
"""

from functools import partial, reduce
from itertools import combinations, product

import numpy as np

from femspde._errors import ConvergenceWarning, warn
from femspde._types import Array
from femspde.spectral._covariance import variance
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Density, Frequencies, common_shape
from femspde.spectral._pieces import Waves
from femspde.spectral._polar import polar
from femspde.spectral._quadrature import finite, panels

_RINGS = {1: 30, 2: 3, 3: 1, 4: 1}  # the largest |k| that is always summed, by the number of axes
_MOST_VALUES = 3e8  # of the density, in the sum of further rings
_PROBE = {1: 64, 2: 12, 3: 6, 4: 4}  # points per axis at which further rings are tried
_MOST_PROBED = 3e6
_AIM, _ACCURACY = 3e-3, 1e-2  # for correlations on the grid
_COARSE = 33  # points per axis at which a large grid's aliases are summed
_MOST_UNEQUAL = 4  # ratio of spacings, beyond which aliases are too sharp for those points
_FAR_PANELS = np.array([0, 2, 4, 7, 11, 17, 26])  # in the logarithm of the frequency
_FAR_PANELS_IF_AVERAGED = np.array([0, 2, 5, 10])
_VALUES_AT_ONCE = 2**20


def _near_aliases(density: Density, xi: Frequencies, nyquist: Array, rings: int) -> Array:
    """The sum over the nearest k, without k = 0."""

    def alias(shift: tuple[int, ...]) -> Array:
        moved = [x + 2 * k * edge for x, k, edge in zip(xi, shift, nyquist, strict=True)]
        return finite(density(moved))

    shifts = product(range(-rings, rings + 1), repeat=len(xi))
    return np.asarray(sum(alias(shift) for shift in shifts if any(shift)))


def _far_aliases(
    density: Density,
    xi: Frequencies,
    nyquist: Array,
    rings: int,
    *,
    averaged: bool = False,
    corner: bool = False,
) -> Array:
    """The sum over the k that are far on some axes and near on others, or on none for `corner`.

    Along a far axis, the sum is as good as an integral, and so the same at every frequency.
    If `averaged`, the density is weighted by the window of a cell.
    """
    dim = len(xi)
    edges = _FAR_PANELS_IF_AVERAGED if averaged else _FAR_PANELS
    total = np.zeros(common_shape(xi))
    for count in range(1, dim + corner):
        logarithms, weights = panels(edges, 6 if count == 1 and dim < 4 else 3)
        nodes = np.outer([-1, 1], (2 * rings + 1) * np.exp(logarithms)).ravel()  # in nyquists
        weights = np.tile(weights, 2) * np.abs(nodes) / 2 / (np.pi * nodes / 2) ** (2 * averaged)
        places = np.reshape(np.meshgrid(*[nodes] * count), (count, -1))
        weights = reduce(np.kron, [weights] * count)
        for far in combinations(range(dim), count):
            near = [k for k in range(dim) if k not in far]
            batch = 1 + _VALUES_AT_ONCE // int(np.prod([xi[k].size for k in near]))
            part = np.zeros(common_shape([xi[k] for k in near]))
            shifts = product(range(-rings, rings + 1), repeat=len(near))
            for shift, start in product(shifts, range(0, len(weights), batch)):
                moved = {k: xi[k] + 2 * n * nyquist[k] for k, n in zip(near, shift, strict=True)}
                lines = {k: x[..., None] for k, x in moved.items()}
                for k, line in zip(far, places[:, start : start + batch], strict=True):
                    lines[k] = line * nyquist[k]
                sums = finite(density([lines[k] for k in range(dim)]))
                sums = sums @ weights[start : start + batch]
                part += sums * (_window([*moved.values()], nyquist[near]) if averaged else 1)
            for k in far if averaged else ():
                part = part * np.sin(np.pi / 2 * xi[k] / nyquist[k]) ** 2
            total += part
    return total


def _window(xi: Frequencies, nyquist: Array) -> Array:
    """What averaging over cells does to a spectrum."""
    factors = (np.sinc(x / (2 * edge)) ** 2 for x, edge in zip(xi, nyquist, strict=True))
    return reduce(np.multiply, factors, np.ones(()))


def _interpolated(values: Array, grid: Grid) -> Array:
    """From a coarse lattice between the Nyquist frequencies to the grid's, by splines."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(np.linspace(-1, 1, _COARSE), np.eye(_COARSE))
    for edge, wanted in zip(grid.nyquist, grid.frequencies(), strict=True):
        values = np.tensordot(values, spline(wanted.ravel() / edge), (0, 1))
    return values


def _beyond(density: Density, box: Array) -> float:
    """(2π)⁻ᴰ ∫ density over all ξ outside the box with these half-widths."""
    origin = np.zeros((1, len(box)))
    (power,), _ = polar(
        lambda xi: Waves(density(xi)[None]), np.diag(box), origin, 1e-3, 30_000, outside=1
    )
    return float(power)


def _colour(density: Density, grid: Grid, rings: int) -> float:
    """The largest correlation that the next rings of aliases give along their far axes."""
    dim = len(grid.shape)
    probe = Grid((_PROBE[dim],) * dim, grid.spacing)
    shifts = np.indices((4 * rings + 3,) * dim).reshape(dim, -1) - 2 * rings - 1
    shifts = shifts[:, np.abs(shifts).max(axis=0) > rings]
    axes = zip(probe.frequencies(), shifts, grid.nyquist, strict=True)
    values = finite(density([x[..., None] + 2 * k * edge for x, k, edge in axes]))
    largest = max(
        np.abs(probe.back(values @ (np.abs(k) > rings)).swapaxes(0, axis)[1:]).max()
        for axis, k in enumerate(shifts)
    )
    return float(finite(largest / probe.mean(values.sum(axis=-1))))


def _enough_rings(density: Density, grid: Grid) -> tuple[int, float, float]:
    """The rings to sum, the level of the power beyond them, and the error of integrating that."""
    dim, rings = len(grid.shape), _RINGS[len(grid.shape)]
    level = None
    while True:
        far = _beyond(density, grid.nyquist * (2 * rings + 1)) * grid.cell
        error = _colour(density, grid, rings)
        if error > _AIM:
            if level is None:
                level = _beyond(density, grid.nyquist) * grid.cell
                level += grid.mean(finite(density(grid.frequencies())))
            error *= far / level
        summed, probed = (4 * rings + 3) ** dim * grid.size, ((8 * rings + 7) * _PROBE[dim]) ** dim
        aim = _AIM if summed < _MOST_VALUES / 10 else 2 * _AIM
        if not error > aim or summed > _MOST_VALUES or probed > _MOST_PROBED:
            return rings, far, error
        rings = 2 * rings + 1


def aliases(density: Density, grid: Grid, *, smooth: bool, warns: bool = True) -> Array:
    """The power beyond the Nyquist frequency, folded onto the grid's own frequencies.

    The nearest aliases are summed; on a large grid, a `smooth` density's are interpolated. All
    further ones are as good as white along their far axes, and are integrated.
    """
    dim = len(grid.shape)
    rings, far, error = _enough_rings(density, grid)
    if warns and error > _ACCURACY:
        warn(
            "The field has ridges or waves that are much finer than the grid, so correlations "
            f"between its points may be off by {error:.1g}. Take a finer grid, and thin it.",
            ConvergenceWarning,
        )
    coarse = (
        smooth
        and grid.size > (2 * _COARSE) ** dim
        and max(grid.spacing) <= _MOST_UNEQUAL * min(grid.spacing)
        and _only_falls(density, grid)
    )
    lattice = np.ix_(*np.outer(grid.nyquist, np.linspace(-1, 1, _COARSE)))
    xi = lattice if coarse else grid.frequencies()
    total = _near_aliases(density, xi, grid.nyquist, rings)
    if far:
        partly = _far_aliases(density, xi, grid.nyquist, rings)
        level = partly[(slice(-1),) * dim].mean() if coarse else grid.mean(partly)
        total = total + (partly * (far / level) if level > far else partly + (far - level))
    return _interpolated(total, grid) if coarse else total


def _only_falls(density: Density, grid: Grid) -> bool:
    """Whether an isotropic density has no peak beyond the Nyquist frequency."""
    lengths = grid.nyquist.min() * np.geomspace(0.9, 100, 300)
    values = finite(density([lengths, *[np.zeros(1)] * (len(grid.shape) - 1)]))
    return bool(np.all(np.diff(values) <= 0))


def folded(model: Model, grid: Grid, *, warns: bool = True) -> Array:
    """The spectrum of the values on this grid, whose last axis is time in space-time.

    A field of infinite variance has no values, so its averages over the cells stand for them.
    """
    spectrum = partial(_spectrum, model)
    if model.properties.finite_variance:
        total = aliases(spectrum, grid, smooth=model.isotropic and not model.temporal, warns=warns)
        total += finite(spectrum(grid.frequencies()))  # a pole at zero only shifts the level
        return np.maximum(total, 0, out=total)

    def averaged(xi: Frequencies) -> Array:
        return spectrum(xi) * _window(xi, grid.nyquist)

    xi, rings = grid.frequencies(), _RINGS[len(grid.shape)]
    total = finite(averaged(xi)) + _near_aliases(averaged, xi, grid.nyquist, rings)
    return total + _far_aliases(spectrum, xi, grid.nyquist, rings, averaged=True, corner=True)


def roughly_folded(model: Model, grid: Grid) -> Array:
    """For a finite variance, by fixed rules. They are quick, but blind to oblique ridges."""
    spectrum, xi, rings = partial(_spectrum, model), grid.frequencies(), _RINGS[len(grid.shape)]
    total = finite(spectrum(xi)) + _near_aliases(spectrum, xi, grid.nyquist, rings)
    return total + _far_aliases(spectrum, xi, grid.nyquist, rings, corner=True)


def with_true_variance(model: Model, grid: Grid) -> Array:
    """`folded`, on a grid that is padded against wrap-around, and mended if its variance is wrong.

    Faint correlations from many periods away add up to a constant, which is taken off. Power that
    is missing belongs to the poles, or else to a tail that falls too slowly to be integrated.
    """
    total = folded(model, grid)
    too_slow = model.costly and model.dim > 1 and not model.isotropic and not model.unit_variance
    if too_slow or not model.properties.finite_variance:
        return total
    level = variance(model) * grid.cell
    if abs(missing := level - grid.mean(total)) < _AIM / 3 * level:
        return total
    xi = grid.frequencies()
    shape = np.full(total.shape, float(missing > 0))
    shape.flat[0] = 1
    if missing > 0 and (poles := np.isinf(_spectrum(model, xi))).any():
        beside = [np.where(x, x, 1 / length) for x, length in zip(xi, grid.extent, strict=True)]
        shape = poles * finite(_spectrum(model, beside))
    total = np.maximum(total + finite(shape * (missing / grid.mean(shape))), 0)
    if (error := abs(grid.mean(total) / level - 1)) > _ACCURACY:
        warn(
            f"The variance of these draws of {model.name} is off by {error:.0%}, as its "
            "correlation wraps round the grid. Give a longer padding.",
            ConvergenceWarning,
        )
    return total


def _spectrum(model: Model, xi: Frequencies) -> Array:
    """With time as the last axis, if the model has it."""
    return model.spectrum(xi[: model.dim], xi[-1])
