"""Which regions are neighbours, from polygons, a list of edges, a matrix or a library's graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.inference._latent.labels import label_codes, levels_of

_TOUCHING = 1e-7  # of the map's extent, by which rounding may part two neighbours
_POLYGONS = (3, 6)  # shapely's numbers for them


@dataclass(frozen=True, eq=False)
class Graph:
    """The `regions` (a table's index) and the positions of neighbours, as `pairs` (edges, 2).
    Unless it is `complete`, it leaves out the regions that have no neighbour."""

    regions: pd.DataFrame
    pairs: Array
    complete: bool

    def __repr__(self) -> str:
        return f"<{len(self.regions):,} regions, {len(self.pairs):,} pairs of neighbours>"


def as_graph(graph: Any, column: Column) -> Graph:
    if isinstance(graph, Graph):
        return graph
    graph = getattr(graph, "neighbors", graph) if hasattr(graph, "cardinalities") else graph
    graph = graph.adj if hasattr(graph, "adj") and hasattr(graph, "edges") else graph
    if isinstance(graph, Mapping):
        if any(map(_is_shape, graph.values())):
            return _of_polygons(pd.Series(graph))
        pairs = [(region, other) for region, others in graph.items() for other in others]
        return _graph(pairs, list(graph))
    if isinstance(graph, pd.DataFrame):
        name = getattr(graph, "active_geometry_name", None) or "geometry"
        if name in graph:
            return _of_polygons(graph[name].set_axis(graph.get(column, graph.index)))
        if graph.shape[1] == 3 and (len(graph) != 3 or "weight" in graph):  # weighted edges
            weights = _checks.floats("graph's third column", graph.iloc[:, 2])
            regions = pd.unique(graph.iloc[:, :2].to_numpy(object).ravel())
            return replace(_graph(graph.iloc[weights != 0, :2], regions), complete=False)
        if graph.shape[1] > 2 and graph.shape[0] == graph.shape[1]:
            in_order = set(graph.columns) == set(graph.index)
            return _of_matrix((graph[graph.index] if in_order else graph).to_numpy(), graph.index)
    if sparse.issparse(graph):
        return _of_matrix(graph, pd.RangeIndex(graph.shape[0]))
    values = np.asarray(
        graph if isinstance(graph, pd.DataFrame | pd.Series) else _listed(graph), object
    )
    if values.ndim == 1 and any(map(_is_shape, values)):
        return _of_polygons(graph if isinstance(graph, pd.Series) else pd.Series(values))
    if values.ndim == 2 and values.shape[1] == 2:
        return _graph(values, None)
    if values.ndim == 2 and len(values) == values.shape[1]:
        return _of_matrix(values, pd.RangeIndex(len(values)))
    raise InputError(
        "graph must be polygons (a GeoDataFrame), pairs of neighbours in two columns, a dict of "
        "each region's neighbours, an adjacency matrix, or a graph of libpysal or NetworkX."
    )


def _listed(graph: Any) -> Any:
    return list(graph) if isinstance(graph, set | zip) else graph


def _is_shape(value: object) -> bool:
    return hasattr(value, "geom_type")


def _of_polygons(polygons: pd.Series) -> Graph:
    """Those that touch, if only at a corner. Several rows may make up one region."""
    import shapely

    shapes = np.array([s if _is_shape(s) else None for s in polygons], object)
    if (other := ~np.isin(shapely.get_type_id(shapes), _POLYGONS) | shapely.is_empty(shapes)).any():
        raise InputError(f"graph has no polygon in {_checks.describe_rows(other, polygons.index)}.")
    gap = _TOUCHING * np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", gap).T
    return _graph(polygons.index.to_numpy(object)[pairs], polygons.index)


def _of_matrix(matrix: Any, labels: pd.Index) -> Graph:
    if not sparse.issparse(matrix):
        matrix = _checks.all_finite("graph", _checks.floats("graph", matrix))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"graph must be a square matrix, not {matrix.shape}.")
    return _graph(labels.to_numpy(object)[np.transpose(matrix.nonzero())], labels)


def _graph(pairs: Any, regions: Any) -> Graph:
    """From pairs of labels, in either direction or both, and all regions if they are known."""
    ends = pd.Series(np.asarray(pairs, object).ravel(), name="graph").infer_objects()
    known = [] if regions is None else [pd.Series(list(regions), name="graph")]
    if any(labels.isna().any() for labels in (ends, *known)):
        raise InputError("graph has a region with no label.")
    levels = levels_of([*known, ends])
    if known and len(levels) > known[0].nunique():
        stray = levels[label_codes(levels_of(known), levels.to_series()) < 0]
        raise InputError(f"graph has the neighbour {stray[0]!r}, which is not among its regions.")
    codes = np.unique(np.sort(label_codes(levels, ends).reshape(-1, 2), axis=1), axis=0)
    codes = codes[codes[:, 0] < codes[:, 1]]
    if not len(codes):
        raise InputError("In graph, no region has a neighbour. Do its polygons touch?")
    return Graph(pd.DataFrame(index=levels), codes, regions is not None)
