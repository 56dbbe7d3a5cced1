"""Fourier transforms without isotropy: along rays, and then over the rays' directions.

With ξ = r · frame · p for p on a face of the cube [−1, 1]ᴰ, the volume element is
|det frame| rᴰ⁻¹ dr dp. Spectra are even, so one of two opposite faces does. The faces are divided
into cells, which are halved where the highest terms of the integrand's polynomial are large.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import combinations_with_replacement, product

import numpy as np

from femspde._types import Array
from femspde.spectral._half_line import Effort, approximated
from femspde.spectral._multiplier import Frequencies
from femspde.spectral._pieces import Waves, legendre_rule

Spectrum = Callable[[Frequencies], Waves]

_ORDER = {1: 1, 2: 10, 3: 8, 4: 5}  # nodes along each axis of a cell, by the number of axes
_ROUNDS = 100
_RAYS_AT_ONCE = 1000
_VECTORS_AT_ONCE = 1000
_ALONG_RAYS = 0.03  # the share of the tolerance that is left to the rays
_BY_AN_AXIS = 0.2  # a narrower cell that touches an axis is cut near it: rough fields have ridges
_TOWARDS_AXIS = 1 / 6
_ELLIPTIC = 0.5  # the largest relative misfit of an ellipsoid that is still of use
_ALIGNED = 1e-6  # a turn of the frame that is below this comes from rounding


def polar(
    spectrum: Spectrum,
    frame: Array,
    vectors: Array,
    tolerance: float,
    most_rays: int,
    *,
    variance: float = 0.0,
    outside: float = 0.0,
) -> tuple[Array, Array]:
    """(2π)⁻ᴰ ∫ spectrum · exp(iξ·h) dξ at each of vectors (n, D), and the estimated errors.

    The tolerance is a share of the result, or of `variance` if that is more. The box
    frame · [−outside, outside]ᴰ is left out, for the vector zero only.
    """
    dim = len(frame)
    measure = 2 * abs(np.linalg.det(frame)) / (2 * np.pi) ** dim
    floor = variance / measure
    effort = Effort(tolerance * _ALONG_RAYS, probes_per_decade=16 if dim < 3 else 8)
    parts = []
    for chunk in np.array_split(vectors, 1 + len(vectors) // _VECTORS_AT_ONCE):
        rays = partial(_along_rays, spectrum, frame, chunk, effort, floor / 2**dim, outside)
        parts.append(_over_faces(rays, dim, tolerance, floor, most_rays))
    values, errors = measure * np.hstack(parts)
    return values, errors


def _along_rays(
    spectrum: Spectrum,
    frame: Array,
    vectors: Array,
    effort: Effort,
    floor: float,
    outside: float,
    points: Array,
) -> Array:
    """For each point on a face, the integral along its ray for each vector, and last its error."""
    directions = points @ frame.T

    def on_rays(owners: Array, places: Array) -> Waves:
        radii = outside + places
        xi = [radii * component[owners] for component in directions.T]
        return spectrum(xi).times(radii ** (len(frame) - 1))

    pieces, endless = approximated(on_rays, np.ones(len(points)), effort, floor)
    errors = pieces.errors + pieces.masses * endless[pieces.owners]
    return np.c_[
        pieces.transform(directions @ vectors.T).real, pieces.by_owner(errors, len(points))
    ]


def _over_faces(
    rays: Callable[[Array], Array], dim: int, tolerance: float, floor: float, most_rays: int
) -> Array:
    """The integrals over all faces and their errors, as (2, n_vectors).

    A cell is its face, and its two opposite corners: the `inner` one is nearer to the axes.
    """
    signs = np.array(list(product((-1.0, 1.0), repeat=dim - 1)))
    faces = np.repeat(np.arange(dim), len(signs))
    outer = np.tile(signs, (dim, 1))
    inner = 0 * outer
    values, errors = _on_cells(rays, faces, inner, outer)
    spent = len(faces)
    for _ in range(_ROUNDS):
        allowed = tolerance * np.maximum(np.abs(values[:, :-1].sum(axis=0)), floor)
        failing = errors.sum(axis=(0, 1)) > allowed
        affordable = (most_rays // _ORDER[dim] ** (dim - 1) - spent) // 2
        if not failing.any() or affordable < 1:
            break
        shares = errors[..., failing] / allowed[failing]
        worst = shares.sum(axis=1).max(axis=1)
        large = max(1 / len(faces), worst.max() / 30)
        chosen = np.argsort(-worst, kind="stable")[: min(np.sum(worst >= large), affordable)]
        halves = _halves(inner[chosen], outer[chosen], shares[chosen].max(axis=2).argmax(axis=1))
        cells = np.tile(faces[chosen], 2), *halves
        spent += 2 * len(chosen)
        faces, inner, outer, values, errors = (
            np.concatenate([np.delete(old, chosen, axis=0), new])
            for old, new in zip(
                (faces, inner, outer, values, errors),
                (*cells, *_on_cells(rays, *cells)),
                strict=True,
            )
        )
    *totals, unresolved = values.sum(axis=0)
    return np.array([totals, errors.sum(axis=(0, 1)) + unresolved])


def _halves(inner: Array, outer: Array, axes: Array) -> tuple[Array, Array]:
    """The inner and outer corners of both halves of each cell, cut across its axis."""
    by_an_axis = (inner == 0) & (np.abs(outer) < _BY_AN_AXIS)
    cuts = np.where(by_an_axis, outer * _TOWARDS_AXIS, (inner + outer) / 2)
    cut = np.arange(inner.shape[1]) == axes[:, None]
    return np.r_[inner, np.where(cut, cuts, inner)], np.r_[np.where(cut, cuts, outer), outer]


def _on_cells(
    rays: Callable[[Array], Array], faces: Array, inner: Array, outer: Array
) -> tuple[Array, Array]:
    """Each cell's integrals (n, n_vectors + 1), and their errors by axis (n, D − 1, n_vectors)."""
    sides = inner.shape[1]
    order = _ORDER[sides + 1]
    if len(faces) > 1 and len(faces) * order**sides > _RAYS_AT_ONCE:
        halves = (np.array_split(column, 2) for column in (faces, inner, outer))
        parts = [_on_cells(rays, *half) for half in zip(*halves, strict=True)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
    nodes, weights, analysis = legendre_rule(order)
    unit = (np.array(list(product(nodes, repeat=sides))) + 1) / 2
    on_face = inner[:, None] + (outer - inner)[:, None] * unit
    points = [np.insert(cell, face, 1, axis=1) for cell, face in zip(on_face, faces, strict=True)]
    areas = np.abs(outer - inner).prod(axis=1) / 2**sides
    values = rays(np.concatenate(points)).reshape(len(faces), len(unit), -1) * areas[:, None, None]
    errors = np.zeros((len(faces), sides, values.shape[2] - 1))
    for axis, degree in product(range(sides), (-2, -1)):
        lines = [analysis[:, degree] if k == axis else weights for k in range(sides)]
        errors[:, axis] += np.abs(reduce(np.kron, lines) @ values[..., :-1]) / 2
    return reduce(np.kron, [np.ones(1), *[weights] * sides]) @ values, errors


def rounding_frame(spectrum: Spectrum, corners: Array) -> Array:
    """A frame in which the spectrum is about round, if it is about elliptic; else the corners'.

    An ellipsoid pᵀHp = 1 gives the ray p a mass in proportion to (pᵀHp)^(−D/2).
    """
    dim = len(corners)
    plain = np.diag(corners)
    points = np.array([p for p in product((-1.0, -0.4, 0.4, 1.0), repeat=dim) if max(p) == 1])
    masses = _along_rays(spectrum, plain, np.zeros((1, dim)), Effort(1e-8), 0, 0, points)[:, 0]
    if not np.all(masses > 0):
        return plain
    forms = (masses / masses.max()) ** (-2 / dim)
    i, j = np.array(list(combinations_with_replacement(range(dim), 2))).T
    design = points[:, i] * points[:, j] / forms[:, None]
    entries = np.linalg.lstsq(design, np.ones(len(points)))[0]
    form = np.zeros((dim, dim))
    form[i, j] = entries / 2
    values, axes = np.linalg.eigh(form + form.T)
    if values[0] <= 0 or np.abs(design @ entries - 1).max() > _ELLIPTIC:
        return plain
    root = axes / np.sqrt(values) @ axes.T
    root[np.abs(root) < _ALIGNED * root.max()] = 0
    # The first axis keeps its corner frequency.
    return plain @ root * np.linalg.norm(np.linalg.inv(root)[:, 0])
