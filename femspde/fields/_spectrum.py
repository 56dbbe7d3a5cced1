"""Simulation of any spectrum on any mesh, with no factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.linalg import Chebyshev, batches
from femspde.mesh import Mesh, geometry_of, require_mesh


def sample_spectrum(
    mesh: Mesh,
    spectrum: Callable[[Array], Any],
    size: int = 1,
    *,
    rng: Seed = None,
    tolerance: float = 1e-3,
) -> Array:
    """Draws (size, n_nodes) of the field in which the Laplacian's mode λ has variance spectrum(λ).

    The covariance is spectrum(C⁻¹G) C⁻¹; for example, `lambda x: (kappa**2 + x) ** -alpha` gives a
    Matérn field. `spectrum` may also be an isotropic model of `femspde.spectral`. Its square root
    is replaced by a Chebyshev polynomial, of the least degree at which the error of every mode's
    sd is at most `tolerance` times that sd, or times a thousandth of the largest sd.
    """
    size, generator = _checks.count("size", size), _checks.generator(rng)
    tolerance = _checks.probability("tolerance", tolerance)
    function = getattr(spectrum, "_by_eigenvalue", spectrum)
    if not callable(function):
        raise InputError("spectrum must be a function of an array of eigenvalues.")

    def amplitude(eigenvalues: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(
                _checks.floats("spectrum", function(eigenvalues)), eigenvalues.shape
            )
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"spectrum must be finite and not negative, but is {values[bad][-1]:g} at the "
                f"eigenvalue {eigenvalues[bad][-1]:g}."
            )
        return np.sqrt(values)

    scale = sparse.diags_array(geometry_of(require_mesh(mesh)).node_measures ** -0.5)
    chebyshev = Chebyshev(scale @ geometry_of(mesh).stiffness @ scale, 0.0)
    series = chebyshev.truncated(
        chebyshev.resolve(amplitude, max(tolerance * 1e-5, 1e-14)), tolerance
    )
    draws = generator.standard_normal((size, mesh.n_nodes))
    for batch in batches(size, 8 * mesh.n_nodes):
        draws[batch] = (scale @ chebyshev.apply([series], [np.ascontiguousarray(draws[batch].T)])).T
    return draws
