"""Meshes from gmsh. Coordinates arrive centred and of order 1."""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from femspde._errors import InputError
from femspde._types import Array, Shape
from femspde.mesh import _gmsh_process
from femspde.mesh._simplices import drop_unused
from femspde.mesh._sizing import GRADING

_LIBRARIES = (
    "on Debian or Ubuntu: apt install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 "
    "libxinerama1 libxrender1."
)
_WHO_NEEDS_IT = (
    "plane_mesh, sphere_mesh and volume_mesh need gmsh, as do `femspde mesh` and an automatic fit "
    "that has three coordinates or a max_edge. Otherwise krige, grid_mesh, interval_mesh, Mesh and "
    "Mesh.read work without it, and so does every model on their meshes."
)


def _mesh(job: str, *arguments: object) -> tuple[Array, Array]:
    if missing := [name for name in ("gmsh", "pygmsh") if find_spec(name) is None]:
        raise ImportError(
            f"gmsh cannot be loaded: {missing[0]} is not installed. {_WHO_NEEDS_IT} To get it: "
            "pip install gmsh pygmsh. Where gmsh has no wheel, as on Linux on ARM, take "
            f"python-gmsh from conda-forge. It also needs system libraries; {_LIBRARIES}",
            name=missing[0],
        )
    outcome, content = _gmsh_process.ask((job, (*arguments, GRADING)))
    if outcome == "unloadable":
        raise ImportError(
            f"gmsh cannot be loaded ({content}). It needs the Python packages gmsh and pygmsh "
            f"and, {_LIBRARIES} {_WHO_NEEDS_IT}",
            name="gmsh",
        )
    if outcome == "failed":
        raise InputError(
            f"gmsh could not mesh this region ({content}). Simplify the boundary, or raise cutoff."
        )
    return drop_unused(*content)


def mesh_polygons(
    faces: Sequence[tuple[Shape, float, Array]], spots: Array, sizes: Array
) -> tuple[Array, Array]:
    """Triangulate faces (polygon, size, points to embed), finer about the spots of given sizes."""
    plain = [
        ([list(ring.coords) for ring in (polygon.exterior, *polygon.interiors)], size, points)
        for polygon, size, points in faces
    ]
    vertices, cells = _mesh("polygons", plain, spots, sizes)
    return vertices[:, :2], cells


def mesh_unit_sphere(largest: float, spots: Array, sizes: Array) -> tuple[Array, Array]:
    """Triangulate the unit sphere, finer about the spots (n, 3) of given sizes."""
    vertices, cells = _mesh("sphere", largest, spots, sizes)
    return vertices / np.linalg.norm(vertices, axis=1, keepdims=True), cells


def mesh_box(corners: Array, size: float, nodes: Array) -> tuple[Array, Array]:
    """Fill a box (2, 3) with tetrahedra of this size, which have the given nodes among theirs."""
    return _mesh("box", corners, size, nodes)
