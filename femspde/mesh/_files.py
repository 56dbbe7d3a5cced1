"""Mesh files, through meshio."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femspde import _checks, _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._types import Array, FilePath
from femspde.mesh._geometry import Geometry
from femspde.mesh._paths import Network
from femspde.mesh._simplices import drop_unused

_SAME_PLACE = 1e-10  # of the mesh's extent; files round their coordinates
_FLAT_HALF = 1e-12  # of a quadrilateral's area
# A quadrilateral is cut from its first corner, unless the other diagonal is clearly better:
_BETTER = 2  # in the product of the halves' areas
_LESS_FOLDED = 0.1  # or in the cosine of the fold between them
_CELL_TYPES = {2: "line", 3: "triangle", 4: "tetra"}
# The corners of the simplices that make up each kind of cell; higher-order nodes come later.
_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
}
# meshio's writers drop without a word what their formats cannot hold.
_HOLD_VECTORS = (".vtu", ".vtk", ".msh", ".xdmf", ".xmf", ".med", ".hmf", ".h5m")
_HOLD_VALUES = (*_HOLD_VECTORS, ".ply", ".avs", ".e", ".exo", ".ex2", ".dat", ".tec")
_HOLD_ANY_NAME = (".vtu", ".msh", ".xdmf", ".xmf")
_PLAIN_NAME = re.compile(r"[\w.-]{1,32}", re.ASCII)
# What makes segments a network, as values at the points. A radius of 0 stands for the plane.
_OF_NETWORK = ("network_node", "network_radius", "network_max_distance")
_HOLD_NETWORKS = (".vtu", ".vtk", ".msh", ".xdmf", ".xmf")
_ONLY_CELLS = {
    **dict.fromkeys((".stl", ".off", ".obj", ".wkt"), ("triangle",)),
    **dict.fromkeys((".node", ".ele", ".f3grid", ".cgns"), ("tetra",)),
    **dict.fromkeys((".ply", ".svg"), ("line", "triangle")),
    **dict.fromkeys((".ugrid", ".su2"), ("triangle", "tetra")),
}


def _parse(path: Path) -> Any:
    """Not `meshio.read`, which prints as it tries each reader, and exits if none succeeds."""
    from meshio import ReadError
    from meshio._helpers import _filetypes_from_path, reader_map

    *others, last = _filetypes_from_path(path)
    for name in others:
        with suppress(ReadError):
            return reader_map[name](str(path))
    return reader_map[last](str(path))


def read(path: FilePath) -> tuple[Array, Array] | Network:
    if not os.path.isfile(path):
        raise InputError(f"path: there is no file {os.fspath(path)!r}.")
    _limits.enforce("file_bytes", os.path.getsize(path), "The file")
    try:
        content = _parse(Path(path))
    except Exception as error:
        detail = f" ({error})" if str(error) else ""
        raise InputError(f"path: {os.fspath(path)!r} is not a readable mesh{detail}.") from error

    blocks = [block for block in content.cells if len(block.data) and block.dim > 0]
    if not blocks:
        raise InputError(f"path: {os.fspath(path)!r} has no segments, triangles or tetrahedra.")
    top = max(block.dim for block in blocks)
    points = np.asarray(content.points, float)
    if top == 1 and set(_OF_NETWORK) <= set(content.point_data):
        segments = np.concatenate([block.data[:, :2] for block in blocks]).astype(int)
        return _network(points, segments, *(np.ravel(content.point_data[n]) for n in _OF_NETWORK))
    pieces = []
    for block in blocks:
        if block.dim == top:
            kind = _checks.one_of("The cell type", block.type.rstrip("0123456789"), _SIMPLICES)
            data = _from_inner_diagonal(points, block.data[:, :4]) if kind == "quad" else block.data
            pieces += [data[:, corners] for corners in _SIMPLICES[kind]]
    vertices, cells = drop_unused(points, np.concatenate(pieces))
    return _clean(_checks.all_finite("The file's node list", vertices), cells)


def _network(points: Array, pieces: Array, is_node: Array, radii: Array, reach: Array) -> Network:
    radius = _checks.positive("The file's network_radius", float(radii[0]), or_zero=True) or None
    order = np.argsort(is_node == 0, kind="stable")
    corners = points[order, : 2 if radius is None else 3]
    nodes = np.count_nonzero(is_node)
    return Network(corners, np.argsort(order)[pieces], int(nodes), radius, float(reach[0]))


def _with_network(network: Network, suffix: str, data: Mapping[str, Array]) -> dict[str, Array]:
    """The values at all corners, and those from which `read` makes the network again."""
    if suffix not in _HOLD_NETWORKS:
        raise InputError(f"path: cannot write a network to a {suffix or 'plain'} file. Write .vtu.")
    if taken := set(data) & set(_OF_NETWORK):
        raise InputError(f"point_data: a network's file has its own use for {taken.pop()!r}.")
    count = len(network.corners)
    own = (np.arange(count) < len(network.vertices), network.radius or 0, network.max_distance)
    marks = {n: np.full(count, value, float) for n, value in zip(_OF_NETWORK, own, strict=True)}
    return {name: network.at_corners(values) for name, values in data.items()} | marks


def _from_inner_diagonal(points: Array, quads: Array) -> Array:
    """Each quadrilateral, begun at a corner whose diagonal cuts it into two sound triangles."""
    corners = np.pad(np.nan_to_num(points), [(0, 0), (0, 3 - points.shape[1])])[quads]
    sides = np.roll(corners, -1, axis=1) - corners
    normals = np.cross(np.roll(sides, 1, axis=1), sides)  # of the triangle at each corner
    sizes = np.linalg.norm(normals, axis=2)
    # The diagonal from corner 0 leaves the triangles at corners 1 and 3, and the other at 0 and 2.
    agreement = np.einsum("nka,nka->nk", normals[:, [1, 0]], normals[:, [3, 2]])
    products = sizes[:, [1, 0]] * sizes[:, [3, 2]]
    flat = products <= _FLAT_HALF * sizes.max(axis=1, keepdims=True) ** 2
    cosines = np.divide(agreement, products, out=np.zeros_like(products), where=~flat)
    if (twisted := (cosines < 0).all(axis=1)).any():
        raise InputError(
            f"The file's quadrilaterals cross themselves in {_checks.describe_rows(twisted)}. "
            "Are their corners in order round the edge?"
        )
    # The areas of the halves differ most across the diagonal that skirts a straight corner.
    soundness = cosines * products
    turned = soundness[:, 1] > _BETTER * np.maximum(soundness[:, 0], 0)
    turned |= cosines[:, 1] > cosines[:, 0] + _LESS_FOLDED
    turned &= cosines[:, 1] > 0
    turned |= cosines[:, 0] < 0
    return np.where(turned[:, None], np.roll(quads, -1, axis=1), quads)


def _clean(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """Drop constant last coordinates, merge duplicate nodes, drop repeated or collapsed cells."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tolerance = _SAME_PLACE * np.ptp(vertices, axis=0).max()
    while vertices.shape[1] >= cells.shape[1] and np.ptp(vertices[:, -1]) <= tolerance:
        vertices = vertices[:, :-1]
    twins = KDTree(vertices).query_pairs(tolerance, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(twins)), twins.T), shape=(len(vertices),) * 2)
    groups = connected_components(links, directed=False)[1]
    _, first_of_group = np.unique(groups, return_index=True)
    cells = first_of_group[groups][cells]
    ordered = np.sort(cells, axis=1)
    distinct = np.sort(np.unique(ordered, axis=0, return_index=True)[1])
    whole = distinct[(np.diff(ordered[distinct], axis=1) > 0).all(axis=1)]
    return drop_unused(vertices, cells[whole])


