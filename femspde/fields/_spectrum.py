"""Simulation of any spectrum on any mesh, with no factorisation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.linalg import Chebyshev, batches
from femspde.mesh import Mesh, geometry_of, require_mesh
from femspde.spectral import SPDE, by_eigenvalue

_SERIES_MARGIN = 1e-5  # the full series is this much more accurate than the one that is used
_BEST_ACCURACY = 1e-14


def sample_spectrum(
    mesh: Mesh,
    spectrum: Callable[[Array], ArrayLike] | SPDE,
    size: int = 1,
    *,
    rng: Seed = None,
    tolerance: float = 1e-3,
) -> Array:
    """Draw the field in which the Laplacian's mode λ has the variance spectrum(λ).

    The covariance is spectrum(C⁻¹G) C⁻¹. Its square root is replaced by a Chebyshev polynomial
    (Pereira and Desassis 2019, "Efficient simulation of Gaussian Markov random fields by Chebyshev
    polynomial approximation").

    Args:
        mesh: Any mesh.
        spectrum: A function of an array of eigenvalues, or an isotropic model of
            `femspde.spectral`. `lambda x: (kappa**2 + x) ** -alpha` gives a Matérn field.
        size: The number of draws.
        rng: A seed or a Generator.
        tolerance: The error of each mode's sd, as a share of that sd or of a thousandth of the
            largest. It sets the polynomial's degree.

    Returns:
        (size, n_nodes).
    """
    size = _checks.count("size", size)
    generator = _checks.generator(rng)
    tolerance = _checks.probability("tolerance", tolerance)
    function = by_eigenvalue(spectrum) if isinstance(spectrum, SPDE) else spectrum
    if not callable(function):
        raise InputError("spectrum must be a function of an array of eigenvalues.")

    def amplitude(eigenvalues: Array) -> Array:
        with np.errstate(all="ignore"):
            values = _checks.floats("spectrum", function(eigenvalues))
        values = np.broadcast_to(values, eigenvalues.shape)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"spectrum must be finite and not negative, but is {values[bad][-1]:g} at the "
                f"eigenvalue {eigenvalues[bad][-1]:g}."
            )
        return np.sqrt(values)

    geometry = geometry_of(require_mesh(mesh))
    scale = sparse.diags_array(geometry.node_measures**-0.5)
    chebyshev = Chebyshev(scale @ geometry.stiffness @ scale, 0.0)
    amplitudes = chebyshev.resolve(amplitude, max(tolerance * _SERIES_MARGIN, _BEST_ACCURACY))
    series = chebyshev.truncated(amplitudes, tolerance)
    draws = generator.standard_normal((size, mesh.n_nodes))
    for batch in batches(size, 8 * mesh.n_nodes):
        white = np.ascontiguousarray(draws[batch].T)
        draws[batch] = (scale @ chebyshev.apply([series], [white])).T
    return draws
