"""The one place that talks to pygmsh and gmsh, and the script of their child process.

It imports nothing of femspde, so that the child starts quickly.
"""

from __future__ import annotations

import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any, Literal

if __name__ == "__main__":
    sys.path[:] = sys.argv[2:]  # the caller's, which may have been changed since it started

import numpy as np

if TYPE_CHECKING:
    from pygmsh.common.line import Line
    from pygmsh.common.point import Point
    from pygmsh.geo import Geometry

    from femspde._types import Array

Corner = tuple[float, ...]
Ring = Sequence[Corner]
Request = tuple[str, tuple[object, ...]]  # a name in _JOBS, and its arguments
Reply = tuple[Literal["meshed", "failed", "unloadable"], Any]  # with the mesh, or the cause

_MARK = b"\0femspde"  # opens a message, since start-up hooks may have printed before it
_LENGTH_BYTES = 8
_ELEMENT_TYPES = {2: 2, 3: 4}  # gmsh's numbers for triangles and tetrahedra
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.Algorithm3D": 1,  # Delaunay
    "Mesh.Optimize": 1,
    "Mesh.OptimizeThreshold": 0.4,
    "Mesh.LcIntegrationPrecision": 1e-3,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
}


@contextmanager
def _model(largest: float) -> Iterator[tuple[ModuleType, Geometry]]:
    """A pygmsh geometry in a model of its own."""
    import gmsh
    import pygmsh

    options = {**_OPTIONS, "Mesh.MeshSizeMax": largest}
    running = gmsh.isInitialized()  # a caller's, where there can be no child process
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


def _graded_fields(
    gmsh: ModuleType, tags: Array, sizes: Array, largest: float, grading: float
) -> list[int]:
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
            "DistMax": size / 2 + (largest - size) / grading,
        }
        for name, value in settings.items():
            field.setNumber(threshold, name, value)
        fields.append(threshold)
    return fields


def _generate(gmsh: ModuleType, fields: list[int], dim: int = 2) -> tuple[Array, Array]:
    if fields:
        smallest = gmsh.model.mesh.field.add("Min")
        gmsh.model.mesh.field.setNumbers(smallest, "FieldsList", fields)
        gmsh.model.mesh.field.setAsBackgroundMesh(smallest)
    gmsh.model.mesh.generate(dim)
    # Read in bulk: pygmsh's extraction builds one block for every embedded point.
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    vertices = np.zeros((int(tags.max()) + 1, 3))
    vertices[tags] = coordinates.reshape(-1, 3)
    cells = gmsh.model.mesh.getElementsByType(_ELEMENT_TYPES[dim])[1].astype(np.int64)
    return vertices, cells.reshape(-1, dim + 1)


def _add_points(geometry: Geometry, points: Array) -> Array:
    return np.array([geometry.add_point(point).dim_tag[1] for point in points.tolist()], dtype=int)


def _polygons(
    faces: Sequence[tuple[Sequence[Ring], float, Array]], spots: Array, sizes: Array, grading: float
) -> tuple[Array, Array]:
    """Triangulate faces (rings, size, points to embed), finer about the spots of given sizes."""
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

        def loop(ring: Ring) -> object:
            return geometry.add_curve_loop([line(*pair) for pair in pairwise(ring)])

        surfaces = []
        for rings, size, points in faces:
            outline, *holes = map(loop, rings)
            surface = geometry.add_plane_surface(outline, holes=holes)
            surfaces.append((surface.dim_tag[1], size, _add_points(geometry, points)))
        tags = _add_points(geometry, spots)
        geometry.synchronize()

        fields = _graded_fields(gmsh, tags, sizes, largest, grading)
        for surface, size, embedded in surfaces:
            if len(embedded):
                gmsh.model.mesh.embed(0, embedded.tolist(), 2, surface)
            if size < largest:
                fields.append(gmsh.model.mesh.field.add("Constant"))
                gmsh.model.mesh.field.setNumber(fields[-1], "VIn", size)
                gmsh.model.mesh.field.setNumbers(fields[-1], "SurfacesList", [surface])
        return _generate(gmsh, fields)


def _sphere(largest: float, spots: Array, sizes: Array, grading: float) -> tuple[Array, Array]:
    """Triangulate the unit sphere, finer about the spots (n, 3) of given sizes."""
    with _model(largest) as (gmsh, geometry):
        geometry.add_ball([0, 0, 0], 1.0, with_volume=False)
        tags = _add_points(geometry, spots)
        geometry.synchronize()
        return _generate(gmsh, _graded_fields(gmsh, tags, sizes, largest, grading))


def _box(corners: Array, size: float, nodes: Array, _grading: float) -> tuple[Array, Array]:
    """Fill a box with tetrahedra of this size, which have the given nodes among theirs."""
    with _model(size) as (gmsh, geometry):
        volume = geometry.add_box(*corners.T.ravel().tolist()).volume
        tags = _add_points(geometry, nodes)
        geometry.synchronize()
        gmsh.model.mesh.embed(0, tags.tolist(), 3, volume.dim_tag[1])
        return _generate(gmsh, [], 3)


_JOBS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "polygons": _polygons,
    "sphere": _sphere,
    "box": _box,
}


def answer(request: Request) -> Reply:
    job, arguments = request
    try:
        import gmsh  # noqa: F401
        import pygmsh  # noqa: F401
    except (ImportError, OSError) as error:
        return "unloadable", str(error)
    try:
        return "meshed", _JOBS[job](*arguments)
    except Exception as error:  # gmsh raises nothing more specific
        return "failed", str(error) or type(error).__name__


def send(pipe: IO[bytes], message: object) -> None:
    data = pickle.dumps(message)
    rest = memoryview(_MARK + len(data).to_bytes(_LENGTH_BYTES) + data)
    while rest:  # a pipe without a buffer may take only a part
        rest = rest[pipe.write(rest) :]


def receive(pipe: IO[bytes]) -> Any:
    def read(count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (part := pipe.read(count - len(data))):
                raise EOFError
            data += part
        return data

    seen = read(len(_MARK))
    while seen != _MARK:
        seen = seen[1:] + read(1)
    return pickle.loads(read(int.from_bytes(read(_LENGTH_BYTES))))


def _serve(idle_seconds: float) -> None:
    requests: queue.SimpleQueue[Request] = queue.SimpleQueue()

    def listen() -> None:
        # The pipe closes however the caller ends, and this ends even a gmsh that hangs.
        try:
            with open(0, "rb", buffering=0) as pipe:
                while True:
                    requests.put(receive(pipe))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with open(os.dup(1), "wb", buffering=0) as replies:
        os.dup2(2, 1)  # what gmsh prints must not pass for a reply
        try:
            while True:
                send(replies, answer(requests.get(timeout=idle_seconds)))
        except queue.Empty:
            os._exit(0)


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