def _require_room(suffix: str, cell_type: str, data: Mapping[str, Array]) -> None:
    lost = None if cell_type in _ONLY_CELLS.get(suffix, (cell_type,)) else f"{cell_type} cells"
    for name, values in data.items():
        if suffix not in _HOLD_VALUES:
            lost = "values at the nodes"
        elif values.ndim > 1 and suffix not in _HOLD_VECTORS:
            lost = f"several values for each node, as {name!r} has"
        elif suffix not in _HOLD_ANY_NAME and not _PLAIN_NAME.fullmatch(name):
            lost = f"the name {name!r}"
    if lost:
        raise InputError(f"path: cannot write {lost} to a {suffix or 'plain'} file. Write .vtu.")


def write(path: FilePath, geometry: Geometry, point_data: Mapping[str, ArrayLike]) -> None:
    import meshio

    vertices, cells, target = geometry.vertices, geometry.cells, Path(path)
    data = {name: _checks.floats(f"point_data[{name!r}]", v) for name, v in point_data.items()}
    for name, values in data.items():
        if not isinstance(name, str) or re.search(r'[<>&"\n]', name):  # meshio does not escape XML
            raise InputError(f"point_data: {name!r} cannot be a name in a mesh file.")
        if values.shape[:1] != (len(vertices),):
            raise InputError(
                f"point_data[{name!r}] has shape {values.shape}, for {len(vertices):,} nodes."
            )
    if isinstance(geometry, Network):
        vertices, cells = geometry.corners, geometry.pieces
        data = _with_network(geometry, target.suffix.lower(), data)
    padded = np.pad(vertices, [(0, 0), (0, 3 - vertices.shape[1])])
    cell_type = _CELL_TYPES[cells.shape[1]]
    _require_room(target.suffix.lower(), cell_type, data)
    content = meshio.Mesh(padded, [(cell_type, cells)], point_data=data)
    # meshio takes .msh for the ANSYS format unless told.
    file_format = "gmsh" if target.suffix.lower() == ".msh" else None
    try:
        with replacing(target) as temporary:
            meshio.write(temporary, content, file_format=file_format)
    except (meshio.ReadError, meshio.WriteError, ImportError, TypeError) as error:
        raise InputError(f"path: cannot write {os.fspath(path)!r} ({error}).") from error
