"""Meshes: building, assembly, point location and files."""

from femspde.mesh._coarsening import coarsened
from femspde.mesh._lattice import cyclic_mesh, grid_mesh, interval_mesh
from femspde.mesh._mesh import Mesh, geometry_of, require_mesh
from femspde.mesh._network import network_mesh
from femspde.mesh._plane import plane_mesh
from femspde.mesh._sphere import sphere_mesh
from femspde.mesh._volume import volume_mesh

__all__ = [
    "Mesh",
    "grid_mesh",
    "interval_mesh",
    "network_mesh",
    "plane_mesh",
    "sphere_mesh",
    "volume_mesh",
]
