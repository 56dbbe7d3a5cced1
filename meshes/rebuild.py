"""Rebuild the ready-made meshes in this folder: python meshes/rebuild.py"""

from pathlib import Path

import numpy as np
import shapely
import skfem

import femspde as fs


def square() -> fs.Mesh:
    """The unit square with a margin, for ranges from 0.25 to 0.5."""
    return fs.plane_mesh(boundary=shapely.box(0, 0, 1, 1), max_edge=0.05, margin=0.5)


def lake() -> fs.Mesh:
    """A disc with an island cut out, and no margin."""
    water = shapely.Point(0, 0).buffer(1).difference(shapely.Point(0.3, 0).buffer(0.25, 6))
    return fs.plane_mesh(boundary=water, max_edge=0.1, margin=0)


def globe() -> fs.Mesh:
    """The Earth in km, for ranges from 4,000 km."""
    return fs.sphere_mesh(max_edge=800)


def torus() -> fs.Mesh:
    """A closed surface in three dimensions."""
    around, across = 48, 16
    i, j = np.divmod(np.arange(around * across), across)
    u, v = 2 * np.pi * i / around, 2 * np.pi * j / across
    ring = 1 + 0.35 * np.cos(v)
    vertices = np.column_stack([ring * np.cos(u), ring * np.sin(u), 0.35 * np.sin(v)])
    a, b, c, d = (
        (i + s) % around * across + (j + t) % across for s, t in [(0, 0), (1, 0), (1, 1), (0, 1)]
    )
    return fs.Mesh(vertices, np.column_stack([a, b, c, a, c, d]).reshape(-1, 3))


def cube() -> fs.Mesh:
    """The unit cube, in tetrahedra."""
    lattice = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 9)] * 3)
    return fs.Mesh(lattice.p.T, lattice.t.T)


BUILDERS = {f"{build.__name__}.vtu": build for build in (square, lake, globe, torus, cube)}

if __name__ == "__main__":
    for name, build in BUILDERS.items():
        mesh = build()
        mesh.write(Path(__file__).parent / name)
        print(name, mesh)
