"""METIS's ordering, from pymetis, for a CHOLMOD that was built without it."""

from functools import cache
from importlib import import_module

import numpy as np
from scipy import sparse

from femspde._types import Array
from femspde.linalg._pattern import Pattern

_CROWDED_MULTIPLE = 10  # of √size: the entries in a row that is nearly full


@cache
def available() -> bool:
    try:
        return hasattr(import_module("pymetis"), "CSRAdjacency")
    except ImportError:
        return False


def nested_dissection(lower: Pattern) -> Array:
    pymetis = import_module("pymetis")
    half = lower.matrix((lower.rows != lower.columns).astype(np.int8))
    graph = sparse.csc_array(half + half.T)  # the sum drops the diagonal's zeros
    # Nearly full rows (fixed effects) slow METIS down, and belong last anyway.
    crowded = np.diff(graph.indptr) > _CROWDED_MULTIPLE * np.sqrt(lower.size)
    rest = np.flatnonzero(~crowded)
    if crowded.any():
        graph = graph[rest][:, rest]
    if graph.nnz:
        index = pymetis.zero_copy_dtype()
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
        rest = rest[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    return np.concatenate([rest, np.flatnonzero(crowded)])
