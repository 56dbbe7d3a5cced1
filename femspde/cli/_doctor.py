"""What is installed, what is missing, and how to mend it."""

import platform
import time
import warnings
from argparse import Namespace
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_info

from femspde._errors import BackendWarning
from femspde._optional import install_advice
from femspde.fields import Matern
from femspde.linalg import GET_CHOLMOD, backend, binding, cholmod_obstacle
from femspde.mesh import grid_mesh, plane_mesh

_VARIANCE_ERROR = 0.1  # the trial's mesh explains no more than this
_NO_GMSH_WHEEL = {("Linux", "aarch64"), ("Linux", "ppc64le"), ("Windows", "ARM64")}
_EXTRAS = {
    "plot": ["matplotlib", "mpl_toolkits.basemap_data", "pyproj"],
    "geo": ["geopandas", "netCDF4", "pyproj", "rasterio", "xarray"],
    "tables": ["openpyxl", "pyarrow", "xlrd"],
    "sklearn": ["sklearn"],
    "harmonics": ["ducc0"],
    "multigrid": ["pyamg"],
    "dask": ["distributed", "zarr"],
}


def _backend() -> tuple[str, str]:
    field = Matern(grid_mesh(*[np.linspace(0, 1, 60)] * 2), range=0.2, sigma=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BackendWarning)
        name = backend()
    start = time.perf_counter()
    if abs(np.median(field.variance()) - 1) > _VARIANCE_ERROR:
        advice = "Reinstall BLAS, or try FEMSPDE_BACKEND=superlu."
        return "broken", f"{name} gives wrong variances. {advice}"
    if name == "cholmod":
        seconds = time.perf_counter() - start
        detail = f"CHOLMOD, by {binding()} {version(binding())}"
        if binding() == "cvxopt":
            detail += " with METIS" if find_spec("pymetis") else " with AMD, as pymetis is absent"
        return "ok", f"{detail}; a trial took {seconds:.1f} s"
    if cause := cholmod_obstacle():
        return "slow", f"SuperLU, as {cause}. {GET_CHOLMOD}"
    return "slow", "SuperLU, as FEMSPDE_BACKEND asks for it. Unset that to get CHOLMOD."


def _blas() -> tuple[str, str]:
    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    described = [f"{b['internal_api']} {b['version']}, {b['num_threads']} threads" for b in found]
    text = "; ".join(described)
    wheels = ("numpy", "scipy", "cvxopt")
    bundled = all(any(package in b["filepath"] for package in wheels) for b in found)
    if platform.system() == "Linux" and bundled and not cholmod_obstacle("scikit-sparse"):
        advice = "apt install libopenblas0-pthread"
        return "slow", f"{text}. CHOLMOD seems to use the reference BLAS: {advice}."
    return "ok", text or "the system's own"


def _gmsh() -> tuple[str, str]:
    if (platform.system(), platform.machine()) in _NO_GMSH_WHEEL and find_spec("gmsh") is None:
        return "absent", (
            "It has no wheel for this platform. plane_mesh and sphere_mesh need it, and so does a "
            "fit that is given no mesh: conda install -c conda-forge python-gmsh pygmsh"
        )
    nodes = plane_mesh([[0, 0], [1, 0], [0, 1]], max_edge=0.3).n_nodes
    return "ok", f"{version('gmsh')}; a trial mesh has {nodes} nodes"


def _is_installed(module: str) -> bool:
    return all(find_spec(name) for name in (module.partition(".")[0], module))


def doctor(options: Namespace) -> int:
    python = f"Python {platform.python_version()}"
    print(f"femspde {version('femspde')} on {python}, {platform.system()}")
    states = []
    for name, check in (("backend", _backend), ("BLAS", _blas), ("gmsh", _gmsh)):
        try:
            state, detail = check()
        except Exception as error:  # whatever it is, it is the diagnosis
            state = "broken"
            detail = str(error)
        states.append(state)
        print(f"{name:10}{state:8}{detail}")
    for extra, modules in _EXTRAS.items():
        if lacking := [module for module in modules if not _is_installed(module)]:
            advice = install_advice((module, extra) for module in lacking)
            print(f"{extra:10}{'absent':8}{advice}")
        else:
            print(f"{extra:10}ok")
    return int("broken" in states)
