"""The one place that talks to pygmsh and gmsh. Coordinates arrive centred and of order 1."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from femspde._errors import InputError
from femspde._types import Array, Shape
from femspde.mesh._simplices import drop_unused
from femspde.mesh._sizing import GRADING

if TYPE_CHECKING:
    from pygmsh.common.line import Line
    from pygmsh.common.point import Point
    from pygmsh.geo import Geometry

Corner = tuple[float, ...]

_lock = threading.Lock()  # gmsh keeps global state
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.LcIntegrationPrecision": 1e-3,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
}


def _load() -> tuple[ModuleType, ModuleType]:
    try:
        import gmsh
        import pygmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"gmsh cannot be loaded ({error}). It needs the Python packages gmsh and pygmsh and, "
            "on Debian or Ubuntu: apt install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 "
            "libxinerama1 libxrender1. grid_mesh and Mesh work without it."
        ) from error
    return gmsh, pygmsh


@contextmanager
def _model(largest: float) -> Iterator[tuple[ModuleType, Geometry]]:
    """A pygmsh geometry in a model of its own, leaving a caller's gmsh state as it was."""
    gmsh, pygmsh = _load()
    options = {**_OPTIONS, "Mesh.MeshSizeMax": largest}
    with _lock:
        running = gmsh.isInitialized()
        if not running:
            # pygmsh's own start-up installs a signal handler, which only the main thread may do.
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        before = {name: gmsh.option.getNumber(name) for name in options}
        current = gmsh.model.getCurrent()
        try:
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
            gmsh.model.add("femspde")
            yield gmsh, pygmsh.geo.Geometry()
        finally:
            if running:
                gmsh.model.remove()
                gmsh.model.setCurrent(current)
                for name, value in before.items():
                    gmsh.option.setNumber(name, value)
            else:
                gmsh.finalize()


def _graded_fields(gmsh: ModuleType, tags: Array, sizes: Array, largest: float) -> list[int]:
    """Size fields that grow with the distance from points, one for each class of size."""
    field = gmsh.model.mesh.field
    fields = []
    # Classes are a factor of √2 apart, and class 0 needs no field.
    classes = np.round(2 * np.log2(np.minimum(sizes, largest) / largest))
    for size_class in np.unique(classes[classes < 0]):
        size = float(np.median(sizes[classes == size_class]))
        distance = field.add("Distance")
        threshold = field.add("Threshold")
        field.setNumbers(distance, "PointsList", tags[classes == size_class].tolist())
        settings = {
            "InField": distance,
            "SizeMin": size,
            "SizeMax": largest,
            "DistMin": size / 2,
            "DistMax": size / 2 + (largest - size) / GRADING,
        }
        for name, value in settings.items():
            field.setNumber(threshold, name, value)
        fields.append(threshold)
    return fields


def _generate(gmsh: ModuleType, fields: list[int]) -> tuple[Array, Array]:
    if fields:
        smallest = gmsh.model.mesh.field.add("Min")
        gmsh.model.mesh.field.setNumbers(smallest, "FieldsList", fields)
        gmsh.model.mesh.field.setAsBackgroundMesh(smallest)
    try:
        gmsh.model.mesh.generate(2)
    except Exception as error:  # gmsh raises nothing more specific
        raise InputError(
            f"gmsh could not mesh this region ({error}). Simplify the boundary, or raise cutoff."
        ) from error
    # Read in bulk: pygmsh's extraction builds one block for every embedded point.
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    vertices = np.zeros((int(tags.max()) + 1, 3))
    vertices[tags] = coordinates.reshape(-1, 3)
    triangles = gmsh.model.mesh.getElementsByType(2)[1].astype(np.int64)
    return drop_unused(vertices, triangles.reshape(-1, 3))


def _add_points(geometry: Geometry, points: Array) -> Array:
    return np.array([geometry.add_point(point).dim_tag[1] for point in points.tolist()], dtype=int)


def mesh_polygons(
    faces: Sequence[tuple[Shape, float, Array]], spots: Array, sizes: Array
) -> tuple[Array, Array]:
    """Triangulate faces (polygon, size, points to embed), finer about the spots of given sizes."""
    largest = max(size for _, size, _ in faces)
    with _model(largest) as (gmsh, geometry):
        corners: dict[Corner, Point] = {}
        lines: dict[tuple[Corner, Corner], Line] = {}

        def line(start: Corner, end: Corner) -> Line:
            # Neighbouring faces must share their lines, or their meshes would not join.
            for corner in (start, end):
                if corner not in corners:
                    corners[corner] = geometry.add_point(corner)
            if (end, start) in lines:
                return -lines[end, start]
            if (start, end) not in lines:
                lines[start, end] = geometry.add_line(corners[start], corners[end])
            return lines[start, end]

        def loop(ring: Shape) -> object:
            return geometry.add_curve_loop([line(*pair) for pair in pairwise(ring.coords)])

        surfaces = []
        for polygon, size, points in faces:
            outline = loop(polygon.exterior)
            holes = [loop(ring) for ring in polygon.interiors]
            surface = geometry.add_plane_surface(outline, holes=holes)
            surfaces.append((surface.dim_tag[1], size, _add_points(geometry, points)))
        tags = _add_points(geometry, spots)
        geometry.synchronize()

        fields = _graded_fields(gmsh, tags, sizes, largest)
        for surface, size, embedded in surfaces:
            if len(embedded):
                gmsh.model.mesh.embed(0, embedded.tolist(), 2, surface)
            if size < largest:
                fields.append(gmsh.model.mesh.field.add("Constant"))
                gmsh.model.mesh.field.setNumber(fields[-1], "VIn", size)
                gmsh.model.mesh.field.setNumbers(fields[-1], "SurfacesList", [surface])
        vertices, cells = _generate(gmsh, fields)
    return vertices[:, :2], cells


def mesh_unit_sphere(largest: float, spots: Array, sizes: Array) -> tuple[Array, Array]:
    """Triangulate the unit sphere, finer about the spots (n, 3) of given sizes."""
    with _model(largest) as (gmsh, geometry):
        geometry.add_ball([0, 0, 0], 1.0, with_volume=False)
        tags = _add_points(geometry, spots)
        geometry.synchronize()
        vertices, cells = _generate(gmsh, _graded_fields(gmsh, tags, sizes, largest))
    return vertices / np.linalg.norm(vertices, axis=1, keepdims=True), cells
