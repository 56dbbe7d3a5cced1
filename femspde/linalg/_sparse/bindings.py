"""Which library factorises: CHOLMOD by scikit-sparse, CHOLMOD by cvxopt, or SuperLU."""

import os
from functools import cache

from femspde import _checks
from femspde._errors import BackendWarning, NumericalError, warn
from femspde.linalg._protocols import CholeskyBackend
from femspde.linalg._sparse import cholmod, cholmod_cvxopt
from femspde.linalg._sparse.cholmod_05 import Cholmod05
from femspde.linalg._sparse.superlu import SuperLU

GET_CHOLMOD = (
    "To get CHOLMOD: pip install cvxopt. Where that has no wheel, install SuiteSparse (apt install "
    "libsuitesparse-dev libopenblas0-pthread, or brew install suite-sparse), then pip install "
    '"scikit-sparse<0.5".'
)
_CHOLMODS = {"scikit-sparse": cholmod, "cvxopt": cholmod_cvxopt}  # the better first


def cholmod_obstacle(library: str | None = None) -> str | None:
    """Why CHOLMOD cannot be had from this library, or from any; or None if it can."""
    obstacles = []
    for name in [library] if library else _CHOLMODS:
        if (obstacle := _CHOLMODS[name].obstacle()) is None:
            return None
        obstacles.append(obstacle)
    return " and ".join(obstacles)


def binding() -> str:
    """The library in use: "scikit-sparse", "cvxopt" or "superlu"."""
    asked = os.environ.get("FEMSPDE_BACKEND", "").lower() or "auto"
    _checks.one_of("FEMSPDE_BACKEND", asked, ["auto", "cholmod", *_CHOLMODS, "superlu"])
    if asked == "superlu":
        return asked
    forced = asked if asked in _CHOLMODS else None
    obstacle = cholmod_obstacle(forced)
    if obstacle is None:
        return forced or next(name for name in _CHOLMODS if not cholmod_obstacle(name))
    if asked != "auto":
        raise NumericalError(f"FEMSPDE_BACKEND asks for CHOLMOD, but {obstacle}.")
    _announce_fallback(obstacle)
    return "superlu"


def backend() -> str:
    """Say which sparse Cholesky is in use.

    The environment variable FEMSPDE_BACKEND forces either. Set to "scikit-sparse" or "cvxopt", it
    also says whose CHOLMOD to use.

    Returns:
        "cholmod", or "superlu" where CHOLMOD is not installed.
    """
    return "superlu" if binding() == "superlu" else "cholmod"


def backend_class() -> type[CholeskyBackend]:
    name = binding()
    if name == "superlu":
        return SuperLU
    if name == "cvxopt":
        return cholmod_cvxopt.CvxoptCholmod
    return cholmod.Cholmod if cholmod.version().startswith("0.4.") else Cholmod05


@cache
def _announce_fallback(obstacle: str) -> None:
    warn(
        f"Using SciPy's SuperLU, as {obstacle}. The answers are the same, but CHOLMOD is many "
        f"times faster on large meshes. {GET_CHOLMOD}",
        BackendWarning,
    )
